"""The notation of --estimator: a name with any settings, a Python function, or a program."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..checks import require_choice
from ..errors import InputError
from ..inference.pipeline import PIPELINES, Pipeline
from ..io.programs import program_estimator
from ..workflows.validation.estimator_comparison import BUILT_IN
from ..workflows.validation.runners import AnyEstimator
from . import parsing
from .model_options import load_module

ESTIMATOR_HELP = (
    "subspace, llr and sense make images first; llr:rank=4:weight=0.1 fixes what is otherwise chosen from "
    "the data."
)
OWN_HELP = "Yours is FILE.py:function, or a program that reads and writes cfl files."
AnyEstimatorOption = Annotated[
    str | None,
    Option(metavar="NAME", help=f"By default tissue. map is the paper's. {ESTIMATOR_HELP} {OWN_HELP}"),
]


def read_estimator(text: str) -> AnyEstimator:
    name, *settings = (part.strip() for part in text.split(":"))
    if name in BUILT_IN:
        return _with_settings(name, settings) if settings else name
    if ".py:" in text:
        module, path, function = load_module(text, "--estimator", "function")
        own = [key for key, value in vars(module).items() if callable(value) and not key.startswith("__")]
        require_choice(f"function in {path}", function, own)
        return vars(module)[function]
    if text.endswith(".py"):
        raise InputError(f"--estimator takes {text}:function. Add the function's name.")
    if text.isalnum() and not Path(text).is_file():
        require_choice("estimator", text, BUILT_IN)
    return program_estimator(text)


def read_estimators(text: str) -> dict[str, AnyEstimator]:
    """By their labels as typed."""
    labels = [label.strip() for label in text.split(",")]
    if len(set(labels)) < len(labels):
        raise InputError("--estimator lists an estimator twice. Give each once.")
    return {label: read_estimator(label) for label in labels}


def _with_settings(name: str, settings: list[str]) -> Pipeline:
    if name not in PIPELINES:
        raise InputError(
            f"Only {', '.join(PIPELINES)} take settings. For the spatial prior, give --smoothness."
        )
    given = parsing.pairs(settings, f"A setting of {name}", "rank=4")
    for setting in given:
        require_choice(f"setting of {name}", setting, ("rank", "weight"))
    if not given.get("rank", "1").isdecimal():
        raise InputError(f"The rank of {name} takes a whole number, but got {given['rank']!r}.")
    weight = parsing.numbers(given["weight"], f"The weight of {name}", 1)[0] if "weight" in given else None
    return Pipeline(name, int(given["rank"]) if "rank" in given else None, weight)
