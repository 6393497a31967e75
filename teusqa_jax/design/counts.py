"""What changes a protocol's shapes: counts such as the echoes of a train, and a block's train of angles."""

import copy
import itertools
import operator

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..checks import require_count
from ..errors import InputError
from ..models.base import SignalModel
from ..models.fingerprinting import MAX_PULSES, MRF
from ..models.per_pulse import has_blocks
from ..models.prepared import MAX_LINES
from ..models.spin_echo import MAX_ETL
from .limits import Bounds, counts_of, resampled

# Each one's range. `centre` is the pulse that reads the centre of k-space, which sets the lines' order.
_COUNTS = {"etl": (1, MAX_ETL), "lines": (1, MAX_LINES), "centre": (0, MAX_LINES - 1)}
# So many values of each are tried, besides the start's.
_TRIED = 4
_TRAINS = "flip_train_deg"


def split_bounds(model: SignalModel, bounds: Bounds | None) -> tuple[Bounds, dict[str, tuple[int, int]]]:
    """Those of the real numbers, and those of the counts."""
    bounds = model.default_bounds() if bounds is None else bounds
    if not bounds:
        raise InputError("No setting is free to change. Give bounds, such as {'tr_ms': (500, 5000)}.")
    counts = {}
    for name in bounds:
        if name in counts_of(model):
            pair = np.asarray(bounds[name])
            if pair.shape != (2,) or np.any(pair % 1):
                raise InputError(f"The bounds of {name} must be two whole numbers, but are {bounds[name]}.")
            low, high = counts[name] = int(pair[0]), int(pair[1])
            least, most = (1, MAX_PULSES) if isinstance(model, MRF) else _COUNTS[name]
            require_count(f"The lower bound of {name}", low, least, most)
            require_count(f"The upper bound of {name}", high, low, most)
    return {name: pair for name, pair in bounds.items() if name not in counts}, counts


def with_free_trains(model: SignalModel, bounds: Bounds) -> tuple[SignalModel, Bounds]:
    """If the bounds ask for that, with an angle for each pulse of a block."""
    if _TRAINS not in bounds or not (has_blocks(model) and "lines" in counts_of(model)):
        return model, bounds
    if "flip_deg" in bounds:
        raise InputError(f"flip_deg and {_TRAINS} both free the flip angles. Give one.")
    flips, shape = vars(model)["flip_deg"], (model.contrasts, vars(model)["lines"])
    trains = jnp.broadcast_to(flips if flips.ndim == 2 else flips[..., None], shape)
    renamed = {"flip_deg" if name == _TRAINS else name: pair for name, pair in bounds.items()}
    return eqx.tree_at(operator.attrgetter("flip_deg"), model, trains), renamed


def is_within(model: SignalModel, counts: dict[str, tuple[int, int]]) -> bool:
    return all(low <= getattr(model, name) <= high for name, (low, high) in counts.items())


def counts_at_bounds(model: SignalModel, counts: dict[str, tuple[int, int]]) -> list[str]:
    """As `Limits.reached`."""
    return [
        f"{name} is at its {side} bound"
        for name, (low, high) in counts.items()
        for side, bound in (("lower", low), ("upper", high))
        if low < high and getattr(model, name) == bound
    ]


def variants(model: SignalModel, counts: dict[str, tuple[int, int]]) -> list[SignalModel]:
    """The model with each set of counts that is to be tried. Their timings need not be playable yet."""

    def values(name: str) -> list[int]:
        (low, high), own = counts[name], getattr(model, name)
        spread = (np.linspace if name == "centre" else np.geomspace)(low, high, _TRIED).round().astype(int)
        return list(dict.fromkeys([own] * (low <= own <= high) + spread.tolist()))

    found = (
        _with_counts(model, dict(zip(counts, own, strict=True)))
        for own in itertools.product(*map(values, counts))
    )
    return [one for one in found if getattr(one, "centre", -1) < getattr(one, "lines", 0)]


def _with_counts(model: SignalModel, counts: dict[str, int]) -> SignalModel:
    changed = copy.copy(model)
    for name, count in counts.items():
        object.__setattr__(changed, name, count)
        if name == "lines" and "centre" not in counts:
            object.__setattr__(changed, "centre", vars(model)["centre"] * count // vars(model)["lines"])
        for setting in _settings_along(model, name):
            along = resampled(getattr(model, setting), count)
            changed = eqx.tree_at(operator.attrgetter(setting), changed, along)
    return changed


def _settings_along(model: SignalModel, count: str) -> list[str]:
    """Those that have a value for each of the things that are counted."""
    names = {"etl": ["flip_deg", *["tr_ms"] * isinstance(model, MRF)], "lines": ["flip_deg"]}.get(count, [])
    return [name for name in names if getattr(model, name).ndim == (2 if count == "lines" else 1)]
