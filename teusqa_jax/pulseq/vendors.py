"""What the Pulseq interpreters of Siemens and GE ask of a file, as their authors have written it down.

Siemens: the examples and `checkTiming` of github.com/pulseq/pulseq. GE: the rules of design in
github.com/HarmonizedMRI/SequenceExamples-GE, and the checks of github.com/HarmonizedMRI/pge2.
"""

from typing import NamedTuple

from ..checks import require_choice
from ..errors import InputError
from ..report import Record

PRESETS: dict[str, Record] = {
    "siemens": {"rf_ringdown_us": 30, "adc_dead_time_us": 10},
    "ge": {
        # This keeps the nerves under the interpreter's limit, with any of `GE_COILS`.
        "max_slew_t_m_s": 75.0,
        "max_gradient_mt_m": 30.0,
        "gradient_raster_us": 4,
        "rf_raster_us": 2,
        "adc_raster_us": 2,
        # 12 µs before a segment, and 105 µs after it.
        "segment_gap_us": 117,
    },
}
# GE plays pulses and samples up to about 160 µs late, to meet the gradients. They must still end in their
# segment, and before a wait whose length changes.
GE_SETTLING_US = 200
# Of a pulse on Siemens, and of a readout that is not split.
MOST_SAMPLES = 8192

_SIEMENS_RASTERS = {"gradient_raster_us": 10, "rf_raster_us": 1, "adc_raster_us": 0.1}
_GE_STEPS = {"gradient_raster_us": 4, "rf_raster_us": 2, "adc_raster_us": 2}
_GE_LEAST = {"rf_dead_time_us": 72, "rf_ringdown_us": 56, "adc_dead_time_us": 40, "segment_gap_us": 17}


class Coil(NamedTuple):
    """A gradient coil in the model of nerve stimulation of IEC 60601-2-33."""

    chronaxie_us: float
    rheobase_t_s: float
    length_m: float


GE_COILS = {
    "xrmw": Coil(360, 20.0, 0.324),
    "xrm": Coil(334, 23.4, 0.333),
    "whole": Coil(370, 23.7, 0.344),
    "zoom": Coil(354, 29.1, 0.309),
    "hrmbuhp": Coil(359, 26.5, 0.370),
    "hrmw": Coil(642.4, 17.9, 0.310),
    # Its source gives both 52.2 and 55.2.
    "magnus": Coil(611, 52.2, 0.324),
}


def require_vendors_rules(values: Record) -> None:
    """Of the attributes of a `Scanner`."""
    vendor = values["vendor"]
    if vendor is not None:
        require_choice("vendor", vendor, PRESETS)
    for name in ("segment_gap_us", "gradient_coil"):
        if values[name] and vendor != "ge":
            raise InputError(f'{name} describes a GE scanner. Leave it out, or give the vendor "ge".')
    if vendor == "ge":
        broken = {name: f"a multiple of {step}" for name, step in _GE_STEPS.items() if values[name] % step}
        broken |= {name: f"at least {least}" for name, least in _GE_LEAST.items() if values[name] < least}
    else:
        broken = {name: f"{own}" for name, own in _SIEMENS_RASTERS.items() if vendor and values[name] != own}
    for name, rule in broken.items():
        raise InputError(
            f"For the vendor {vendor}, {name} must be {rule}, but is {values[name]:g}. Leave it to the "
            "preset, "
            f'as in Scanner.preset("{vendor}").'
        )
