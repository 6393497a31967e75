"""Figures. Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

from .curves import discrepancy_curves, eta_curves, ratio_boxes
from .errors import error_budget, sequence_bars
from .estimators import estimator_bars
from .images import cv_map, parameter_map, smoothed_maps, three_planes
from .masks import pattern_density, pattern_pies, trajectory_lines
from .page import write_report
from .shots import shot_diagram

__all__ = [
    "cv_map",
    "discrepancy_curves",
    "error_budget",
    "estimator_bars",
    "eta_curves",
    "parameter_map",
    "pattern_density",
    "pattern_pies",
    "ratio_boxes",
    "sequence_bars",
    "shot_diagram",
    "smoothed_maps",
    "three_planes",
    "trajectory_lines",
    "write_report",
]
