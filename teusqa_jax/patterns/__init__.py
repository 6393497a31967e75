"""Undersampling masks, (Q, N1, N2). They are built on the host, as boolean NumPy arrays."""

from ..encoding.period import find_tile
from .lattice import regular, sreg, treg, tsreg
from .ordering import schedule
from .recipe import NAMES, PAPER_ACCELERATIONS, Pattern
from .regions import with_calibration, within_ellipse
from .scattered import halton, random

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
