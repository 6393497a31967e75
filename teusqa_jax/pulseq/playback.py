"""A scan as a scanner plays it, and what that takes."""

import dataclasses
import functools

import numpy as np

from ..models.base import SignalModel
from ..models.physics import FAT_PPM, FAT_SHARES
from ..models.pulses import physics_of
from ..models.readout import GAMMA
from ..models.registry import settings_of
from ..models.timing import duration_s
from ..report import Record, Report, Table, duration
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.scan_time import interleaving_notes, played_repetitions
from .events import Block, Waveform
from .fitting import fitted
from .hardware_file import hardware_of
from .layout import layout_of
from .parts import Parts, bandwidth_of
from .segments import segment_ids, segment_notes
from .setup import ScanSetup
from .slices import concatenation_notes
from .spectrum import Tone, tone_notes, tones_in
from .stimulation import peak_stimulation, stimulation_notes
from .stretches import hardest_blocks
from .waveforms import inverted_band_hz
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
        scan_time_s: Of the mask alone, which is what η counts.
        dummy_shots: Those that lead to the steady state, and sample nothing.
        reference_lines: Those of the quick scan for the coil maps. It is added if the mask has no calibration
            region.
        b1_rms_ut: The RMS of the RF field, in the 10 s where it is highest.
        bandwidth_hz: The receiver's bandwidth per voxel.
        voxel_mm: The voxel's size along x, y and z.
        warnings: How `model` differs from what was asked for, and what a scanner may object to.
        nerve_stimulation: The predicted peak, as a share of the threshold, for an image that is not tilted.
            Scanners allow 0.8 in their normal mode.
        nerve_model: The model and the hardware that this is for.
        inversion_bandwidth_hz: The full width over which the inversion leaves Mz below −0.9, or None.
        forbidden_tones: For each forbidden band, the gradients' strongest tone in it. It has `band_hz`,
            `frequency_hz`, `amplitude_mt_m`, and `share`: its amplitude over that of the strongest of all.
        segments: On GE, how many different segments the interpreter must hold; otherwise 0.
        slices: Those of a 2D scan.
        concatenations: For each kind of shot, the passes that they are split among.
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
    nerve_stimulation: float = 0.0
    nerve_model: str = ""
    inversion_bandwidth_hz: float | None = None
    forbidden_tones: tuple[Tone, ...] = ()
    segments: int = 0
    slices: int = 1
    concatenations: tuple[int, ...] = ()

    def _numbers(self) -> Record:
        return {
            "duration_s": self.duration_s,
            "scan_time_s": self.scan_time_s,
            "dummy_shots": self.dummy_shots,
            "reference_lines": self.reference_lines,
            "b1_rms_ut": self.b1_rms_ut,
            "bandwidth_hz": self.bandwidth_hz,
            "voxel_mm": self.voxel_mm,
            "nerve_stimulation": self.nerve_stimulation,
            "nerve_model": self.nerve_model,
            "inversion_bandwidth_hz": self.inversion_bandwidth_hz,
            "forbidden_tones": [tone._asdict() for tone in self.forbidden_tones],
            "segments": self.segments,
            "slices": self.slices,
            "concatenations": self.concatenations,
            "protocol": settings_of(self.model),
            "caution": UNTESTED,
        }

    def _heading(self) -> list[str]:
        voxel = "×".join(f"{size:.3g}" for size in self.voxel_mm)
        return [f"Sequence file: {type(self.model).__name__} with voxels of {voxel} mm", UNTESTED]

    def _tables(self) -> list[Table]:
        checks = {"nerve stimulation": f"{self.nerve_stimulation:.0%}, by {self.nerve_model}"}
        if self.inversion_bandwidth_hz:
            checks["inverted band"] = f"±{self.inversion_bandwidth_hz / 2:.0f} Hz"
        if self.slices > 1:
            checks["concatenations"] = f"{', '.join(map(str, self.concatenations))}, for {self.slices} slices"
        if self.segments:
            checks["different segments"] = str(self.segments)
        for tone in self.forbidden_tones:
            checks["tone in {:g}–{:g} Hz".format(*tone.band_hz)] = (
                f"{tone.amplitude_mt_m:.2g} mT/m at {tone.frequency_hz:.0f} Hz, {tone.share:.0%} of the "
                "strongest"
            )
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
            ],
            [["check", "result"], *checks.items()],
        ]


