"""Random and Halton: the same number of scattered lines in every contrast."""

import numpy as np

from ...errors import InputError
from ...linalg.randomness import Seed, host_generator
from .lattice import Mask
from .sizes import Acceleration, check_size, lines_per_contrast

_MAX_FALLOFF = 100


def random(
    shape: tuple[int, int],
    contrasts: int,
    acceleration: Acceleration,
    *,
    key: Seed = 0,
    falloff: float = 0.0,
) -> Mask:
    """Lines drawn without replacement, for each contrast on its own: the paper's Random.

    Args:
        shape: The matrix (N1, N2); (N1, 1) for a 2D scan.
        contrasts: Q.
        acceleration: R, which need not be whole, or (R1, R2). Each contrast gets round(N1·N2/R) lines.
        key: A JAX key, or an integer seed that stands for `jax.random.key(seed)`.
        falloff: Variable density: along each axis the edge is drawn 1 + falloff times less often than
            the centre.

    Returns:
        A boolean mask, (Q, N1, N2).
    """
    check_size(shape, contrasts)
    lines, generator = lines_per_contrast(shape, acceleration), host_generator(key)
    chance = np.outer(*(_density(size, falloff) for size in shape)).ravel()
    mask = np.zeros((contrasts, chance.size), bool)
    for row in mask:
        row[np.argpartition(generator.exponential(size=chance.size) / chance, lines - 1)[:lines]] = True
    return mask.reshape(contrasts, *shape)


def halton(
    shape: tuple[int, int],
    contrasts: int,
    acceleration: Acceleration,
    *,
    key: Seed | None = None,
    falloff: float = 0.0,
    drop_repeats: bool = False,
) -> Mask:
    """One Halton sequence, in bases 2 and 3, that runs on through all contrasts: the paper's Halton.

    Its points cover k-space evenly, within each contrast and over any run of contrasts.

    Args:
        shape: The matrix (N1, N2); (N1, 1) for a 2D scan.
        contrasts: Q.
        acceleration: R, which need not be whole, or (R1, R2). Each contrast gets round(N1·N2/R) lines.
        key: A JAX key or an integer seed, which gives the sequence a random start. Without it the sequence
            starts at 0.
        falloff: Variable density, as for `random`.
        drop_repeats: Lose a point that falls on a line already taken, as the paper's pseudocode does,
            rather than draw another.

    Returns:
        A boolean mask, (Q, N1, N2).
    """
    check_size(shape, contrasts)
    lines = lines_per_contrast(shape, acceleration)
    position = 0 if key is None else int(host_generator(key).integers(2**24))
    edges = [np.cumsum(_density(size, falloff))[:-1] for size in shape]
    mask = np.zeros((contrasts, shape[0] * shape[1]), bool)
    if lines == mask.shape[1] and not drop_repeats:
        return ~mask.reshape(contrasts, *shape)
    for row in mask:
        missing = lines
        while missing:
            indices = position + np.arange(lines if drop_repeats else lines + 64)
            # The nudge keeps a point that lies on an edge, such as 1/3, in the upper cell.
            k1, k2 = (
                np.searchsorted(edge, _radical_inverse(indices, base) + 1e-13)
                for edge, base in zip(edges, (2, 3), strict=True)
            )
            cells = k1 * shape[1] + k2
            first = np.sort(np.unique(cells, return_index=True)[1])
            fresh = first[~row[cells[first]]][:missing]
            row[cells[fresh]] = True
            missing = 0 if drop_repeats else missing - len(fresh)
            position += len(indices) if missing or drop_repeats else fresh[-1] + 1
    return mask.reshape(contrasts, *shape)


def _density(size: int, falloff: float) -> np.ndarray:
    if not 0 <= falloff <= _MAX_FALLOFF:
        raise InputError(f"falloff must be from 0 (uniform) to {_MAX_FALLOFF}, but is {falloff}.")
    density = 1 / (1 + falloff * ((np.arange(size) - size // 2) / (size / 2)) ** 2)
    return density / density.sum()


def _radical_inverse(indices: np.ndarray, base: int) -> np.ndarray:
    """The digits of each index, mirrored about the point: in base 2, 6 = 110 becomes 0.011."""
    mirrored, scale = np.zeros_like(indices), 1
    while indices[-1]:
        indices, digits = np.divmod(indices, base)
        mirrored, scale = mirrored * base + digits, scale * base
    return mirrored / scale
