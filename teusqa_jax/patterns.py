"""Undersampling masks, (Q, N1, N2). They are built on the host, as boolean NumPy arrays."""

from .sampling.cartesian import find_tile
from .sampling.patterns.lattice import regular, sreg, treg, tsreg
from .sampling.patterns.ordering import schedule
from .sampling.patterns.recipe import NAMES, PAPER_ACCELERATIONS, Pattern
from .sampling.patterns.regions import with_calibration, within_ellipse
from .sampling.patterns.scattered import halton, random

__all__ = [
    "NAMES",
    "PAPER_ACCELERATIONS",
    "Pattern",
    "find_tile",
    "halton",
    "random",
    "regular",
    "schedule",
    "sreg",
    "treg",
    "tsreg",
    "with_calibration",
    "within_ellipse",
]
