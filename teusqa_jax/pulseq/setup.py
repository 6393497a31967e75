"""What a scanner can do, and what it is to image."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..checks import require_count
from ..errors import InputError
from ..models.pulse_shapes import CAUTIOUS_B1_UT
from ..models.readout import CAUTIOUS_GRADIENT_MT_M, CAUTIOUS_SLEW_T_M_S

# Along the readout, so that nothing outside the field of view folds in.
OVERSAMPLING = 2
MAX_READOUT = 2048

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
}


@dataclasses.dataclass(frozen=True)
class Scanner:
    """A scanner's limits. The defaults are well within those of clinical 1.5 T and 3 T systems.

    The gradient limits hold for each axis of the image. In a tilted image, one coil serves several axes at
    once, and may need up to 1.73 times as much.

    Attributes:
        max_gradient_mt_m: The strongest gradient.
        max_slew_t_m_s: Its fastest change.
        max_b1_ut: The peak of the RF field. A higher one gives shorter pulses, and more RF power.
        rf_dead_time_us: The pause that an RF pulse needs before it.
        rf_ringdown_us: The pause after it.
        adc_dead_time_us: The pause before and after sampling.
        gradient_raster_us: The step of all timings, a whole number.
        rf_raster_us: The step of RF shapes, a whole number that divides the gradients'.
        adc_raster_us: The step of the dwell time.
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

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            _require_between(name, getattr(self, name), low, high)
        if self.rf_raster_us % 1 or self.gradient_raster_us % self.rf_raster_us:
            raise InputError(
                f"The RF and gradient rasters are {self.rf_raster_us:g} and {self.gradient_raster_us:g} µs. "
                "Pulseq files hold whole microseconds, so give whole numbers, the second a multiple of the "
                "first."
            )


@dataclasses.dataclass(frozen=True)
class ScanSetup:
    """What a model and a mask leave open before a scanner can play them.

    x is the readout. The mask's N1 lies along y, and its N2 along z. A mask with N2 = 1 is a single 2D slice.
    Spokes lie in the plane of x and y, which must be square, and their partitions along z.

    Attributes:
        fov_mm: The field of view along x, y and z. In 2D, z is the slice's thickness. In 3D the pulses excite
            everything, so y and z must hold the whole object.
        readout: The voxels along x, an even number. Twice as many samples are taken.
        bandwidth_hz: The receiver's bandwidth per voxel. By default the lowest, from about 200 Hz up, that
            fits.
        scanner: Its limits.
    """

    fov_mm: Sequence[float]
    readout: int
    bandwidth_hz: float | None = None
    scanner: Scanner = dataclasses.field(default_factory=Scanner)

    def __post_init__(self) -> None:
        if np.shape(self.fov_mm) != (3,):
            raise InputError(f"fov_mm takes three lengths, such as (256, 192, 152), but is {self.fov_mm!r}.")
        for length, shortest in zip(np.asarray(self.fov_mm).tolist(), (2, 2, 0.3), strict=True):
            _require_between("Each length in fov_mm", length, shortest, 1000)
        object.__setattr__(self, "fov_mm", tuple(map(float, self.fov_mm)))
        require_count("readout", self.readout, 2, MAX_READOUT)
        if self.readout % 2:
            raise InputError(
                f"readout is {self.readout}, but some scanners take samples only in fours. Give an even "
                "number."
            )
        if self.bandwidth_hz is not None:
            _require_between("bandwidth_hz, which is per voxel,", self.bandwidth_hz, 20, 20_000)


def on_raster(scanner: Scanner, duration_us: float, steps: int = 1) -> int:
    """The duration, rounded up to a multiple of so many steps of the gradient raster."""
    step = steps * int(scanner.gradient_raster_us)
    return math.ceil(duration_us / step - 1e-9) * step


def _require_between(name: str, value: object, low: float, high: float) -> None:
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not is_number or not low <= value <= high:  # type: ignore[operator]
        raise InputError(
            f"{name} must be a number from {low:g} to {high:g}, but is {value!r}. Check its unit."
        )
