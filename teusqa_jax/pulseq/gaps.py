"""The least time that pulses and gradients need between a protocol's events, and protocols that leave it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..models.base import SignalModel
from ..models.fingerprinting import MRF
from ..models.prepared import AFTER_T2_PREPARATION_MS, MP2RAGE, QALAS, LookLocker
from ..models.spgr import SPGR
from ..models.spin_echo import FSE, IPFSE
from ..models.timing import spaced_out
from .parts import Parts

SpinEchoes = IPFSE | FSE
Blocks = LookLocker | MP2RAGE | QALAS
Playable = SpinEchoes | Blocks | SPGR | MRF


class Gaps(NamedTuple):
    """In ms, between the centres of pulses and echoes.

    Attributes:
        first_echo: From an excitation to its gradient echo.
        echo_spacing: From echo to echo.
        to_excitation: From the last echo to the next excitation.
        to_inversion: From the last echo to an inversion.
        to_preparation: From the last echo to a T2 preparation.
        after_inversion: From an inversion to the next excitation.
        preparation: The shortest T2 preparation.
    """

    first_echo: ArrayLike
    echo_spacing: ArrayLike
    to_excitation: ArrayLike
    to_inversion: ArrayLike
    to_preparation: ArrayLike
    after_inversion: ArrayLike
    preparation: ArrayLike


def first_echo_us(parts: Parts) -> int:
    """The shortest echo time of a gradient echo."""
    return parts.excitation.trail_us + parts.encode.duration_us + parts.readout.echo_us


def after_echo_us(parts: Parts) -> int:
    """From a last gradient echo to the end of its segment."""
    return parts.readout.duration_us - parts.readout.echo_us + parts.spoil.duration_us + parts.gap_us


def gaps_of(parts: Parts) -> Gaps:
    excitation, refocusing = parts.excitation, parts.refocusing
    spoiler_us = parts.long_spoiler.duration_us + parts.gap_us
    if refocusing is None:
        spacing, after_echo = parts.readout.duration_us + parts.flyback.duration_us, after_echo_us(parts)
    else:
        around_echo = parts.readout.echo_us + parts.crush.duration_us
        first = excitation.trail_us + parts.prephase.duration_us + refocusing.lead_us
        spacing = 2 * max(first, around_echo + max(refocusing.lead_us, refocusing.trail_us))
        after_echo = around_echo + spoiler_us
    quarter = max(
        parts.tipping.trail_us + parts.turning.lead_us, parts.turning.trail_us + parts.tipping.lead_us
    )
    microseconds = (
        first_echo_us(parts),
        spacing,
        *(after_echo + pulse.lead_us for pulse in (excitation, parts.inversion, parts.tipping)),
        parts.inversion.trail_us + spoiler_us + excitation.lead_us,
        4 * quarter,
    )
    return Gaps(*(np.asarray(value / 1000) for value in microseconds))


def stretched(model: SignalModel, gaps: Gaps) -> SignalModel:
    """`model` with each timing made just long enough. It has gradients, so a design can search through it."""
    if isinstance(model, SpinEchoes):
        timings = _of_spin_echoes(model, gaps)
    elif isinstance(model, Blocks):
        timings = _of_blocks(model, gaps)
    elif isinstance(model, SPGR):
        timings = _of_spgr(model, gaps)
    else:
        assert isinstance(model, MRF)
        timings = _of_fingerprinting(model, gaps)
    return eqx.tree_at(lambda same: [getattr(same, name) for name in timings], model, list(timings.values()))


def _of_spin_echoes(model: SpinEchoes, gaps: Gaps) -> dict[str, Array]:
    esp = jnp.maximum(model.esp_ms, gaps.echo_spacing)
    if isinstance(model, FSE):
        return {"esp_ms": esp, "tr_ms": jnp.maximum(model.tr_ms, model.etl * esp + gaps.to_excitation)}
    ti = jnp.maximum(model.ti_ms, gaps.after_inversion)
    busy = ti + model.etl * esp + gaps.to_inversion
    return {
        "esp_ms": esp,
        "ti_ms": ti,
        "tr_ms": jnp.maximum(model.tr_ms, busy if model.tr_ms.ndim else busy.max()),
    }


def _of_spgr(model: SPGR, gaps: Gaps) -> dict[str, Array]:
    te = spaced_out(model.te_ms, gaps.first_echo, gaps.echo_spacing)
    if model.is_even:
        te = te[0] + jnp.maximum(model.te_ms[1] - model.te_ms[0], gaps.echo_spacing) * np.arange(len(te))
    return {"te_ms": te, "tr_ms": jnp.maximum(model.tr_ms, te[-1] + gaps.to_excitation)}


def _of_blocks(model: Blocks, gaps: Gaps) -> dict[str, Array]:
    esp = jnp.maximum(model.esp_ms, jnp.add(gaps.first_echo, gaps.to_excitation))
    ti = spaced_out(model.ti_ms, model.centre * esp + gaps.after_inversion, model.lines * esp)

    def after_block(gap: ArrayLike) -> Array:
        """From its last pulse to the next of another kind. The model itself needs one spacing."""
        return jnp.maximum(esp, jnp.add(gaps.first_echo, gap))

    last_pulse = ti[-1] + (model.lines - 1 - model.centre) * esp
    if not isinstance(model, QALAS):
        return {
            "esp_ms": esp,
            "ti_ms": ti,
            "tr_ms": jnp.maximum(model.tr_ms, last_pulse + after_block(gaps.to_inversion)),
        }
    preparation = jnp.maximum(model.t2_prep_ms, gaps.preparation)
    first_block = AFTER_T2_PREPARATION_MS + (model.lines - 1) * esp + after_block(gaps.to_inversion)
    delay = jnp.maximum(model.delay_ms, first_block)
    tr = jnp.maximum(model.tr_ms, preparation + delay + last_pulse + after_block(gaps.to_preparation))
    return {"esp_ms": esp, "ti_ms": ti, "tr_ms": tr, "t2_prep_ms": preparation, "delay_ms": delay}


def _of_fingerprinting(model: MRF, gaps: Gaps) -> dict[str, Array]:
    tr = jnp.maximum(model.tr_ms, jnp.add(gaps.first_echo, gaps.to_excitation))
    rest = jnp.maximum(model.rest_ms, jnp.add(gaps.first_echo, gaps.to_inversion) - jnp.ravel(tr)[-1])
    return {"tr_ms": tr, "ti_ms": jnp.maximum(model.ti_ms, gaps.after_inversion), "rest_ms": rest}
