"""What a scanner can do, and what it is to image."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..checks import require_choice, require_count, require_number
from ..errors import InputError
from ..models.interleaving import MAX_SLICES
from ..models.pulse_shapes import CAUTIOUS_B1_UT
from ..models.readout import CAUTIOUS_GRADIENT_MT_M, CAUTIOUS_SLEW_T_M_S
from .vendors import GE_COILS, PRESETS, require_vendors_rules

# Along the readout, so that nothing outside the field of view folds in.
OVERSAMPLING = 2
MAX_READOUT = 2048
_WIDEST_STACK_MM = 500

# A value outside its range was given in another unit.
_RANGES = {
    "max_gradient_mt_m": (1, 1000),
    "max_slew_t_m_s": (5, 2000),
    "max_b1_ut": (2, 1000),
    "rf_dead_time_us": (0, 1000),
    "rf_ringdown_us": (0, 1000),
    "adc_dead_time_us": (0, 1000),
    "gradient_raster_us": (1, 50),
    "rf_raster_us": (1, 50),
    "adc_raster_us": (0.001, 50),
    "segment_gap_us": (0, 2000),
}
BAND_RANGE_HZ = 30, 8000


@dataclasses.dataclass(frozen=True)
class Scanner:
    """A scanner's limits. The defaults are well within those of clinical 1.5 T and 3 T systems.

    `Scanner.preset` has a vendor's rasters, dead times and labels. The strongest gradient holds for each axis
    of the image. In a tilted image, one coil serves several axes at once, and may need up to 1.73 times as
    much.

    Attributes:
        max_gradient_mt_m: The strongest gradient.
        max_slew_t_m_s: Its fastest change. To spare the nerves, all three axes together keep to it too; only
            a spin echo's crushers take up to a tenth more.
        max_b1_ut: The peak of the RF field. A higher one gives shorter pulses, and more RF power.
        rf_dead_time_us: The pause that an RF pulse needs before it.
        rf_ringdown_us: The pause after it.
        adc_dead_time_us: The pause before and after sampling.
        gradient_raster_us: The step of all timings, a whole number.
        rf_raster_us: The step of RF shapes, a whole number that divides the gradients'.
        adc_raster_us: The step of the dwell time.
        vendor: "siemens" or "ge", whose rules the other values must then meet. A file for GE has its segments
            labelled.
        segment_gap_us: The pause that GE's interpreter adds to each segment. The file is that much shorter.
        field_t: The main field, at which the inversion is to cover fat. By default that of the model's
            physics, or 3 T.
        hardware_file: The .asc file of a Siemens gradient system. It gives the SAFE model of nerve
            stimulation, and adds its acoustic resonances to `forbidden_hz`. By default PyPulseq's example
            hardware is taken.
        gradient_coil: The name of a GE coil, such as "xrm" or "hrmw", for the model of nerve stimulation by
            which GE's interpreter refuses a file. By default the worst of all counts.
        forbidden_hz: Pairs (lowest, highest): the bands in which the gradients should have no strong tone.
    """

    max_gradient_mt_m: float = CAUTIOUS_GRADIENT_MT_M
    max_slew_t_m_s: float = CAUTIOUS_SLEW_T_M_S
    max_b1_ut: float = CAUTIOUS_B1_UT
    rf_dead_time_us: float = 100
    rf_ringdown_us: float = 60
    adc_dead_time_us: float = 40
    gradient_raster_us: int = 10
    rf_raster_us: int = 1
    adc_raster_us: float = 0.1
    vendor: str | None = None
    segment_gap_us: float = 0
    field_t: float | None = None
    hardware_file: str | Path | None = None
    gradient_coil: str | None = None
    forbidden_hz: Sequence[tuple[float, float]] = ()

    @classmethod
    def preset(cls, vendor: str, **changes: Any) -> Self:  # noqa: ANN401
        """A scanner that keeps to the written rules of a vendor's Pulseq interpreter.

        Args:
            vendor: "siemens" or "ge".
            **changes: Any other attribute, such as your own `max_gradient_mt_m`.

        Returns:
            The scanner, with cautious limits of its gradients and its RF.
        """
        name = vendor.lower() if isinstance(vendor, str) else vendor
        require_choice("vendor", name, PRESETS)
        for key in changes:
            require_choice("attribute of a scanner", key, [field.name for field in dataclasses.fields(cls)])
        return cls(vendor=name, **PRESETS[name] | changes)

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            require_number(name, getattr(self, name), low, high)
        if self.rf_raster_us % 1 or self.gradient_raster_us % self.rf_raster_us:
            raise InputError(
                f"The RF and gradient rasters are {self.rf_raster_us:g} and {self.gradient_raster_us:g} µs. "
                "Pulseq files hold whole microseconds, so give whole numbers, the second a multiple of the "
                "first."
            )
        if self.field_t is not None:
            require_number("field_t", self.field_t, 0.01, 25)
        if not isinstance(self.hardware_file, str | Path | None):
            raise InputError(f"hardware_file is {self.hardware_file!r}. Give the path of an .asc file.")
        if self.gradient_coil is not None:
            object.__setattr__(self, "gradient_coil", str(self.gradient_coil).lower())
            require_choice("gradient coil", self.gradient_coil, GE_COILS)
        object.__setattr__(self, "forbidden_hz", bands_of(self.forbidden_hz, "forbidden_hz"))
        require_vendors_rules(vars(self))


@dataclasses.dataclass(frozen=True)
class ScanSetup:
    """What a model and a mask leave open before a scanner can play them.

    x is the readout. The mask's N1 lies along y, and its N2 along z. A mask with N2 = 1 is a 2D scan.
    Spokes and spirals lie in the plane of x and y, which must be square, and their partitions along z.

    Attributes:
        fov_mm: The field of view along x, y and z. In 2D, z is the slice's thickness. In 3D the pulses excite
            everything, so y and z must hold the whole object.
        readout: The voxels along x, an even number. Twice as many samples are taken.
        bandwidth_hz: The receiver's bandwidth per voxel. By default the lowest, from about 200 Hz up, that
            fits. A spiral sets its own.
        scanner: Its limits.
        slices: How many a 2D scan has. They lie along z, around the centre, and are interleaved.
        slice_gap_mm: From one slice's edge to the next one's.
    """

    fov_mm: Sequence[float]
    readout: int
    bandwidth_hz: float | None = None
    scanner: Scanner = dataclasses.field(default_factory=Scanner)
    slices: int = 1
    slice_gap_mm: float = 0.0

    def __post_init__(self) -> None:
        if np.shape(self.fov_mm) != (3,):
            raise InputError(f"fov_mm takes three lengths, such as (256, 192, 152), but is {self.fov_mm!r}.")
        for length, shortest in zip(np.asarray(self.fov_mm).tolist(), (2, 2, 0.3), strict=True):
            require_number("Each length in fov_mm", length, shortest, 1000)
        object.__setattr__(self, "fov_mm", tuple(map(float, self.fov_mm)))
        require_count("readout", self.readout, 2, MAX_READOUT)
        if self.readout % 2:
            raise InputError(
                f"readout is {self.readout}, but some scanners take samples only in fours. Give an even "
                "number."
            )
        require_count("slices", self.slices, maximum=MAX_SLICES)
        require_number("slice_gap_mm", self.slice_gap_mm, 0, 100)
        if self.slice_gap_mm and self.slices == 1:
            raise InputError("A gap between slices needs several. Give their number (--slices).")
        if (
            span := self.slices * (self.fov_mm[2] + self.slice_gap_mm)
        ) > _WIDEST_STACK_MM and self.slices > 1:
            raise InputError(
                f"{self.slices} slices of {self.fov_mm[2]:g} mm span {span:g} mm, and the limit is "
                f"{_WIDEST_STACK_MM}. In 2D, the third length of the field of view is that of one slice."
            )
        if self.bandwidth_hz is not None:
            require_number("bandwidth_hz, which is per voxel,", self.bandwidth_hz, 20, 20_000)


def slice_positions_m(setup: ScanSetup) -> list[float]:
    """Along z."""
    step_m = (setup.fov_mm[2] + setup.slice_gap_mm) / 1000
    return ((np.arange(setup.slices) - (setup.slices - 1) / 2) * step_m).tolist()


def on_raster(scanner: Scanner, duration_us: float, steps: int = 1) -> int:
    """The duration, rounded up to a multiple of so many steps of the gradient raster."""
    step = steps * int(scanner.gradient_raster_us)
    return math.ceil(duration_us / step - 1e-9) * step


def bands_of(pairs: object, name: str) -> tuple[tuple[float, float], ...]:
    """Bands of frequencies, checked."""
    rows = np.array(pairs, object)
    if rows.shape != (0,) and rows.shape[1:] != (2,):
        raise InputError(
            f"{name} takes the two ends of each band, such as [[540, 640], [1030, 1250]], but is {pairs!r}."
        )
    for low, high in rows:
        for end in (low, high):
            require_number(f"Each end of a band in {name}, in Hz,", end, *BAND_RANGE_HZ)
        if low >= high:
            raise InputError(
                f"A band in {name} runs from {low:g} to {high:g} Hz. Give its lowest and then its highest "
                "frequency, not its centre and width."
            )
    return tuple((float(low), float(high)) for low, high in rows)
