"""Predict, verify and design the time efficiency of undersampled quantitative MRI.

`io` and `plots` are loaded on first use, so that importing the package loads no file or figure library.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import runtime  # noqa: F401 (first, as it notes the time)

# isort: split
from . import events, patterns, phantoms
from .design.pattern import design_pattern
from .design.result import Design
from .design.sequence import design_sequence
from .design.shortest import shortest_scan
from .design.study.planner import plan
from .design.study.result import Plan
from .errors import InputError, PrecisionError, ResultWarning, Status
from .inference.compression import Compression
from .inference.estimator import Reconstruction
from .inference.exact import EstimatorStatistics
from .inference.marquardt import gauss_newton
from .inference.pipeline import Pipeline
from .inference.prior import Prior
from .models.base import Shot, SignalModel
from .models.fingerprinting import MRF
from .models.parameter import Parameter
from .models.prepared import MP2RAGE, QALAS, LookLocker
from .models.registry import preset
from .models.spgr import SPGR
from .models.spin_echo import FSE, GRASE, IPFSE
from .models.subset import Subset
from .pulseq.playback import Playback
from .pulseq.setup import Scanner, ScanSetup
from .runtime.devices import Executor
from .sampling.encoding import Encoding
from .sampling.patterns.recipe import Pattern
from .sampling.scan_time import scan_time
from .sampling.trajectory import Trajectory
from .sampling.whitening import whiten
from .workflows.arrays.coils import estimate_coils
from .workflows.arrays.efficiency import cv_maps, discrepancy, time_efficiency
from .workflows.arrays.posterior import (
    crlb,
    estimator_statistics,
    fisher_information,
    g_factor,
    posterior_covariance,
    posterior_mean,
    posterior_variance,
)
from .workflows.arrays.reconstruction import reconstruct
from .workflows.arrays.simulation import add_noise, adjoint, forward, sigma_from_snr, simulate
from .workflows.measured.fit_result import Fit
from .workflows.measured.image_fit import fit
from .workflows.measured.noise import compression_matrix, estimate_sigma, noise_covariance
from .workflows.measured.raw import RawData
from .workflows.measured.volume import reconstruct_volume
from .workflows.measured.volume_result import Volume
from .workflows.prediction.comparison import Comparison, compare
from .workflows.prediction.contrast_costs import ContrastCosts, leave_one_out
from .workflows.prediction.evaluation import evaluate
from .workflows.prediction.evaluation_result import Evaluation
from .workflows.prediction.sequences import SequenceComparison, compare_sequences
from .workflows.scan.reference import Reference
from .workflows.scan.scan import Scan
from .workflows.scan.sequence_file import SequenceFile
from .workflows.scan.tissue import Tissue, downsample
from .workflows.validation.estimator_comparison import EstimatorComparison, compare_estimators
from .workflows.validation.monte_carlo import MonteCarlo, monte_carlo
from .workflows.validation.repeatability import Retest, retest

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
    "Compression",
    "ContrastCosts",
    "Design",
    "Encoding",
    "EstimatorComparison",
    "EstimatorStatistics",
    "Evaluation",
    "Executor",
    "Fit",
    "InputError",
    "LookLocker",
    "MonteCarlo",
    "Parameter",
    "Pattern",
    "Pipeline",
    "Plan",
    "Playback",
    "PrecisionError",
    "Prior",
    "RawData",
    "Reconstruction",
    "Reference",
    "ResultWarning",
    "Retest",
    "Scan",
    "ScanSetup",
    "Scanner",
    "SequenceComparison",
    "SequenceFile",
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
    "compare_estimators",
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
    "events",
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
    "plan",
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
