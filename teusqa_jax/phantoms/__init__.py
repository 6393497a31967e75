"""Phantoms and coil arrays, at any size."""

from .drawn import checkerboard, head, knee, nist, tubes
from .icbm import brain
from .loops import helmet
from .ring import coils, noise_correlation

__all__ = ["brain", "checkerboard", "coils", "head", "helmet", "knee", "nist", "noise_correlation", "tubes"]

BY_NAME = {
    "tubes": tubes,
    "head": head,
    "nist": nist,
    "checkerboard": checkerboard,
    "knee": knee,
    "brain": brain,
}
