"""Masks that repeat."""

import numpy as np
from jaxtyping import ArrayLike, Real


def find_tile(mask: Real[ArrayLike, "Q N1 N2"]) -> tuple[int, int]:
    """The period of a mask. Only voxels N1/t1 and N2/t2 apart then alias onto each other.

    Args:
        mask: (Q, N1, N2).

    Returns:
        The smallest (t1, t2), dividing (N1, N2), with which the mask repeats.
    """
    mask = np.asarray(mask)
    _, n1, n2 = mask.shape
    first = next(t for t in range(1, n1 + 1) if n1 % t == 0 and repeats_with(mask, (t, n2)))
    return first, next(t for t in range(1, n2 + 1) if n2 % t == 0 and repeats_with(mask, (n1, t)))


def repeats_with(mask: Real[ArrayLike, "Q N1 N2"], tile: tuple[int, int]) -> bool:
    # Contrast by contrast, so that most wrong guesses fail at once.
    return all(
        np.array_equal(plane[tile[0] :], plane[: -tile[0]])
        and np.array_equal(plane[:, tile[1] :], plane[:, : -tile[1]])
        for plane in np.asarray(mask)
    )
