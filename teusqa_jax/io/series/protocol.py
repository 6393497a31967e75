"""The sequence that a series' sidecars describe, and the order of its images."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...models.base import SignalModel
from ...models.fingerprinting import MRF
from ...models.registry import NAME_KEYS, Settings, model_class, model_from, setting_names
from ...models.simple import SpinEcho
from ...models.spin_echo import FSE, IPFSE, MAX_ETL
from ...models.subset import Subset
from ...workflows.measured.timings import (
    agree,
    assumed_timings,
    gradient_echo_doubts,
    is_evenly_spaced,
    listed,
)
from .gradient_echo import CONTRAST_ORDER, GRADIENT_ECHOES, gradient_echo_settings, recognised
from .sidecar import Sidecar
from .timing import INSIST, Timing

# The first echo of a fast train comes sooner than this. A later TE is an effective one, and no spacing.
_LONGEST_SPACING_MS = 20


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


def from_sidecars(
    timings: Sequence[Timing], sidecar: Sidecar, given: Settings, echoes: Sequence[int] | None
) -> Protocol:
    """The protocol of images with these timings. `given` options fill its gaps, and must not contradict it.

    Args:
        sidecar: That of any image, for what all share.
    """
    named = model_class(given) if any(key in given for key in NAME_KEYS) else recognised(timings, sidecar)
    slowest_first = CONTRAST_ORDER if named in GRADIENT_ECHOES else ("ti_ms", "te_ms", "tr_ms", "flip_deg")
    # A fingerprinting train comes back to the same angles, so only the files can give its order.
    keys = () if named is MRF else slowest_first
    order = sorted(range(len(timings)), key=lambda image: _sort_key(timings[image], given, keys))
    ordered = [timings[image] for image in order]
    notes: list[str] = []
    if named is not None and named in GRADIENT_ECHOES:
        stated, notes = gradient_echo_settings(named, ordered, sidecar, given)
    elif named in (None, IPFSE, FSE, SpinEcho):
        stated, held, guessed = _spin_echo_settings(ordered, sidecar, given, named)
        notes += [doubt.text for doubt in gradient_echo_doubts(" ".join(sidecar.words("ScanningSequence")))]
        notes += guessed
        if echoes and held and (len(echoes) != len(held) or (len(held) > 1 and list(echoes) != held)):
            raise InputError(
                f"--echoes is {listed(echoes)}, but the sidecars' echo times are those of the echoes "
                f"{listed(held)}. {INSIST}"
            )
        echoes = echoes or held
    else:
        assert named is not None
        stated = _listed_settings(ordered, named)
    require_agreement(stated, given)
    model, assumed = from_options(stated | given, echoes)
    if isinstance(model, Subset) and model.contrasts == model.model.contrasts:
        model = model.model
    if model.contrasts != len(timings):
        raise InputError(
            f"There are {len(timings)} images, but the sequence has {model.contrasts} contrasts. Check the "
            "files and the options."
        )
    return Protocol(model, order, [*notes, *assumed])


def shared_settings(sidecar: Sidecar, given: Settings) -> Settings:
    """What the sidecar of a whole series in one file still tells, though not its volumes' own timings."""
    repetition = sidecar.times_ms("RepetitionTime")
    stated = _refocusing(sidecar) | ({"tr_ms": repetition[0]} if len(repetition) == 1 else {})
    accepted = [] if "model" in given else setting_names(model_class(given))
    return {name: value for name, value in stated.items() if name in accepted}


def require_agreement(stated: Settings, given: Settings) -> None:
    """Refuse an option that says something else than the sidecars."""
    for name in stated.keys() & given.keys() - set(NAME_KEYS):
        if not agree(given[name], stated[name]):
            raise InputError(
                f"The options give {name} = {listed(given[name])}, but the sidecars give "
                f"{listed(stated[name])}. Leave the option out. {INSIST}"
            )


def _sort_key(timing: Timing, given: Settings, names: Sequence[str]) -> tuple[float, ...]:
    """These timings in turn, each rising. Where an option lists one of those, its order is kept."""

    def rank(name: str, value: float) -> float:
        listed_values = np.ravel(given.get(name, []))
        return float(np.argmin(np.abs(listed_values - value))) if len(listed_values) > 1 else value

    values = {name: getattr(timing, name) for name in names}
    return (*(rank(name, value) for name, value in values.items()), *values.values())


def _listed_settings(ordered: Sequence[Timing], kind: type[SignalModel]) -> Settings:
    """For any other model: each timing that it has a setting for, as one value or as one for each image."""
    settings: Settings = {}
    for name in {field.name for field in dataclasses.fields(Timing)} & set(setting_names(kind)):
        values = [getattr(timing, name) for timing in ordered]
        # A built-in model's angle is that of its refocusing pulses.
        if all(values) and not (name == "flip_deg" and hasattr(kind, "esp_ms")):
            settings[name] = values if len(set(values)) > 1 else values[0]
    return settings


