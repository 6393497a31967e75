"""Make a problem smaller, once for a scan: a table of its signal, and its sampling's kernel on a subspace."""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...checks import namespace
from ...inference.dictionary import signal_power
from ...inference.prior import Prior
from ...inference.problem import Problem
from ...inference.tabulation import SampledCurves, TemporalDirections, TissueRange, tabulate
from ...linalg.operations import operations
from ...models.base import SignalModel
from ...models.compressed import CompressedModel, ProjectedModel, SignalTable
from ...models.linearisation import unit_signals
from ...runtime.devices import one_blas_thread
from ...runtime.programs import compiled
from ...sampling.subspace import Subspace
from ...sampling.toeplitz import ToeplitzSampling
from .signals import ByValue, signals_of

# Nodes along each parameter. Few sizes, so that tables share their compiled code.
_NODES = (48, 96, 192)
# The signals at a table's nodes take at most 130 MB.
MAX_TABLE_VALUES = 2**24
_MAX_KERNEL_BYTES = 2**30
# A slice with fewer values of k-space takes less time to solve than its compression takes to compile.
_WORTHWHILE_VALUES = 500_000
# A voxel's fit works out 10 to 40 signals, and a table may take this many. It has to be so many times as fast
# as the model, and there must be enough voxels to repay its compiling.
_SIGNALS_OF_A_VOXEL_FIT, _CLEARLY_SLOWER, _FEW_VOXELS = 10, 3, 1024
# Tracing a model to count its arithmetic can take as long as a fit.
_KEPT_MODELS = 8


def is_worth_compressing(problem: Problem, channels: int) -> bool:
    sampling = problem.sampling
    is_large = len(sampling.weights) * channels * np.prod(sampling.shape) >= _WORTHWHILE_VALUES
    return bool(is_large and problem.model.parameters and isinstance(sampling, ToeplitzSampling))


