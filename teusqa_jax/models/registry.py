"""Models by name: from plain settings to a model, and back.

Settings name a built-in sequence under "sequence", or a user's class under "model". Such a class is known as
soon as Python has run its definition. A name never causes an import, so a file cannot make code run.
"""

import dataclasses
import inspect
from abc import ABCMeta
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..checks import require_choice
from ..errors import InputError
from .base import SignalModel
from .fingerprinting import MRF
from .physics import PHYSICS_SETTINGS
from .played import PlayedSequence
from .prepared import MP2RAGE, QALAS, LookLocker
from .pulses import PULSE_SETTINGS, PulsedModel, physics_of, with_settings
from .simple import Image, InversionRecovery, SpinEcho
from .spgr import SPGR
from .spin_echo import FSE, GRASE, IPFSE
from .subset import Subset

# A model's name and its constructor's arguments, as the plain values that TOML and JSON hold.
Settings = dict[str, Any]

PRESETS: dict[str, tuple[type[SignalModel], Settings]] = {
    "ipfse": (IPFSE, {}),
    # The paper's TR of 2552 ms cannot hold TI 2400 and 32 echoes; this keeps its 44 ms after the train.
    "ipfse-invivo": (IPFSE, {"etl": 32, "tr_ms": 2636}),
    "fse": (FSE, {}),
    "grase": (GRASE, {}),
    "spin-echo": (SpinEcho, {}),
    "inversion-recovery": (InversionRecovery, {}),
    "spgr": (SPGR, {}),
    "look-locker": (LookLocker, {}),
    "mp2rage": (MP2RAGE, {}),
    "mprage": (LookLocker, {"ti_ms": (900,), "flip_deg": 9, "tr_ms": 2300, "esp_ms": 7.1, "lines": 176}),
    "qalas": (QALAS, {}),
    "mrf": (MRF, {}),
    "image": (Image, {}),
}
DEFAULT_SEQUENCE = "ipfse"
# The sequence of a Pulseq file, whose events are one of its settings.
OF_A_FILE = "pulseq"
_NAMED: dict[str, tuple[type[SignalModel], Settings]] = PRESETS | {OF_A_FILE: (PlayedSequence, {})}
NAME_KEYS = ("sequence", "model")
# The contrasts that a `Subset` keeps of the model which the other settings describe.
SUBSET_KEY = "kept_contrasts"
# No scanner plays timings below these, in ms, so they were given in seconds.
_SHORTEST_MS = {"esp_ms": 0.1, "ti_ms": 10, "te_ms": 0.5, "tr_ms": 1, "t2_prep_ms": 1}


def preset(sequence: str, **settings: object) -> SignalModel:
    """A built-in sequence by name, with any of its settings changed.

    Args:
        sequence: "ipfse", "ipfse-invivo", "fse" or "grase", which are the paper's protocols; "spgr",
            "look-locker", "mp2rage", "qalas" or "mrf"; "spin-echo" for separate spin echoes (`te_ms`,
            `tr_ms`); "inversion-recovery" for one gradient echo after each inversion (`ti_ms`, `tr_ms`,
            `flip_deg`); "image" for a single contrast (`tr_ms`); or "mprage", a `LookLocker` with one TI,
            which maps nothing but serves as a `Reference`.
        **settings: Arguments of that sequence's class, such as `etl=12`, or of its `with_pulses`
            and `with_physics`, whose effects are given as `physics`.

    Returns:
        The model.
    """
    kind, defaults = _named(sequence)
    for key in settings:
        require_choice(f"{sequence} setting", key, setting_names(kind))
    arguments, pulses = _apart(kind, settings)
    return with_settings(kind(**(defaults | arguments)), pulses)


def _named(sequence: str) -> tuple[type[SignalModel], Settings]:
    if sequence != OF_A_FILE:
        require_choice("sequence", sequence, PRESETS)
    return _NAMED[sequence]


def _apart(kind: type[SignalModel], settings: Settings) -> tuple[Settings, Settings]:
    """Those for the constructor, and those for `with_settings`."""
    own = {key: value for key, value in settings.items() if key in _argument_names(kind)}
    return own, {key: value for key, value in settings.items() if key not in own}


def setting_names(kind: type[SignalModel]) -> list[str]:
    """The arguments of a model's constructor, and the settings of its pulses and physics."""
    return [*_argument_names(kind), *([*PULSE_SETTINGS, *PHYSICS_SETTINGS] * issubclass(kind, PulsedModel))]


def _argument_names(kind: type[SignalModel]) -> list[str]:
    _, *arguments = inspect.signature(kind.__init__).parameters.values()
    of_the_base = ("pulses", "physics") * issubclass(kind, PulsedModel)
    return [
        argument.name
        for argument in arguments
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        and argument.name not in of_the_base
    ]


