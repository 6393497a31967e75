"""The options that several commands share, and the maps and mismatches that they name."""

import contextlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from ..errors import InputError
from ..io.geometry import Geometry
from ..io.maps import read_maps
from ..models.base import SignalModel
from ..models.pulses import possible_parameters
from ..workflows.scan.mismatch import ONE_NUMBER
from . import parsing
from .model_options import setting_value

GridOption = Annotated[
    str | None,
    Option(
        metavar="24x24|full",
        help="Where to predict. By default 24x24 with a check at full size, or full for a mask that needs "
        "it.",
    ),
]
ToleranceOption = Annotated[
    float, Option(help="Matrix-free method: half the 95% interval of η, as a fraction.")
]
CoilAxisOption = Annotated[
    str | None, Option(metavar="first|second|last", help="Where the channels are, if the shape is ambiguous.")
]
CompressOption = Annotated[
    bool, Option(help="Solve a smaller problem where that saves time and passes its check.")
]
CovarianceOption = Annotated[
    str | None,
    Option(metavar="FILE", help="The channels' noise covariance E[n·nᴴ], C×C; or an ISMRMRD noise scan."),
]
SigmaOption = Annotated[
    float | None, Option(help="The noise SD of the real part, and of the imaginary part.")
]
PriorOption = Annotated[
    Path | None, Option(metavar="FILE", help="TOML with the prior's mean and covariance.")
]
KnownOption = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=FILE|VALUE",
        help="A parameter that is known, and so not estimated. Of a subject, B1=true is its own map.",
    ),
]
KnownSdOption = Annotated[
    list[str] | None,
    Option(metavar="NAME=SD", help="How uncertain a known parameter is in each voxel, such as B1=0.05."),
]
MismatchOption = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUE",
        help="How the truth differs from what the fit assumes: B1=0.8, B1=0.8:1.2, B1=FILE, B1=true, "
        "inversion=0.95, physics=mt (or pulses, spoiling, diffusion, fat, all), time_bandwidth=2 or any "
        "setting. Each is taken on its own.",
    ),
]
ReadoutOption = Annotated[
    list[str] | None,
    Option(
        metavar="SEQUENCE=MS", help="For sequences: a readout's duration. By default the longest that fits."
    ),
]
BlocksOption = Annotated[
    str | None,
    Option(
        metavar="pulses|centre",
        help="By default each line of a block has the signal of the pulse that reads it. centre gives all of "
        "them one.",
    ),
]
EstimatorOption = Annotated[
    str | None,
    Option(
        metavar="tissue|map",
        help="By default tissue, which holds empty voxels and zero-fills k-space beyond the lines. map is "
        "the paper's.",
    ),
]
SmoothnessOption = Annotated[
    str | None,
    Option(
        metavar="auto|WEIGHT",
        help="A spatial prior that keeps edges. Its weight is in mm², or chosen from the data.",
    ),
]


# From a parameter's name and the text of an option to its map.
MapReader = Callable[[str, str], np.ndarray]
OWN_MAP = "true"


def files_on(geometry: Geometry) -> MapReader:
    return lambda name, file: read_maps({name: file}, grid=geometry)[0][name]


def read_known(assignments: list[str] | None, read: MapReader) -> dict[str, float | np.ndarray]:
    """The values and maps of --known."""
    values, files = values_and_files(parsing.pairs(assignments, "--known", "T2=80"))
    return values | {name: read(name, file) for name, file in files.items()}


def read_known_sd(assignments: list[str] | None) -> dict[str, float]:
    pairs = parsing.pairs(assignments, "--known-sd", "B1=0.05")
    return {name: parsing.numbers(text, "--known-sd", 1)[0] for name, text in pairs.items()}


def read_mismatch(
    assignments: list[str] | None, models: Iterable[SignalModel], read: MapReader
) -> dict[str, object]:
    """The cases of --mismatch, for these models. A range stands for four values."""
    mismatch: dict[str, Any] = {}
    names = {name for model in models for name in possible_parameters(model)}
    for assignment in assignments or ():
        ((name, text),) = parsing.pairs([assignment], "--mismatch", "B1=0.8").items()
        name = "B1" if name == "b1" and name not in names else name.replace("-", "_")
        if name == "physics":
            mismatch[name] = [*mismatch.get(name, ()), *text.split(",")]
            continue
        is_parameter = name in names
        if (is_parameter or name in ONE_NUMBER) and not parsing.names_a_file(text) and text != OWN_MAP:
            values = parsing.numbers(text.replace(":", ","), "--mismatch")
            if ":" in text:
                low, high = parsing.numbers(text.replace(":", ","), "--mismatch, as low:high,", 2)
                values = np.round(np.interp([0, 0.25, 0.75, 1], [0, 1], [low, high]), 9).tolist()
            if isinstance(mismatch.setdefault(name, []), list):
                mismatch[name] += values
                continue
        if name in mismatch:
            raise InputError(f"--mismatch gives {name} twice. Only single numbers can be repeated.")
        mismatch[name] = read(name, text) if is_parameter else setting_value(name, text)
    return mismatch


def values_and_files(texts: dict[str, str]) -> tuple[dict[str, float | np.ndarray], dict[str, str]]:
    values: dict[str, float | np.ndarray] = {}
    for name, text in texts.items():
        with contextlib.suppress(ValueError):
            values[name] = float(text)
    return values, {name: text for name, text in texts.items() if name not in values}
