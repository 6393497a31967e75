"""Libraries that only some users need."""

import importlib
import warnings
from types import ModuleType

from ..errors import InputError


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """The module `name`, which `extra` installs. `purpose` starts the message if it is missing."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f'{purpose} needs {name}. Install it with: pip install ".[{extra}]" in the clone, or '
            f"pip install {name}"
        ) from error


def pypulseq() -> ModuleType:
    return optional_module("pypulseq", "pulseq", "A Pulseq file")
