"""Put a scan's slices on a pipeline's subspace, with a table of the signal where that is accurate enough."""

import math

import numpy as np
from jaxtyping import Array, Inexact

from ...checks import is_traced
from ...errors import InputError
from ...inference.pipeline import SENSE, Pipeline
from ...inference.problem import Problem
from ...inference.tabulation import TissueRange
from ...models.base import SignalModel
from ...sampling.base import Kspace
from ...sampling.lines import sampled_rows
from ...sampling.subspace import Subspace
from ...sampling.toeplitz import ToeplitzSampling
from ..compression.attempts import SIGNALS_PER_VOXEL, is_same_sampling
from ..compression.compressor import Compressor, table_for_voxel_fits, table_sizes

# In SDs of a typical voxel's fit.
_TABLE_ERROR = 0.1


def voxel_snr(problem: Problem, kspace: Kspace) -> float:
    """The RMS over the voxels of the norm of their samples, over σ."""
    rows = sampled_rows(kspace, problem.sampling.weights)
    return rows.norm(float(problem.sigma)) / math.sqrt(math.prod(problem.shape))


def check_pipeline(pipeline: Pipeline, problem: Problem) -> None:
    """Refuse one that does not suit this scan."""
    contrasts, unknowns = len(problem.sampling.weights), len(problem.model.parameters)
    if not unknowns:
        raise InputError(f"The model has no parameter but M0 for {pipeline.name} to fit. Use map.")
    if pipeline.name != SENSE and not isinstance(problem.sampling, ToeplitzSampling):
        raise InputError(f"{pipeline.name} takes a mask or a trajectory. For an Encoding, use sense.")
    if pipeline.basis is not None and len(pipeline.basis) != contrasts:
        raise InputError(
            f"The basis has {len(pipeline.basis)} rows, but there are {contrasts} contrasts, or pulses that "
            "read a block's lines. Give it as contrasts × rank."
        )
    if (pipeline.rank or 0) > contrasts:
        raise InputError(f"The rank is {pipeline.rank}, but there are only {contrasts} contrasts. Lower it.")
    if pipeline.basis is not None and not is_traced(pipeline, problem.sampling):
        sampled = np.asarray(pipeline.basis)[np.asarray(problem.sampling.density) > 0]
        if np.linalg.matrix_rank(sampled) < sampled.shape[1]:
            raise InputError("The basis has columns that the others make up. Lower the rank.")


class OnSubspace:
    """Turns a slice's problem into the one that a pipeline solves. Slices with one sampling share the parts.

    Args:
        basis: With None the contrasts stay as they are.
        snr: That of `voxel_snr`. With None there is no table.
    """

    def __init__(self, basis: Inexact[Array | np.ndarray, "Q K"] | None, snr: float | None) -> None:
        self._basis, self._snr = basis, snr
        self._sampling: ToeplitzSampling | None = None
        self._parts: tuple[SignalModel, Subspace | None]

    def __call__(self, problem: Problem) -> Problem:
        sampling = problem.sampling
        if not isinstance(sampling, ToeplitzSampling) or (self._basis is None and self._snr is None):
            return problem
        if self._sampling is None or not is_same_sampling(self._sampling, sampling):
            self._sampling, self._parts = sampling, self._parts_for(problem, sampling)
        return problem.replace(model=self._parts[0], subspace=self._parts[1])

    def _parts_for(self, problem: Problem, sampling: ToeplitzSampling) -> tuple[SignalModel, Subspace | None]:
        model, voxels = problem.model, math.prod(problem.shape)
        compressor = Compressor(
            model, sampling, TissueRange.of_prior(model, problem.prior), basis=self._basis
        )

        def is_accurate(table: SignalModel, scale: float = 1.0) -> bool:
            return (self._snr or 0) * scale * compressor.table_error(table) <= _TABLE_ERROR

        if self._basis is None:
            table = table_for_voxel_fits(model, problem.prior, voxels)
            return table if table and is_accurate(table, math.sqrt(sampling.density.max())) else model, None
        rank, sizes = self._basis.shape[1], table_sizes(model, SIGNALS_PER_VOXEL * voxels)
        tables = (compressor.compressed_model(rank, nodes) for nodes in sizes if self._snr is not None)
        chosen = next(filter(is_accurate, tables), None) or compressor.compressed_model(rank, None)
        return chosen, compressor.subspace(rank, False)
