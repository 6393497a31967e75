"""The scanner that a sequence is designed for."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array

from ..models.base import SignalModel
from ..pulseq.fitting import fitted
from ..pulseq.gaps import Gaps, gaps_of
from ..pulseq.layout import Layout
from ..pulseq.parts import bandwidth_of
from ..pulseq.setup import ScanSetup


class Hardware(NamedTuple):
    """`setup` has the bandwidth of the start, since a design keeps σ."""

    setup: ScanSetup
    layout: Layout

    def nearest(self, model: SignalModel) -> SignalModel:
        """The protocol as it can be played."""
        return fitted(model, self.layout, self.setup, lengthen=True).model

    def gaps(self, model: SignalModel, largest_flips: Array | None) -> Gaps:
        """For the longest pulses that a search may try."""
        if largest_flips is not None:
            model = eqx.tree_at(lambda same: same.flip_deg, model, largest_flips)
        return gaps_of(fitted(model, self.layout, self.setup, lengthen=True).parts)


def hardware_for(
    model: SignalModel, layout: Layout, setup: ScanSetup
) -> tuple[Hardware, SignalModel, tuple[str, ...]]:
    """Also the start as it can be played, and notes on how that differs."""
    start, parts, notes = fitted(model, layout, setup, lengthen=True)
    bandwidth_hz = bandwidth_of(setup, parts.readout.dwell_us)
    return Hardware(dataclasses.replace(setup, bandwidth_hz=bandwidth_hz), layout), start, notes
