"""A scan as a scanner plays it, and what that takes."""

import dataclasses
import functools

import numpy as np

from ..models.base import SignalModel
from ..models.readout import GAMMA
from ..models.registry import settings_of
from ..report import Record, Report, Table, duration
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.scan_time import interleaving_notes, scan_time
from .events import Block, Waveform
from .fitting import fitted
from .layout import layout_of
from .parts import bandwidth_of
from .setup import ScanSetup
from .whole_scan import whole_scan

UNTESTED = (
    "No file from this toolkit has yet been played on a scanner. The scanner's own checks of SAR and nerve "
    "stimulation decide whether this one may run. Try it on a phantom first."
)
# The safety standard IEC 60601-2-33 takes the RMS of B1 over this time.
_RMS_WINDOW_US = 10_000_000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Playback(Report):
    """What a sequence file plays. `io.write_pulseq` returns it, and `plots.shot_diagram` draws it.

    Attributes:
        model: The protocol as it is played, on the scanner's raster and with a 2D scan's slice profile. This
            is the one to evaluate.
        duration_s: Of the whole file, with the noise scan, the reference scan and the dummy shots.
        scan_time_s: Of the mask alone, which is what η mask.
        dummy_shots: Those that lead to the steady state, and sample nothing.
        reference_lines: Those of the quick scan for the coil maps. It is added if the mask has no calibration
            region.
        b1_rms_ut: The RMS of the RF field, in the 10 s where it is highest.
        bandwidth_hz: The receiver's bandwidth per voxel.
        voxel_mm: The voxel's size along x, y and z.
        warnings: How `model` differs from what was asked for.
    """

    model: SignalModel
    duration_s: float
    scan_time_s: float
    dummy_shots: int
    reference_lines: int
    b1_rms_ut: float
    bandwidth_hz: float
    voxel_mm: tuple[float, ...]
    warnings: tuple[str, ...]
    _first_shot: list[Block]

    def _numbers(self) -> Record:
        return {
            "duration_s": self.duration_s,
            "scan_time_s": self.scan_time_s,
            "dummy_shots": self.dummy_shots,
            "reference_lines": self.reference_lines,
            "b1_rms_ut": self.b1_rms_ut,
            "bandwidth_hz": self.bandwidth_hz,
            "voxel_mm": self.voxel_mm,
            "protocol": settings_of(self.model),
            "caution": UNTESTED,
        }

    def _heading(self) -> list[str]:
        voxel = "×".join(f"{size:.3g}" for size in self.voxel_mm)
        return [f"Sequence file: {type(self.model).__name__} with voxels of {voxel} mm", UNTESTED]

    def _tables(self) -> list[Table]:
        return [
            [
                ["duration", "of that the mask", "dummy shots", "reference lines", "bandwidth", "B1 RMS"],
                [
                    duration(self.duration_s),
                    duration(self.scan_time_s),
                    self.dummy_shots,
                    self.reference_lines,
                    f"{self.bandwidth_hz:.0f} Hz/voxel",
                    f"{self.b1_rms_ut:.2f} µT",
                ],
            ]
        ]


def play(model: SignalModel, mask: AnySampling, setup: ScanSetup) -> tuple[Playback, list[Block]]:
    """The report and the blocks of a whole scan. `io.write_pulseq` describes the arguments."""
    as_sampling(mask).check(model.contrasts)
    played, parts, notes = fitted(model, layout_of(mask, setup), setup)
    scan = whole_scan(played, mask, parts)
    playback = Playback(
        model=played,
        duration_s=sum(block.duration_us for block in scan.blocks) / 1e6,
        scan_time_s=float(scan_time(played, mask)),
        dummy_shots=scan.dummy_shots,
        reference_lines=scan.reference_lines,
        b1_rms_ut=_b1_rms_ut(scan.blocks),
        bandwidth_hz=bandwidth_of(setup, parts.readout.dwell_us),
        voxel_mm=tuple(np.divide(setup.fov_mm, (setup.readout, *parts.plane)).tolist()),
        warnings=(*notes, *interleaving_notes(played, mask)),
        _first_shot=scan.first_shot,
    )
    return playback, scan.blocks


def _b1_rms_ut(blocks: list[Block]) -> float:
    @functools.cache
    def per_square_degree(waveform: Waveform) -> float:
        return np.mean(np.abs(waveform.samples) ** 2) * waveform.duration_us / waveform.flip_deg**2

    ends_us = np.cumsum([0, *(block.duration_us for block in blocks)])
    energies = (per_square_degree(b.pulse.waveform) * b.pulse.flip_deg**2 if b.pulse else 0 for b in blocks)
    so_far, window_us = np.cumsum([0, *energies]), min(_RMS_WINDOW_US, ends_us[-1])
    within = so_far - np.interp(ends_us - window_us, ends_us, so_far)
    return float(1e6 * np.sqrt(within.max() / window_us) / GAMMA)
