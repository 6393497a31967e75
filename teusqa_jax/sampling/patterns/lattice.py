"""Regular, Treg, Sreg and TSreg: one lattice per contrast, sheared and translated."""

import itertools

import numpy as np
from jaxtyping import Bool

from .sizes import Acceleration, check_size, per_axis

Mask = Bool[np.ndarray, "Q N1 N2"]


def regular(shape: tuple[int, int], contrasts: int, acceleration: Acceleration) -> Mask:
    """Every R1-th and R2-th line, the same in each contrast: the paper's Regular.

    Args:
        shape: The matrix (N1, N2); (N1, 1) for a 2D scan.
        contrasts: Q.
        acceleration: (R1, R2), or a whole R that is split as evenly as the matrix allows.

    Returns:
        A boolean mask, (Q, N1, N2).
    """
    return _lattice(shape, contrasts, acceleration, sheared=False, translated=False)


def treg(shape: tuple[int, int], contrasts: int, acceleration: Acceleration) -> Mask:
    """The regular lattice, moved on by one position from each contrast to the next: Treg.

    Args:
        shape: The matrix (N1, N2); (N1, 1) for a 2D scan.
        contrasts: Q.
        acceleration: (R1, R2), or a whole R that is split as evenly as the matrix allows.

    Returns:
        A boolean mask, (Q, N1, N2).
    """
    return _lattice(shape, contrasts, acceleration, sheared=False, translated=True)


def sreg(shape: tuple[int, int], contrasts: int, acceleration: Acceleration) -> Mask:
    """The regular lattice, with another shear in each contrast: Sreg.

    Args:
        shape: The matrix (N1, N2); (N1, 1) for a 2D scan.
        contrasts: Q.
        acceleration: (R1, R2), or a whole R that is split as evenly as the matrix allows.

    Returns:
        A boolean mask, (Q, N1, N2).
    """
    return _lattice(shape, contrasts, acceleration, sheared=True, translated=False)


def tsreg(shape: tuple[int, int], contrasts: int, acceleration: Acceleration) -> Mask:
    """The regular lattice, both sheared and translated: TSreg.

    Args:
        shape: The matrix (N1, N2); (N1, 1) for a 2D scan.
        contrasts: Q.
        acceleration: (R1, R2), or a whole R that is split as evenly as the matrix allows.

    Returns:
        A boolean mask, (Q, N1, N2).
    """
    return _lattice(shape, contrasts, acceleration, sheared=True, translated=True)


def _lattice(
    shape: tuple[int, int], contrasts: int, acceleration: Acceleration, sheared: bool, translated: bool
) -> Mask:
    check_size(shape, contrasts)
    (n1, n2), (r1, r2) = shape, per_axis(shape, acceleration)
    # Where R does not divide N, round each axis whichever way comes nearest to N/R lines.
    options = itertools.product((-(-n1 // r1), n1 // r1), (-(-n2 // r2), n2 // r2))
    rows, columns = min(options, key=lambda option: abs(option[0] * option[1] * r1 * r2 - n1 * n2))
    x, y = np.ogrid[:rows, :columns]
    mask = np.zeros((contrasts, n1, n2), bool)
    for q in range(contrasts):
        position = (q // r2 % r1, q % r2)
        shift = position if translated else (0, 0)
        shear = (q // (r1 * r2) % (r1 * r2), q % (r1 * r2)) if translated else position
        k2 = (y * r2 + sheared * x * shear[1]) % n2
        k1 = x * r1 + sheared * (k2 // r2) * shear[0]
        mask[q, (k1 + shift[0]) % n1, (k2 + shift[1]) % n2] = True
    return mask