def _spin_echo_settings(
    ordered: Sequence[Timing], sidecar: Sidecar, given: Settings, named: type[SignalModel] | None
) -> tuple[Settings, list[int] | None, list[str]]:
    """The settings that the sidecars state, the echoes of each train that the images are, and guesses."""
    trains = [
        [timing for timing in ordered if timing.ti_ms == ti] for ti in dict.fromkeys(t.ti_ms for t in ordered)
    ]
    te = [timing.te_ms for timing in trains[0]]
    _require_a_spin_echo_series(trains)
    if named is not None and (named is IPFSE) != (len(trains) > 1):
        raise InputError(
            f"The sidecars give {len(trains) if trains[0][0].ti_ms else 'no'} TI(s), which does not fit "
            f"{named.__name__}. Leave out --sequence. {INSIST}"
        )
    tr = [train[0].tr_ms for train in trains]
    settings: Settings = {"tr_ms": tr if len(set(tr)) > 1 else tr[0]} if all(tr) else {}
    if len(trains) > 1:
        settings |= {"sequence": "ipfse", "ti_ms": [train[0].ti_ms for train in trains]}
        if len(te) == 1:
            train_settings, guesses = _train_of_one_image(te[0], sidecar, given)
            return settings | train_settings | _refocusing(sidecar), [0], guesses
    elif not settings and "tr_ms" not in given:
        # It only has to be long enough.
        settings["tr_ms"] = max(10_000, te[-1])

    train = (
        None
        if named is SpinEcho
        else _train_with(te, any_start=named is FSE or len(trains) > 1 or "esp_ms" in given)
    )
    if train is None:
        if named is FSE or len(trains) > 1:
            raise InputError(
                f"The sidecars' echo times, {listed(te)} ms, are not those of one echo train. {INSIST}"
            )
        return settings | {"sequence": "spin-echo", "te_ms": te}, None, []
    spacing, echoes = train
    # The train may go on after the last image.
    etl = given["etl"] if isinstance(given.get("etl"), int) and given["etl"] > echoes[-1] else echoes[-1] + 1
    if len(trains) > 1 and "etl" not in given:
        etl = max(etl, round(sidecar.number("EchoTrainLength") or 0))
    return {"sequence": "fse"} | settings | {"etl": etl, "esp_ms": spacing} | _refocusing(sidecar), echoes, []


def _require_a_spin_echo_series(trains: list[list[Timing]]) -> None:
    images = [timing for train in trains for timing in train]
    varying = [
        name
        for name, differs in (
            ("flip angle", len({timing.flip_deg for timing in images}) > 1),
            ("TR", any(len({timing.tr_ms for timing in train}) > 1 for train in trains)),
        )
        if differs
    ]
    if varying:
        raise InputError(
            f"The images differ in their {' and '.join(varying)}, which a spin-echo series does not. Give "
            "only the files of one series, or a model of your own (--model)."
        )
    echo_times = [[timing.te_ms for timing in train] for train in trains]
    is_complete = all(len(te) == len(echo_times[0]) and agree(te, echo_times[0]) for te in echo_times)
    lacks_a_time = any(
        len({bool(getattr(timing, name)) for timing in images}) > 1 for name in ("ti_ms", "te_ms")
    )
    if not is_complete or lacks_a_time:
        raise InputError(
            "The images do not have the same echo times at every TI, or some lack a timing that the others "
            "have. Give only the files of one series, and all of them."
        )


def _train_with(te: Sequence[float], any_start: bool) -> tuple[float, list[int]] | None:
    """The spacing of a train that has these echo times, and which of its echoes they are.

    Args:
        any_start: Accept evenly spaced echoes that start at any time. That changes only the apparent M0.
    """
    numbers = np.round(np.divide(te, np.diff(te).min()))
    if numbers[0] >= 1 and numbers[-1] <= MAX_ETL:
        spacing = round(float(numbers @ te / (numbers @ numbers)), 6)
        # A few scattered TEs are separate spin echoes, even where they are multiples of the first.
        if agree(numbers * spacing, te) and (any_start or len(te) > numbers[-1] / 2):
            return spacing, [int(number) - 1 for number in numbers]
    if any_start and is_evenly_spaced(te):
        return (te[-1] - te[0]) / (len(te) - 1), list(range(len(te)))
    return None


def _train_of_one_image(te_ms: float, sidecar: Sidecar, given: Settings) -> tuple[Settings, list[str]]:
    """Of an inversion-recovery series with one image for each TI. Its train matters for how Mz recovers."""
    length = round(sidecar.number("EchoTrainLength") or 0)
    # Scanners write a length of 1 for trains too, so that cannot contradict an option.
    etl = length if length > 1 else given.get("etl", 1)
    if "esp_ms" in given or not te_ms:
        return {"etl": etl} | ({"esp_ms": te_ms} if etl == 1 and te_ms else {}), []
    if etl == 1 or te_ms <= _LONGEST_SPACING_MS:
        return {"etl": etl, "esp_ms": te_ms}, []
    spacing = round(2 * te_ms / (etl + 1), 3)
    guess = (
        f"The sidecars do not give the echo spacing. It is taken as {spacing:g} ms, which puts TE in the "
        "middle of the train. Give it (--esp-ms)."
    )
    return {"etl": etl, "esp_ms": spacing}, [guess]


def _refocusing(sidecar: Sidecar) -> Settings:
    """Siemens puts the refocusing angle into FlipAngle, where the others put the excitation's."""
    angle = sidecar.number("RefocusFlipAngle") or sidecar.number("RefocusingFlipAngle")
    if not angle and (sidecar.number("FlipAngle") or 0) > 90:
        angle = sidecar.number("FlipAngle")
    return {"flip_deg": angle} if angle else {}
