"""The rows that a comparison has finished, each kept under a digest of all that decides it."""

import copy
import dataclasses
import importlib.metadata
from collections.abc import Callable, MutableMapping

import jax
import numpy as np

from ...errors import InputError
from ...models.layout import TISSUE
from ...report import Record
from ...runtime.checkpoints import full_fingerprint
from ..compression.signals import signals_of
from ..scan.scan import Scan

Rows = MutableMapping[str, Record] | None
# The signals of so many of the scan's own voxels stand for the model's code.
_TELLING_VOXELS = 256


class FinishedRows:
    """A changed input gives other keys, so no row is ever stale. Without a store nothing is digested.

    Attributes:
        reused: How many rows were taken from an earlier run.
    """

    def __init__(self, store: Rows) -> None:
        if not (store is None or isinstance(store, MutableMapping)):
            raise InputError(f"finished must be a dictionary, or be like one, but is {store!r}. Pass {{}}.")
        self._store, self.reused = store, 0
        self._earlier = set(store or ())

    def key(self, *inputs: object) -> str:
        """For scans, earlier keys, and settings whose `repr` says all about them."""
        if self._store is None:
            return ""
        described = (_described(one) if isinstance(one, Scan) else repr(one) for one in inputs)
        return full_fingerprint(importlib.metadata.version("teusqa-jax"), *described)

    def missing(self, keys: list[str]) -> list[int]:
        """The indices of those that `row` will compute, if it is given them all in turn."""
        store = self._store
        return [i for i, key in enumerate(keys) if store is None or not (key in store or key in keys[:i])]

    def row(self, key: str, compute: Callable[[], Record]) -> Record:
        """The one that is kept, or else a new one, which is kept at once."""
        if self._store is None:
            return compute()
        self.reused += key in self._earlier
        if key not in self._store:
            self._store[key] = compute()
        return copy.deepcopy(self._store[key])


def _described(scan: Scan) -> tuple:
    tissues = scan.theta[scan.roi][:, TISSUE]
    some = tissues[np.linspace(0, len(tissues) - 1, _TELLING_VOXELS).astype(int)]
    shots = [dataclasses.astuple(shot) for shot in scan.model.shots()]
    settings = (
        scan.pattern,
        scan.blocks,
        scan.voxel_mm,
        scan.prior.measured,
        scan.roles.reported,
        scan.invalid,
        *[scan.slices] * bool(scan.slices),
    )
    return (
        (scan.model, signals_of(scan.model, some), shots, scan.mask if scan.pattern is None else None),
        (scan.theta, scan.roi, scan.tissue.roi, scan.coils, scan.sigma, scan.prior),
        repr((settings, scan.warnings, scan._compress, jax.dtypes.canonicalize_dtype(float))),
    )
