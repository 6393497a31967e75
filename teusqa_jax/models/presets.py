"""The paper's protocols by name."""

import inspect
from typing import Any

from ..errors import require_choice
from .base import SignalModel
from .spin_echo import FSE, GRASE, IPFSE

PRESETS: dict[str, tuple[type[SignalModel], dict[str, Any]]] = {
    "ipfse": (IPFSE, {}),
    # The paper's TR of 2552 ms cannot hold TI 2400 and 32 echoes; this keeps its 44 ms after the train.
    "ipfse-invivo": (IPFSE, {"etl": 32, "tr_ms": 2636}),
    "fse": (FSE, {}),
    "grase": (GRASE, {}),
}


def setting_names(kind: type[SignalModel]) -> list[str]:
    """The arguments of a built-in model, which are also its attributes."""
    return list(inspect.signature(kind.__init__).parameters)[1:]


def preset(sequence: str, **settings: Any) -> SignalModel:
    """One of the paper's protocols: "ipfse", "ipfse-invivo", "fse" or "grase", with any setting changed."""
    require_choice("sequence", sequence, PRESETS)
    kind, defaults = PRESETS[sequence]
    for key in settings:
        require_choice(f"{sequence} setting", key, setting_names(kind))
    return kind(**(defaults | settings))
