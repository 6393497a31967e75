"""A sequence of blocks as it is read: the lines of each pulse are a contrast of their own."""

import numpy as np
from jaxtyping import Int

from ..errors import InputError
from .base import SignalModel
from .prepared import MP2RAGE, QALAS, LookLocker
from .pulses import played_by
from .subset import Picked, Subset

# Each line has its own pulse's signal; or all lines of a block have that of its pulse `centre`.
PULSES, CENTRE = BLOCKS = "pulses", "centre"


def has_blocks(model: SignalModel) -> bool:
    """Whether it has a signal for each pulse. A user's subclass may not."""
    played = played_by(model)
    return type(played) in (LookLocker, MP2RAGE, QALAS) and played.shots()[0].lines > 1


def per_pulse(
    model: SignalModel, contrast: Int[np.ndarray, " n"], place: Int[np.ndarray, " n"], blocks: str = PULSES
) -> SignalModel:
    """The signals of these places in these contrasts' blocks."""
    if blocks == CENTRE or not has_blocks(model):
        return Picked(model, contrast)
    if isinstance(model, Subset):
        return per_pulse(model.model, np.array(model.kept)[contrast], place)
    assert isinstance(model, LookLocker | MP2RAGE | QALAS)
    if place.max() >= model.lines:
        raise InputError(
            f"A block of {model.lines} pulses cannot read the scan's {place.max() + 1} lines. Give the true "
            "model as many."
        )
    places, index = np.unique(place, return_inverse=True)
    return Picked(model._at_places(places), contrast * len(places) + index)


def blocks_lines(blocks: str | None) -> list[str]:
    """For the heading of a result."""
    texts = {
        PULSES: "Each line has the signal of the pulse that reads it.",
        CENTRE: "All lines of a block are given one pulse's signal, which a scanner's do not have.",
    }
    return [texts[blocks]] if blocks else []
