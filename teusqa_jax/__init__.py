"""Predict, verify and design the time efficiency of undersampled quantitative MRI.

`io` and `plots` are loaded on first use, so that importing the package loads no file or figure library.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import patterns, phantoms
from .design.pattern import design_pattern
from .design.result import Design
from .design.sequence import design_sequence
from .design.shortest import shortest_scan
from .encoding.trajectory import Trajectory
from .encoding.whitening import whiten
from .errors import InputError, PrecisionError, ResultWarning, Status
from .estimation.espirit import estimate_coils
from .estimation.map_estimate import reconstruct
from .estimation.marquardt import gauss_newton
from .estimation.noise import compression_matrix, estimate_sigma, noise_covariance
from .estimation.reconstruction import Reconstruction
from .estimation.voxel_fit import Fit, fit
from .models.base import Shot, SignalModel
from .models.fingerprinting import MRF
from .models.parameter import Parameter
from .models.prepared import MP2RAGE, QALAS, LookLocker
from .models.registry import preset
from .models.spgr import SPGR
from .models.spin_echo import FSE, GRASE, IPFSE
from .models.subset import Subset
from .models.timing import scan_time
from .patterns.recipe import Pattern
from .patterns.uniformity import discrepancy
from .pipeline.raw import RawData
from .pipeline.volume import reconstruct_volume
from .pipeline.volume_result import Volume
from .playout.playback import Playback
from .playout.setup import Scanner, ScanSetup
from .prediction.comparison import Comparison, compare
from .prediction.contrast_costs import ContrastCosts, leave_one_out
from .prediction.efficiency import cv_maps, time_efficiency
from .prediction.evaluation import evaluate
from .prediction.evaluation_result import Evaluation
from .prediction.exact import EstimatorStatistics
from .prediction.posterior import (
    crlb,
    estimator_statistics,
    fisher_information,
    g_factor,
    posterior_covariance,
    posterior_mean,
    posterior_variance,
)
from .prediction.sequences import SequenceComparison, compare_sequences
from .scan.prior import Prior
from .scan.scan import Scan
from .scan.simulation import add_noise, adjoint, forward, sigma_from_snr, simulate
from .scan.tissue import Tissue, downsample
from .validation.monte_carlo import MonteCarlo, monte_carlo
from .validation.repeatability import Retest, retest

if TYPE_CHECKING:
    from . import io as io
    from . import plots as plots

__all__ = [
    "FSE",
    "GRASE",
    "IPFSE",
    "MP2RAGE",
    "MRF",
    "QALAS",
    "SPGR",
    "Comparison",
    "ContrastCosts",
    "Design",
    "EstimatorStatistics",
    "Evaluation",
    "Fit",
    "InputError",
    "LookLocker",
    "MonteCarlo",
    "Parameter",
    "Pattern",
    "Playback",
    "PrecisionError",
    "Prior",
    "RawData",
    "Reconstruction",
    "ResultWarning",
    "Retest",
    "Scan",
    "ScanSetup",
    "Scanner",
    "SequenceComparison",
    "Shot",
    "SignalModel",
    "Status",
    "Subset",
    "Tissue",
    "Trajectory",
    "Volume",
    "add_noise",
    "adjoint",
    "compare",
    "compare_sequences",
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


def __getattr__(name: str) -> ModuleType:
    if name in ("io", "plots"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