def play(model: SignalModel, mask: AnySampling, setup: ScanSetup) -> tuple[Playback, list[Block]]:
    """The report and the blocks of a whole scan. `io.write_pulseq` describes the arguments."""
    as_sampling(mask).check(model.contrasts)
    layout, hardware = layout_of(mask, setup), hardware_of(setup.scanner)
    played, parts, notes = fitted(model, layout, setup)
    scan = whole_scan(played, mask, parts, setup)
    hardest = hardest_blocks(scan.blocks)
    stimulation, nerve_model = peak_stimulation(scan.blocks, hardest, setup.scanner, hardware)
    bands = (*setup.scanner.forbidden_hz, *(hardware.resonances_hz if hardware else ()))
    tones = tones_in(scan.blocks, hardest, bands)
    segments = max(segment_ids(scan.blocks).values(), default=0)
    inverts = any(block.pulse and block.pulse.waveform is parts.inversion for block in scan.first_shot)
    objections = (
        *concatenation_notes(played, setup.slices, scan.concatenations),
        *stimulation_notes(stimulation, nerve_model, setup.scanner, layout.spiral is not None),
        *(hardware.notes if hardware else ()),
        *tone_notes(tones, layout.spiral is not None),
        *(_fat_notes(played, parts) if inverts else ()),
        *segment_notes(segments, layout.spiral is not None),
    )
    playback = Playback(
        model=played,
        duration_s=sum(block.duration_us for block in scan.blocks) / 1e6,
        scan_time_s=float(
            duration_s(played, scan.concatenations * played_repetitions(played, as_sampling(mask).readouts))
        ),
        dummy_shots=scan.dummy_shots,
        reference_lines=scan.reference_lines,
        b1_rms_ut=_b1_rms_ut(scan.blocks),
        bandwidth_hz=bandwidth_of(setup, parts.readout.dwell_us),
        voxel_mm=tuple(np.divide(setup.fov_mm, (setup.readout, *parts.plane)).tolist()),
        warnings=(*notes, *interleaving_notes(played, mask), *objections),
        _first_shot=scan.first_shot,
        nerve_stimulation=stimulation,
        nerve_model=nerve_model,
        inversion_bandwidth_hz=inverted_band_hz(parts.inversion) if inverts else None,
        forbidden_tones=tones,
        segments=segments,
        slices=setup.slices,
        concatenations=tuple(scan.concatenations.tolist()),
    )
    return playback, scan.blocks


def _fat_notes(model: SignalModel, parts: Parts) -> list[str]:
    field_t = parts.scanner.field_t or physics_of(model).of_scanner("field_t")
    fat_hz = abs(FAT_PPM[np.argmax(FAT_SHARES)]) * GAMMA / 1e6 * field_t
    reach_hz = inverted_band_hz(parts.inversion) / 2
    if reach_hz >= fat_hz:
        return []
    return [
        f"The inversion covers ±{reach_hz:.0f} Hz, but fat lies {fat_hz:.0f} Hz from water at {field_t:g} T. "
        f"Voxels with fat get a wrong T1. It needs a max_b1_ut of "
        f"{np.ceil(1.005 * parts.scanner.max_b1_ut * fat_hz / reach_hz):g}; or state the scanner's true "
        "field_t."
    ]


def _b1_rms_ut(blocks: list[Block]) -> float:
    @functools.cache
    def per_square_degree(waveform: Waveform) -> float:
        return np.mean(np.abs(waveform.samples) ** 2) * waveform.duration_us / waveform.flip_deg**2

    ends_us = np.cumsum([0, *(block.duration_us for block in blocks)])
    energies = (per_square_degree(b.pulse.waveform) * b.pulse.flip_deg**2 if b.pulse else 0 for b in blocks)
    so_far, window_us = np.cumsum([0, *energies]), min(_RMS_WINDOW_US, ends_us[-1])
    within = so_far - np.interp(ends_us - window_us, ends_us, so_far)
    return float(1e6 * np.sqrt(within.max() / window_us) / GAMMA)
