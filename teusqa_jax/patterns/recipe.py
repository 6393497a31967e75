"""A pattern by name, which can be generated at any size."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from ..checks import require_choice
from ..errors import InputError
from .lattice import Mask, regular, sreg, treg, tsreg
from .regions import Shares, acquired_region, per_phase_axis, with_calibration
from .scattered import halton, random
from .sizes import Acceleration, lines_per_contrast, overall, per_axis

_LATTICES = {"regular": regular, "treg": treg, "sreg": sreg, "tsreg": tsreg}
LABELS = {
    "regular": "Regular",
    "treg": "Treg",
    "sreg": "Sreg",
    "tsreg": "TSreg",
    "random": "Random",
    "halton": "Halton",
}
NAMES = tuple(LABELS)
"""The names of the six patterns."""
PAPER_ACCELERATIONS = ((1, 1), (1, 2), (2, 2), (2, 4), (3, 3), (3, 4), (4, 4), (4, 6), (8, 4), (6, 6), (8, 6))
"""The eleven accelerations (R1, R2) at which the paper compares them."""


def acceleration_text(acceleration: Acceleration) -> str:
    return "x".join(f"{factor:g}" for factor in np.atleast_1d(acceleration))


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The recipe of an undersampling pattern, from which a mask of any size can be made.

    Attributes:
        name: "regular", "treg", "sreg", "tsreg", "random" or "halton".
        acceleration: (R1, R2), or R alone.
        seed: For Random and Halton.
        calibration: The size of a fully sampled centre.
        calibration_contrast: The one contrast that the centre takes over. By default it is added to all.
        elliptical: Leave out the corners of k-space.
        falloff: Variable density for Random and Halton; see `patterns.random`.
        phase_resolution: The central share of k-space that is acquired, along the first phase axis or along
            each.
        partial_fourier: The share of that which is acquired, likewise, such as 6/8. The lowest lines are left
            out.
    """

    name: str = "halton"
    acceleration: Acceleration = (8, 4)
    _: dataclasses.KW_ONLY
    seed: int | None = None
    calibration: tuple[int, int] | None = None
    calibration_contrast: int | None = None
    elliptical: bool = False
    falloff: float = 0.0
    phase_resolution: Shares = 1.0
    partial_fourier: Shares = 1.0

    def __post_init__(self) -> None:
        require_choice("pattern", self.name, NAMES)
        overall(self.acceleration)
        per_phase_axis("phase_resolution", self.phase_resolution, 0)
        per_phase_axis("partial_fourier", self.partial_fourier, 0.5)
        if self.calibration_contrast is not None and self.calibration is None:
            raise InputError("A calibration contrast needs a calibration size. Give one, such as 12x12.")
        if self.falloff and self.name in _LATTICES:
            raise InputError("A lattice has uniform density. Use falloff with random or halton.")

    @property
    def is_uniform(self) -> bool:
        """Whether every part of k-space is sampled alike, so that a small grid can stand in for it."""
        is_cut = min(np.min(self.phase_resolution), np.min(self.partial_fourier)) < 1
        return not (self.calibration or self.elliptical or self.falloff or is_cut)

    def check(self, shape: tuple[int, int]) -> None:
        """Check the acceleration without making the mask.

        Args:
            shape: The matrix (N1, N2).

        Raises:
            InputError: If the acceleration does not fit it.
        """
        (per_axis if self.name in _LATTICES else lines_per_contrast)(shape, self.acceleration)

    def extent(self, shape: tuple[int, int]) -> Bool[np.ndarray, "N1 N2"]:
        """Where the phase resolution, partial Fourier and the ellipse allow lines.

        Args:
            shape: The matrix (N1, N2).

        Returns:
            Booleans, (N1, N2).
        """
        return acquired_region(shape, self.phase_resolution, self.partial_fourier, self.elliptical)

    def mask(self, shape: tuple[int, int], contrasts: int) -> Mask:
        """Make the mask.

        Args:
            shape: The matrix (N1, N2).
            contrasts: Q.

        Returns:
            Booleans, (Q, N1, N2).
        """
        if self.name in _LATTICES:
            mask = _LATTICES[self.name](shape, contrasts, self.acceleration)
        elif self.name == "random":
            mask = random(shape, contrasts, self.acceleration, key=self.seed or 0, falloff=self.falloff)
        else:
            mask = halton(shape, contrasts, self.acceleration, key=self.seed, falloff=self.falloff)
        mask = mask & self.extent(shape)
        if self.calibration:
            mask = with_calibration(mask, self.calibration, self.calibration_contrast)
        return mask

    def __str__(self) -> str:
        return f"{LABELS[self.name]} {acceleration_text(self.acceleration)}"
