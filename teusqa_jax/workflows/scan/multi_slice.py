"""A 2D multi-slice scan. The solvers take each slice as a plane whose first axis is the readout."""

from typing import Any

import numpy as np
from jaxtyping import Real

from ...checks import shape_text
from ...errors import InputError
from ...models.base import SignalModel
from ...models.interleaving import interleaving
from ...models.pulses import played_by
from ...report import Record
from ...sampling.encoding import Encoding, own_encoding_refusal


def along_the_readout(lines: object, plane: tuple[int, ...]) -> Real[np.ndarray, "Q readout phase"]:
    """The mask of a slice's plane, from its lines (Q, phase, 1). One that has that shape already stays."""
    if isinstance(lines, Encoding):
        raise own_encoding_refusal("A multi-slice scan")
    mask = np.asarray(lines)
    if mask.shape[1:] == (plane[1], 1):
        return np.repeat(mask.swapaxes(1, 2), plane[0], 1)
    if mask.shape[1:] != plane or np.any(mask != mask[:, :1]):
        raise InputError(
            f"The mask is {shape_text(mask.shape)}, but a multi-slice scan reads whole lines. Give it as "
            f"{shape_text(['Q', plane[1], 1])}."
        )
    return mask


def of_one_slice(mask: Any) -> Any:  # noqa: ANN401
    """The reverse of `along_the_readout`. A trajectory stays as it is."""
    return mask[:, 0, :, None] if isinstance(mask, np.ndarray) else mask


def slices_record(model: SignalModel, slices: int | None) -> Record | None:
    """The "slices", and the "concatenations" of each kind of shot."""
    return (
        {"slices": slices, "concatenations": interleaving(model, slices).concatenations.tolist()}
        if slices
        else None
    )


def slices_lines(model: SignalModel, slices: int | None) -> list[str]:
    """For a heading."""
    if not slices:
        return []
    counts, pulses = interleaving(model, slices).concatenations, getattr(played_by(model), "pulses", None)
    passes = ", ".join(map(str, counts if np.ptp(counts) else counts[:1]))
    text = f"{slices} slice(s) in {passes} concatenation(s)" + ", by kind of shot" * bool(np.ptp(counts))
    if pulses and pulses.time_bandwidth:
        text += f", with sinc pulses of time–bandwidth {pulses.time_bandwidth:g}"
    return [f"{text}. Cross-talk between slices is left out." if slices > 1 else f"{text}."]
