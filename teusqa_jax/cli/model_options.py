"""The options that describe the sequence: a built-in one or the user's own class, and its settings."""

import dataclasses
import functools
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Annotated

import numpy as np
from typer import Option

from ..checks import require_choice
from ..errors import InputError
from ..io.arrays import read_array
from ..io.settings import read_toml
from ..io.text_numbers import names_a_text_file, read_numbers
from ..models.base import SignalModel
from ..models.physics import EFFECTS
from ..models.pulses import possible_parameters, with_parameters
from ..models.registry import NAME_KEYS, PRESETS, SUBSET_KEY, Settings, model_class, model_from, setting_names
from . import parsing

_LISTS = ("ti_ms", "te_ms", "tr_ms", "flip_deg")
_SINGLE = ("etl", "esp_ms", "delta_t_ms", "t1_ms", "interleaved", "time_bandwidth", "physics")


@dataclasses.dataclass
class SequenceOptions:
    sequence: Annotated[str | None, Option(help=f"{', '.join(PRESETS)}. By default ipfse.")] = None
    model: Annotated[
        str | None, Option(metavar="FILE.py:Class", help="Your own model, instead. The file is run.")
    ] = None
    protocol: Annotated[
        Path | None, Option(metavar="FILE", help="Sequence settings as TOML. Options override it.")
    ] = None
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="Any setting: a number, a list such as 1,2,3, or a .txt, .csv or array file.",
        ),
    ] = None
    ti_ms: Annotated[str | None, Option(help="Inversion times, such as 2400,1100,50,400.")] = None
    te_ms: Annotated[str | None, Option(help="Spin echo and SPGR: the echo times, such as 10,30,90.")] = None
    tr_ms: Annotated[str | None, Option(help="Repetition time: one, or one per TI, angle or pulse.")] = None
    etl: Annotated[int | None, Option(help="Echoes or pulses per train.")] = None
    esp_ms: Annotated[float | None, Option(help="Echo spacing, or that of the pulses in a block.")] = None
    flip_deg: Annotated[str | None, Option(help="Flip angles. In a spin echo, the refocusing ones.")] = None
    delta_t_ms: Annotated[float | None, Option(help="GRASE: from the spin echo to a gradient echo.")] = None
    t1_ms: Annotated[float | None, Option(help="FSE and GRASE: the T1 assumed for stimulated echoes.")] = None
    interleaved: Annotated[bool | None, Option(help="IP-FSE: cycle through the TIs.")] = None
    time_bandwidth: Annotated[
        float | None, Option(help="A 2D slice, selected by Hann-windowed sinc pulses of this time–bandwidth.")
    ] = None
    physics: Annotated[
        str | None,
        Option(metavar="EFFECTS", help=f"Put these into the model: any of {', '.join(EFFECTS)}; or all."),
    ] = None
    estimate: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="Also estimate this in each voxel, such as B1, inversion or fat_fraction."
        ),
    ] = None

    @functools.cached_property
    def given(self) -> Settings:
        """What the user stated: the protocol file's settings, overridden by the options."""
        options: Settings = {name: value for name in _SINGLE if (value := getattr(self, name)) is not None}
        for name in _LISTS:
            if (text := getattr(self, name)) is not None:
                option = "--" + name.replace("_", "-")
                values = read_numbers(text) if names_a_text_file(text) else parsing.numbers(text, option)
                options[name] = values if len(values) > 1 else values[0]
        for name, text in parsing.pairs(self.assignments, "--set", "etl=12").items():
            if (name := name.replace("-", "_")) in (*options, *NAME_KEYS):
                raise InputError(f"{name} has an option of its own. Give it there, and only there.")
            options[name] = setting_value(name, text)
        if self.sequence is not None:
            options["sequence"] = self.sequence
        if self.model is not None:
            options["model"] = load_model_class(self.model)
        stored = read_toml(self.protocol) if self.protocol else {}
        if any(key in options for key in NAME_KEYS):
            stored = {name: value for name, value in stored.items() if name not in NAME_KEYS}
        return stored | options

    def with_header(self, header: Settings) -> Settings:
        """`given`, with a raw file's settings where the user states none and the model takes them."""
        names = self.given if any(key in self.given for key in NAME_KEYS) else header
        naming = {key: names[key] for key in NAME_KEYS if key in names}
        accepted = [SUBSET_KEY, *setting_names(model_class(naming))]
        return naming | {name: value for name, value in header.items() if name in accepted} | self.given

    def build(self) -> SignalModel:
        return self.estimating(model_from(self.given))

    @property
    def estimated(self) -> list[str]:
        return [name.strip() for names in self.estimate or () for name in names.split(",")]

    def estimating(self, model: SignalModel) -> SignalModel:
        """`model` with the parameters of --estimate."""
        for name in self.estimated:
            require_choice("parameter", name, possible_parameters(model))
        return with_parameters(model, self.estimated)


def load_module(reference: str, option: str, kind: str) -> tuple[ModuleType, Path, str]:
    """Run the file of FILE.py:name. This is the only place where a user's code is imported."""
    file, _, name = reference.rpartition(":")
    path = Path(file).expanduser()
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"{option} takes FILE.py:{kind}, but got {reference!r}.")
    if not path.is_file():
        raise InputError(f"Cannot open {path}. Check the path given to {option}.")
    spec = importlib.util.spec_from_file_location(f"teusqa_{option[2:]}_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # As when Python runs the file, it can import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(
            f"{where_in(path, error) or path} failed: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.remove(str(path.parent))
    return module, path, name


def load_model_class(reference: str) -> type[SignalModel]:
    """Run FILE.py, and return its class."""
    module, path, name = load_module(reference, "--model", "Class")
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, SignalModel) and value is not SignalModel
    }
    if not classes:
        raise InputError(
            f"{path} defines no subclass of teusqa_jax.SignalModel. Derive your model from that."
        )
    require_choice(f"model in {path}", name, classes)
    return classes[name]


def where_in(path: Path, error: Exception) -> str | None:
    """The last line of the file `path` that the error passed through, if any."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == path.resolve()]
    return f"{path}, line {lines[-1]}," if lines else None


def setting_value(name: str, text: str) -> object:
    """A boolean, a number, a list of numbers, the numbers in a file, or else the text itself."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        numbers = [
            int(part) if part.strip().lstrip("+-").isdigit() else float(part)
            for part in text.removesuffix(",").split(",")
        ]
    except ValueError:
        if names_a_text_file(text):
            return read_numbers(text)
        if not parsing.names_a_file(text):
            return text
        values = np.squeeze(read_array(text))
        if np.iscomplexobj(values) and values.imag.any():
            raise InputError(f"{text} is complex, but the setting {name} must be real.") from None
        return values.real.tolist()
    return numbers if "," in text else numbers[0]
