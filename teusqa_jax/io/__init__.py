"""Files. Every writer is atomic, and replaces a file only with `overwrite=True`."""

from ..pulseq.reader.whole_file import read_pulseq
from ..pulseq.writer import write_pulseq
from ..runtime.checkpoints import SliceFolder
from .arrays import read_array
from .checkpoints import load_tally, save_tally
from .geometry import Geometry
from .maps import read_coils, read_mask, read_tissue, write_map, write_mask
from .pilots import Pilot, read_pilot
from .programs import program_estimator
from .raw_files import read_raw, write_raw
from .references import read_reference
from .results import export, load_result, save_result, write_schedule
from .series.reader import ImageSeries, read_series
from .settings import read_protocol, read_scanner, write_protocol
from .trajectories import read_trajectory, write_trajectory

__all__ = [
    "Geometry",
    "ImageSeries",
    "Pilot",
    "SliceFolder",
    "export",
    "load_result",
    "load_tally",
    "program_estimator",
    "read_array",
    "read_coils",
    "read_mask",
    "read_pilot",
    "read_protocol",
    "read_pulseq",
    "read_raw",
    "read_reference",
    "read_scanner",
    "read_series",
    "read_tissue",
    "read_trajectory",
    "save_result",
    "save_tally",
    "write_map",
    "write_mask",
    "write_protocol",
    "write_pulseq",
    "write_raw",
    "write_schedule",
    "write_trajectory",
]
