"""How the slices of a 2D scan share a TR, and how many concatenations they need.

Slices follow each other at even steps of TR / slots. A slice is busy during its inversion, and from its first
excitation to the end of its last echo. Its neighbours fit if those stretches do not overlap once they are
folded into one step. Slices that do not fit are scanned afterwards, in further concatenations.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int, Real

from ..checks import namespace
from .base import SignalModel
from .fingerprinting import MRF
from .prepared import MP2RAGE, QALAS, LookLocker
from .pulses import PulsedModel, played_by
from .simple import InversionRecovery, SpinEcho
from .spgr import SPGR
from .spin_echo import FSE, GRASE, IPFSE
from .subset import Subset
from .timetables import Kind

MAX_SLICES = 256
# Of the sinc pulses that select a slice, unless the model has its own.
USUAL_TIME_BANDWIDTH = 2
# QALAS is missing, as its T2 preparation selects no slice.
_SHARING = (IPFSE, FSE, GRASE, SpinEcho, InversionRecovery, SPGR, LookLocker, MP2RAGE, MRF)


class Margins(NamedTuple):
    """What pulses and gradients take, in ms. The defaults suffice for the default scanner at 200 Hz a voxel.

    Attributes:
        before_excitation: Until that pulse's centre.
        after_gradient_echo: The rest of its readout, and its spoiler.
        after_spin_echo: Likewise.
        before_inversion: Until that pulse's centre.
        after_inversion: From there to the end of its spoiler.
    """

    before_excitation: float = 1.5
    after_gradient_echo: float = 5.0
    after_spin_echo: float = 8.0
    before_inversion: float = 5.5
    after_inversion: float = 9.0


_USUAL = Margins()


class Interleaving(NamedTuple):
    """For each kind of shot: the passes that the slices are split among, and the steps of a TR."""

    concatenations: Int[np.ndarray, " shots"]
    slots: Int[np.ndarray, " shots"]


def with_slice_profile(model: SignalModel) -> SignalModel:
    """A built-in sequence with pulses that select a slice. Any other stays as it is."""
    played = played_by(model)
    is_hard = isinstance(played, (*_SHARING, QALAS)) and not (played.pulses and played.pulses.shapes)
    return model.with_pulses(time_bandwidth=USUAL_TIME_BANDWIDTH) if is_hard else model


def interleaving(model: SignalModel, slices: int, margins: Margins = _USUAL) -> Interleaving:
    """With the fewest concatenations. A model whose pulses are unknown scans its slices one by one."""
    if isinstance(model, Subset):
        kept = [bool(set(shot.contrasts) & set(model.kept)) for shot in model.model.shots()]
        return Interleaving(*(each[np.array(kept)] for each in interleaving(model.model, slices, margins)))
    if slices == 1 or not isinstance(model, _SHARING):
        return Interleaving(np.full(len(model.shots()), slices), np.ones(len(model.shots()), int))
    xp, slots = namespace(model), np.arange(1, MAX_SLICES + 1)
    # A selective inversion is wider than its slice, so it must not share a TR with a neighbour.
    passes = np.maximum(-(-slices // slots), 1 + model.has_inversion)
    fits = overlap_ms(model, slots[:, None], margins) <= 1e-6
    best = xp.argmin(xp.where(fits, passes[:, None], slices + 1), 0)
    return Interleaving(xp.asarray(passes)[best], best + 1)


def overlap_ms(
    model: SignalModel, slots: Real[ArrayLike, "*n #shots"], margins: Margins = _USUAL
) -> Float[np.ndarray, "*n shots"]:
    """By how much the slices get in each other's way with so many slots. It has gradients."""
    xp = namespace(model, slots)
    slots = xp.broadcast_to(slots, (*np.shape(slots)[:-1], len(model.shots())))
    assert isinstance(model, _SHARING)
    overlaps = []
    for index, (busy, period) in enumerate(_busy(model, margins)):
        step, (start, end) = period / slots[..., index, None, None], busy.T
        # From each stretch's start to the next start of each, which for itself is one step.
        room = xp.where(np.eye(len(start), dtype=bool), step, (start - start[:, None]) % step)
        overlaps.append(xp.sum(xp.maximum((end - start)[:, None] - room, 0), (-2, -1)))
    return xp.where(slots > 1, xp.stack(overlaps, -1), 0)


def _busy(model: PulsedModel, margins: Margins) -> list[tuple[Float[np.ndarray, "n 2"], ArrayLike]]:
    """For each kind of shot, when a slice is busy, and the time after which that repeats."""
    xp, table, found = namespace(model), model._timetable(), []
    after = margins.after_spin_echo if model.has_refocusing else margins.after_gradient_echo
    for shot in table.shots:
        times = xp.asarray(shot.time_ms)
        first = times[np.argmax(shot.kind == Kind.EXCITATION)]
        last = times[-1] + xp.max(xp.add(shot.echo_ms, shot.offset_ms))
        inversion = [[-margins.before_inversion, margins.after_inversion]] * model.has_inversion
        found.append((xp.array([*inversion, [first - margins.before_excitation, last + after]]), shot.tr_ms))
    if not table.takes_turns:
        return found
    starts = xp.cumsum(xp.array([0, *(period for _, period in found)]))
    return [(xp.concatenate([busy + starts[i] for i, (busy, _) in enumerate(found)]), starts[-1])] * len(
        found
    )
