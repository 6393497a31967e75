"""The model of a series, and which of its images belong to the contrasts."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...models.base import SignalModel
from ...models.fingerprinting import MRF
from ...models.registry import NAME_KEYS, Settings, model_class, model_from
from ...models.subset import Subset
from ...workflows.protocol.facts import Echo, Facts, Match
from ...workflows.protocol.inference import infer
from ...workflows.protocol.names import echo_of
from ...workflows.protocol.timings import agree, assumed_timings, listed
from .facts import facts_of
from .images import Image
from .timing import INSIST, Timing


@dataclasses.dataclass(frozen=True)
class Protocol:
    """A sequence with the images that belong to its contrasts.

    Attributes:
        model: What was played, or a `Subset` of it if only some echoes are stored.
        order: The image of each contrast.
    """

    model: SignalModel
    order: list[int]
    notes: list[str]


def from_options(given: Settings, echoes: Sequence[int] | None) -> tuple[SignalModel, list[str]]:
    """The model that the options describe, with a warning for timings that only its preset gave."""
    played = model_from(given)
    # Unless T1 is fitted, TR changes only M0.
    stated = given if "T1" in played.names else given | {"tr_ms": None}
    return (Subset(played, echoes=echoes) if echoes else played), assumed_timings(played, stated)


def from_sidecars(images: Sequence[Image], given: Settings, echoes: Sequence[int] | None) -> Protocol:
    """The protocol of images that all have timings. Options fill its gaps, and must not contradict it."""
    timings = [image.timing or Timing() for image in images]
    is_one_train = "sequence" in given and model_class(given) is MRF
    slowest_first = (
        ("ti_ms", "te_ms", "tr_ms", "flip_deg")
        if "model" in given
        else ("ti_ms", "flip_deg", "tr_ms", "te_ms")
    )
    # A fingerprinting train comes back to the same angles, so only the files can give its order.
    keys = () if is_one_train else slowest_first
    order, notes = sorted(range(len(images)), key=lambda image: _sort_key(timings[image], given, keys)), []

    def facts() -> Facts:
        sidecar, paths = images[order[0]].sidecar, [images[image].path for image in order]
        assert sidecar is not None
        return facts_of([timings[image] for image in order], paths, sidecar, is_one_train)

    def leave_out(unwanted: list[int], kind: str) -> None:
        if unwanted:
            notes.append(
                f"{len(unwanted)} image(s), such as {images[unwanted[0]].path}, are left out: no model has "
                f"{kind}."
            )
        order[:] = [image for image in order if image not in unwanted]
        if len(order) < 2:
            raise InputError(" ".join([*notes, "What is left is no series. Give the other images too."]))

    if "model" not in given:
        leave_out(
            [image for image in order if timings[image].is_saturated], "a pulse for magnetisation transfer"
        )
        if facts().varies("ti_ms") and echo_of(facts()) is Echo.GRADIENT:
            firsts = {timings[image].ti_ms: timings[image].te_ms for image in reversed(order)}
            later = [image for image in order if timings[image].te_ms > firsts[timings[image].ti_ms]]
            leave_out(later, "later gradient echoes at a TI")
    found = infer(facts(), given)
    notes += accepted(found, given)
    held = found.echoes
    if echoes and held and (len(echoes) != len(held) or (len(held) > 1 and list(echoes) != held)):
        raise InputError(
            f"--echoes is {listed(echoes)}, but the sidecars' echo times are those of the echoes "
            f"{listed(held)}. {INSIST}"
        )
    model, assumed = from_options(found.settings | given, echoes or held)
    if isinstance(model, Subset) and model.contrasts == model.model.contrasts:
        model = model.model
    if model.contrasts != len(order):
        raise InputError(
            f"There are {len(order)} images, but the sequence has {model.contrasts} contrasts. Check the "
            "files and the options."
        )
    return Protocol(model, order, [*notes, *assumed])


def accepted(found: Match, given: Settings) -> list[str]:
    """Its doubts as notes. It is refused if one is blocking, or an option says something else."""
    if blocking := next((doubt for doubt in found.doubts if doubt.blocking), None):
        raise InputError(f"{blocking.text} {INSIST}")
    for name in found.settings.keys() & given.keys() - set(NAME_KEYS):
        if not agree(given[name], found.settings[name]):
            raise InputError(
                f"The options give {name} = {listed(given[name])}, but the sidecars give "
                f"{listed(found.settings[name])}. Leave the option out. {INSIST}"
            )
    return [doubt.text for doubt in found.doubts]


def _sort_key(timing: Timing, given: Settings, names: Sequence[str]) -> tuple[float, ...]:
    """These timings in turn, each rising. Where an option lists one of those, its order is kept."""

    def rank(name: str, value: float) -> float:
        listed_values = np.ravel(given.get(name, []))
        return float(np.argmin(np.abs(listed_values - value))) if len(listed_values) > 1 else value

    return tuple(key for name in names for key in (rank(name, getattr(timing, name)), getattr(timing, name)))
