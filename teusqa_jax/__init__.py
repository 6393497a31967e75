"""Predict, verify and design the time efficiency of undersampled quantitative MRI.

`io` and `plots` are loaded on first use, so that importing the package loads no file or figure library.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import patterns, phantoms
from .design.pattern import design_pattern
from .design.sequence import design_sequence
from .design.shortest import shortest_scan
from .encoding import add_noise, adjoint, forward, sigma_from_snr, simulate, whiten
from .errors import InputError, PrecisionError, ResultWarning
from .estimation.espirit import estimate_coils
from .estimation.map_estimate import reconstruct
from .estimation.marquardt import gauss_newton
from .estimation.noise import compression_matrix, estimate_sigma, noise_covariance
from .estimation.voxel_fit import Fit, fit
from .models.base import Shot, SignalModel
from .models.parameter import Parameter
from .models.registry import preset
from .models.spin_echo import FSE, GRASE, IPFSE
from .models.subset import Subset
from .patterns.recipe import Pattern
from .patterns.uniformity import discrepancy
from .pipeline.volume import reconstruct_volume
from .pipeline.volume_result import Volume
from .prediction.efficiency import cv_maps, scan_time, time_efficiency
from .prediction.evaluation import evaluate
from .prediction.posterior import (
    crlb,
    estimator_statistics,
    fisher_information,
    g_factor,
    posterior_covariance,
    posterior_mean,
    posterior_variance,
)
from .prediction.sweeps import compare, leave_one_out
from .prior import Prior
from .scan import Scan
from .status import Status
from .tissue import Tissue, downsample
from .validation.monte_carlo import monte_carlo
from .validation.repeatability import retest

if TYPE_CHECKING:
    from . import io as io
    from . import plots as plots

__all__ = [
    "FSE",
    "GRASE",
    "IPFSE",
    "Fit",
    "InputError",
    "Parameter",
    "Pattern",
    "PrecisionError",
    "Prior",
    "ResultWarning",
    "Scan",
    "Shot",
    "SignalModel",
    "Status",
    "Subset",
    "Tissue",
    "Volume",
    "add_noise",
    "adjoint",
    "compare",
    "compression_matrix",
    "crlb",
    "cv_maps",
    "design_pattern",
    "design_sequence",
    "discrepancy",
    "downsample",
    "estimate_coils",
    "estimate_sigma",
    "estimator_statistics",
    "evaluate",
    "fisher_information",
    "fit",
    "forward",
    "g_factor",
    "gauss_newton",
    "leave_one_out",
    "monte_carlo",
    "noise_covariance",
    "patterns",
    "phantoms",
    "posterior_covariance",
    "posterior_mean",
    "posterior_variance",
    "preset",
    "reconstruct",
    "reconstruct_volume",
    "retest",
    "scan_time",
    "shortest_scan",
    "sigma_from_snr",
    "simulate",
    "time_efficiency",
    "whiten",
]


def __getattr__(name: str) -> Any:
    if name in ("io", "plots"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