def model_class(settings: Settings) -> type[SignalModel]:
    """The class that `settings` name. "model" may also hold the class itself."""
    if all(key in settings for key in NAME_KEYS):
        raise InputError("Both a built-in sequence and a model of your own are named. Give one.")
    if "model" not in settings:
        return _named(str(settings.get("sequence", DEFAULT_SEQUENCE)).lower())[0]
    if isinstance(name := settings["model"], type):
        return name
    # A notebook that runs a definition again leaves the older class behind, so the last one counts.
    matches = [kind for kind in _subclasses(SignalModel) if kind.__name__ == name and not _is_ours(kind)]
    if not matches:
        raise InputError(
            f"The protocol is for the model {name!r}, which is not loaded. Give its file with --model "
            f"FILE.py:{name}, or in Python import the class first."
        )
    return matches[-1]


def model_from(settings: Settings) -> SignalModel:
    """The model that `settings` describe."""
    kind = model_class(settings)
    arguments = {key: value for key, value in settings.items() if key not in (*NAME_KEYS, SUBSET_KEY)}
    if "model" in settings:
        model = _users_model(kind, arguments)
    else:
        model = preset(str(settings.get("sequence", DEFAULT_SEQUENCE)).lower(), **arguments)
        for name, shortest in _SHORTEST_MS.items():
            if np.max(values := np.asarray(getattr(model, name, shortest))) < shortest:
                raise InputError(f"{name} = {values.tolist()} looks like seconds. Give it in milliseconds.")
        if isinstance(model, MRF) and (largest := np.max(np.asarray(model.flip_deg))) <= np.pi:
            raise InputError(
                f"The train's largest angle is {largest:g}, which looks like radians. Give degrees."
            )
    return (
        Subset(model, contrasts=np.ravel(settings[SUBSET_KEY]).tolist()) if SUBSET_KEY in settings else model
    )


def settings_of(model: SignalModel) -> Settings:
    """The settings from which `model_from` makes `model` again."""
    if isinstance(model, Subset):
        inner = settings_of(model.model)
        kept = np.array(inner.get(SUBSET_KEY, range(model.model.contrasts)))[list(model.kept)]
        return inner | {SUBSET_KEY: kept.tolist()}
    kind = type(model)
    sequence = next((name for name, (built_in, _) in _NAMED.items() if built_in is kind), None)
    settings: Settings = {"model": kind.__name__} if sequence is None else {"sequence": sequence}
    for name in _argument_names(kind):
        value = np.asarray(getattr(model, name, ...))
        if value.dtype.kind in "biufU":
            settings[name] = value.tolist()
        elif value.shape or value.item() is not None:
            raise InputError(
                f"The setting {name} of {kind.__name__} cannot be written down. Keep each argument of its "
                "constructor in a field of the same name, as real numbers, text or a boolean."
            )
    if isinstance(model, PulsedModel):
        for stated in (model.pulses.settings() if model.pulses else {}, physics_of(model).settings()):
            settings |= {name: np.asarray(value).tolist() for name, value in stated.items()}
        if "estimate" in settings:
            settings["estimate"] = [parameter.name for parameter in model.pulse_parameters]
    return settings


def settings_text(settings: Settings) -> str:
    """In one line, with long lists cut short."""

    def shown(value: object) -> str:
        if isinstance(value, list):
            return "[" + ", ".join(map(shown, value[:12])) + (", …]" if len(value) > 12 else "]")
        return f"{value:g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{name} = {shown(value)}" for name, value in settings.items() if name != "events")


def _users_model(kind: type[SignalModel], arguments: Settings) -> SignalModel:
    name, accepted = kind.__name__, setting_names(kind)
    if inspect.isabstract(kind):
        raise InputError(
            f"{name} does not define {' and '.join(sorted(kind.__abstractmethods__))}. Add that."
        )
    for key in arguments:
        if not accepted:
            raise InputError(f"{name} has no settings. Leave out {key}.")
        require_choice(f"{name} setting", key, accepted)
    signature = inspect.signature(kind.__init__).parameters
    if missing := [
        key
        for key in _argument_names(kind)
        if signature[key].default is inspect.Parameter.empty and key not in arguments
    ]:
        raise InputError(f"{name} needs a value for {' and '.join(missing)}. Give it as --set {missing[0]}=…")
    fields = {field.name: field for field in dataclasses.fields(kind)}
    arguments, pulses = _apart(kind, arguments)
    model = kind(**{key: _as_field(value, fields.get(key)) for key, value in arguments.items()})
    return with_settings(model, pulses)


def _as_field(value: object, field: dataclasses.Field | None) -> object:
    """Numbers become float arrays, which JAX can differentiate, unless their field is static or a count."""
    if field is None or np.asarray(value).dtype.kind not in "iuf":
        return value
    if field.metadata.get("static") or field.type in (int, "int"):
        return tuple(value) if isinstance(value, list) else value
    return jnp.asarray(np.asarray(value, float))


def _subclasses(kind: ABCMeta) -> Iterator[type[SignalModel]]:
    subclasses: list[type[SignalModel]] = type.__subclasses__(kind)  # type: ignore[arg-type]
    for subclass in subclasses:
        yield subclass
        yield from _subclasses(subclass)


def _is_ours(kind: type[SignalModel]) -> bool:
    return kind.__module__.startswith(f"{__package__}.")