def table_sizes(model: SignalModel, evaluations: float, is_narrow: bool = False) -> Iterator[int]:
    """The numbers of nodes, rising, with which a table takes at most so many signals to make and test.

    Args:
        is_narrow: Whether it spans only a subject's own tissues. Three parameters can then have one too.
    """
    for nodes in (_NODES[0] // 2,) * (is_narrow and len(model.parameters) > 2) + _NODES:
        tissues = nodes ** len(model.parameters)
        if 2 * tissues <= evaluations and tissues * model.contrasts <= MAX_TABLE_VALUES:
            yield nodes


def is_slower_than_a_table(model: SignalModel) -> bool:
    """Whether a signal clearly takes more arithmetic than a table of all contrasts would."""
    return _is_slower_than_a_table(ByValue.of(model))


@functools.lru_cache(_KEPT_MODELS)
def _is_slower_than_a_table(key: ByValue) -> bool:
    (model,) = key.arguments
    count = len(model.parameters)
    one, two = (
        operations(functools.partial(unit_signals, model), jax.ShapeDtypeStruct((size, count), float))
        for size in (2, 3)
    )
    return two - one >= _CLEARLY_SLOWER * 3 * 4**count * model.contrasts


def table_for_voxel_fits(model: SignalModel, prior: Prior | None, voxels: int) -> SignalTable | None:
    """A table of all contrasts, if that makes the fits of so many voxels clearly faster."""
    nodes = next(table_sizes(model, _SIGNALS_OF_A_VOXEL_FIT * voxels), None) if model.parameters else None
    if nodes is None or voxels < _FEW_VOXELS or not is_slower_than_a_table(model):
        return None
    own = functools.partial(signals_of, model)
    with one_blas_thread:
        tissues, power = TissueRange.of_prior(model, prior), signal_power(model, own)
        return tabulate(model, own, tissues, np.eye(model.contrasts), nodes, power)


class Compressor:
    """The temporal directions of a model under one sampling, from which compressed problems are made.

    It works under a transform too. Outside one, the model's signals are kept for later calls.

    Args:
        weight_of_slopes: That of the derivatives beside the signals, for the directions. In a fit, an error
            of a signal is multiplied by the SNR, and one of a derivative is not.
        basis: Curves over the contrasts, (Q, K), whose span takes the place of the model's own directions.
    """

    def __init__(
        self,
        model: SignalModel,
        sampling: ToeplitzSampling,
        tissues: TissueRange,
        weight_of_slopes: float = 0.1,
        basis: Inexact[Array | np.ndarray, "Q K"] | None = None,
    ) -> None:
        self.model, self.sampling, self.tissues = model, sampling, tissues
        self._scale = namespace(sampling).sqrt(sampling.filled_density)
        with one_blas_thread:
            self.curves = SampledCurves.of(self._signals_of, tissues)
            self.directions = TemporalDirections.of(self.curves, tissues.spread, weight_of_slopes)
        if basis is not None:
            xp = namespace(basis, self._scale)
            vectors, upper = xp.linalg.qr(self._scale[:, None] * basis)
            # An orthonormal basis keeps its signs.
            signs = xp.where(upper.diagonal().real < 0, -1, 1)
            self.directions = self.directions._replace(vectors=vectors * signs)
        self._models: dict[tuple[int, int | None], CompressedModel] = {}

    def fits_in_memory(self, rank: int, in_float32: bool) -> bool:
        """Whether the kernel for so many directions does."""
        bytes_each = self.directions.vectors.itemsize // (2 if in_float32 else 1)
        return rank**2 * self.sampling.frequencies * bytes_each <= _MAX_KERNEL_BYTES

    def curves_at(self, tissues: Float[np.ndarray, "A T"]) -> SampledCurves:
        return SampledCurves.of(self._signals_of, self.tissues._replace(sample=tissues))

    def compressed_model(self, rank: int, nodes: int | None) -> CompressedModel:
        """With a table of so many nodes along each parameter, or with None without one."""
        if (rank, nodes) not in self._models:
            vectors = self.directions.vectors[:, :rank]
            power = signal_power(self.model, functools.partial(signals_of, self.model))
            with one_blas_thread:
                self._models[rank, nodes] = (
                    ProjectedModel(power, self.model, vectors, self._scale)
                    if nodes is None
                    else tabulate(self.model, self._signals_of, self.tissues, vectors, nodes, power)
                )
        return self._models[rank, nodes]

    def table_error(self, table: SignalModel) -> float:
        """That of its interpolation, for likely tissues and as an RMS share of their scaled signal."""
        assert isinstance(table, SignalTable)
        cells, count = (self.tissues.sample - table.low) / table.step, len(table.errors)
        cells = np.where(table.is_periodic, cells % count, cells).astype(int).clip(0, count - 1)
        errors = np.asarray(table.errors)[*cells.T, 0]
        return float(np.linalg.norm(errors) / (np.linalg.norm(self.curves.signals) or 1))

    def basis(self, rank: int) -> Inexact[np.ndarray, "Q K"]:
        """The first directions, as `Subspace` has them."""
        xp, scale = namespace(self._scale, self.directions), self._scale[:, None]
        return self.directions.vectors[:, :rank] / xp.where(scale > 0, scale, np.inf)

    def subspace(self, rank: int, in_float32: bool, rough_rank: int | None = None) -> Subspace:
        """With `rough_rank` directions for the density-compensated sampling too, if there is one."""
        basis = self.basis(rank)
        subspace = _subspace(self.sampling, basis, in_float32)
        if not (rough_rank and self.sampling.is_uneven):
            return subspace
        return dataclasses.replace(
            subspace, compensated=_compensated(self.sampling, basis[:, :rough_rank], in_float32)
        )

    def _signals_of(self, tissues: Float[np.ndarray, "A T"]) -> Inexact[np.ndarray, "A Q"]:
        return signals_of(self.model, tissues) * self._scale


_subspace = compiled(Subspace.of)


@compiled
def _compensated(sampling: ToeplitzSampling, basis: Inexact[Array, "Q K"], in_float32: bool) -> Subspace:
    return Subspace.of(sampling.density_compensated() or sampling, basis, in_float32)
