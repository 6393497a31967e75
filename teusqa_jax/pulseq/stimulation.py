"""The stimulation of peripheral nerves that a scan's gradients are predicted to cause."""

import functools
import importlib
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from ..files.extras import pypulseq
from .events import Block
from .hardware_file import GradientSystem, SafeAxis
from .setup import Scanner
from .stretches import RUN, edges_of, gradients_at
from .vendors import GE_COILS, Coil

# The normal mode of IEC 60601-2-33. GE's interpreter refuses more.
_LIMIT = 0.8
# How far back the gradients count: in time constants of the SAFE model, and in chronaxies.
_TAUS, _CHRONAXIES = 5, 20

# From the slew rates in T/m/s and their step in µs, to each axis's share of the threshold.
Response = Callable[[Float[np.ndarray, "3 n"], int], Float[np.ndarray, "3 n"]]


def peak_stimulation(
    blocks: list[Block], hardest: Int[np.ndarray, " m"], scanner: Scanner, hardware: GradientSystem | None
) -> tuple[float, str]:
    """As a share of the threshold, by the model that gives the most; and that model in words."""
    models: dict[str, Response] = {}
    memory_us = 0.0
    if hardware or not scanner.gradient_coil:
        name, axes, *_ = hardware or _example()
        models[f"the SAFE model of {name}"] = functools.partial(_safe, axes)
        memory_us = 1000 * _TAUS * max(max(axis.taus_ms) for axis in axes)
    coils = [scanner.gradient_coil] if scanner.gradient_coil else list(GE_COILS) * (scanner.vendor == "ge")
    for name in coils:
        models[f"the IEC model of GE's coil {name}"] = functools.partial(_iec, GE_COILS[name])
        memory_us = max(memory_us, _CHRONAXIES * GE_COILS[name].chronaxie_us)

    step_us, peaks = int(scanner.gradient_raster_us), dict.fromkeys(models, 0.0)
    edges_us = edges_of(blocks)
    for last in hardest.tolist():
        counts_from_us, end_us = edges_us[max(last + 1 - RUN, 0)], edges_us[last + 1] + step_us
        # A run may begin with a long wait.
        counts_from_us = max(counts_from_us, edges_us[last] - memory_us)
        first = max(np.searchsorted(edges_us, counts_from_us - memory_us, side="right") - 1, 0)
        start_us = max(edges_us[first], (counts_from_us - 2 * memory_us) // step_us * step_us)
        times_us = np.arange(start_us, end_us, step_us) + step_us / 2
        gradients = gradients_at(blocks[first : last + 2], times_us - edges_us[first])
        slews = 1e6 * np.diff(gradients, prepend=gradients[:, :1]) / step_us
        for name, response in models.items():
            together = np.linalg.norm(response(slews, step_us), axis=0)
            peaks[name] = max(peaks[name], float(together[times_us > counts_from_us].max()))
    worst = max(peaks, key=peaks.__getitem__)
    return peaks[worst], worst


def stimulation_notes(share: float, model: str, scanner: Scanner, is_spiral: bool) -> list[str]:
    if share <= _LIMIT:
        return []
    # A slower ramp is also a longer one, so the stimulation falls only with about the root of the slew rate.
    slew = math.floor(scanner.max_slew_t_m_s * (0.98 * _LIMIT / share) ** 2)
    own = (
        ""
        if scanner.hardware_file or scanner.gradient_coil
        else ", or give your own hardware_file or gradient_coil"
    )
    return [
        f"The predicted nerve stimulation is {share:.0%} of the threshold, by {model}. Scanners allow "
        f"{_LIMIT:.0%} in their normal mode. Lower max_slew_t_m_s{' of scanner and spiral' * is_spiral} to "
        f"about {slew}{own}."
    ]


@functools.cache
def _example() -> GradientSystem:
    own = importlib.import_module(f"{pypulseq().__name__}.utils.safe_pns_prediction").safe_example_hw()
    axes = (
        SafeAxis((one.tau1, one.tau2, one.tau3), (one.a1, one.a2, one.a3), one.stim_limit / one.g_scale)
        for one in (own.x, own.y, own.z)
    )
    return GradientSystem("PyPulseq's example hardware", tuple(axes))


def _safe(
    axes: tuple[SafeAxis, ...], slews: Float[np.ndarray, "3 n"], step_us: int
) -> Float[np.ndarray, "3 n"]:
    """PyPulseq's model, with its filters as recursions. The second filter takes the size of the slew rate."""
    from scipy.signal import lfilter

    shares = np.zeros_like(slews)
    for share, slew, axis in zip(shares, slews, axes, strict=True):
        for tau_ms, weight, given in zip(axis.taus_ms, axis.weights, (slew, np.abs(slew), slew), strict=True):
            gain = step_us / (1000 * tau_ms + step_us)
            share += weight * np.abs(lfilter([gain], [1, gain - 1], given)) / axis.limit_t_m_s
    return shares


def _iec(coil: Coil, slews: Float[np.ndarray, "3 n"], step_us: int) -> Float[np.ndarray, "3 n"]:
    """A nerve's response to an impulse falls as c / (c + t)², for the chronaxie c."""
    from scipy.signal import fftconvolve

    later_us = np.arange(step_us, _CHRONAXIES * coil.chronaxie_us, step_us)
    impulse = step_us * coil.chronaxie_us / (coil.chronaxie_us + later_us) ** 2
    return fftconvolve(slews, impulse[None], axes=1)[:, : slews.shape[1]] * coil.length_m / coil.rheobase_t_s
