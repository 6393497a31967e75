"""A model's signals for many tissues: found on all cores, and kept for the next call."""

import dataclasses
import functools
import hashlib

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...checks import is_traced
from ...models.base import SignalModel
from ...models.linearisation import unit_signals
from ...runtime.executor import gather, run_jobs
from ...runtime.programs import compiled, is_under_transform

_TISSUES_AT_ONCE, _SIMULATED_AT_ONCE = 256, 32
# Enough for one scan's sample of tissues, the grid of its prior, and the nodes and centres of two tables.
_KEPT_SIGNALS = 6


def signals_of(model: SignalModel, tissues: Float[np.ndarray, "A T"]) -> Inexact[np.ndarray, "A Q"]:
    """`unit_signals`. Outside a transform they are found on all cores, by one program for any number."""
    if is_under_transform() or is_traced(model, tissues):
        return _traced_signals(model, tissues)  # type: ignore[return-value]
    return _remembered_signals(ByValue.of(model, np.asarray(tissues, jax.dtypes.canonicalize_dtype(float))))


_traced_signals = compiled(unit_signals)


@dataclasses.dataclass(frozen=True)
class ByValue:
    """Arguments as the key of a cache. They count as equal if their structure and values do."""

    structure: object
    digest: bytes
    arguments: tuple = dataclasses.field(compare=False)

    @classmethod
    def of(cls, *arguments: object) -> "ByValue":
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [np.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]
        kinds = tuple(
            (leaf.shape, leaf.dtype) if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves
        )
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
        return cls((structure, kinds), digest, arguments)


@functools.lru_cache(_KEPT_SIGNALS)
def _remembered_signals(key: ByValue) -> Inexact[np.ndarray, "A Q"]:
    return fresh_signals(*key.arguments)


def fresh_signals(model: SignalModel, tissues: Float[np.ndarray, "A T"]) -> Inexact[np.ndarray, "A Q"]:
    """`signals_of` outside a transform, for tissues that will not come again."""
    size = _SIMULATED_AT_ONCE if model._is_simulated else _TISSUES_AT_ONCE
    count = -(-len(tissues) // size)
    batches = np.resize(tissues, (count, size, tissues.shape[1]))
    results = run_jobs(
        _signals_of_batch, batches, model, count=count, item_bytes=256 * size * model.contrasts
    )
    return np.asarray(gather("Tabulating", results, count)).reshape(-1, model.contrasts)[: len(tissues)]


def _signals_of_batch(tissues: Float[Array, "A T"], model: SignalModel) -> Inexact[Array, "A Q"]:
    return unit_signals(model, tissues)
