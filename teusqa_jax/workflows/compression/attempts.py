"""Choose how far a scan's fits are compressed, from their SNR and their tolerance."""

import math
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from ...checks import shape_text
from ...errors import InputError
from ...inference.compression import ERROR_SHARE, Compression, leaking_share, with_error
from ...inference.estimator import Estimator
from ...inference.problem import Compressed, Problem
from ...inference.tabulation import TissueRange
from ...runtime.devices import one_blas_thread
from ...runtime.executor import stacked
from ...runtime.single_precision import float32_resolves_costs, float32_suffices
from ...sampling.base import Kspace
from ...sampling.lines import sampled_rows
from ...sampling.toeplitz import ToeplitzSampling
from .channels import needed_channels
from .compressor import (
    MAX_TABLE_VALUES,
    Compressor,
    is_slower_than_a_table,
    is_worth_compressing,
    table_sizes,
)

# Sizes are rounded up to a multiple of this, so that similar scans share their compiled code.
_SIZE_STEP = 4
# The finer compression has so many directions more. Each few of them halve what is missed.
_CHECKING_DIRECTIONS = 6
# A second attempt has so many more than the first.
_REFINING_DIRECTIONS = 8
# The sizes aim at this share of the error that is allowed, so that the check seldom fails.
_AIM = 0.5
# With more directions, and with nearly as many as contrasts, the kernel costs more than their FFTs save.
_MAX_RANK, _MAX_SHARE, _ALWAYS_CHEAP = 48, 0.5, 16
# A long train may have more: the kernel costs K², so this factor times the root of its contrasts.
_RANK_OVER_ROOT = 3
# Over its iterations, a fit works out about 70 signals of each voxel. A table may take this many.
SIGNALS_PER_VOXEL = 30
# A kernel in float32 then changes the cost by about 0.2% at most.
_COST_ROUNDING = 0.02


def finer_rank(rank: int, contrasts: int) -> int:
    return min(rank + _CHECKING_DIRECTIONS, contrasts)


class Attempt:
    """One way to solve a scan's slices: compressed to these sizes, or with None as they stand.

    Args:
        prior_range: The tissues that the compression is for.
        compressor: One that exists already. It serves as long as the slices have its sampling.
        small_kernel: Whether the kernel may be kept in float32.
    """

    def __init__(
        self,
        sizes: Compression | None,
        prior_range: TissueRange | None = None,
        compressor: Compressor | None = None,
        small_kernel: bool = False,
    ) -> None:
        self.sizes, self._range, self._compressor = sizes, prior_range, compressor
        self._small_kernel = small_kernel
        self._parts: Compressed | None = None

    def parts_for(self, problem: Problem) -> Compressed | None:
        """They are made once for all slices that have the same sampling."""
        if self.sizes is None:
            return None
        sampling, rank = problem.sampling, self.sizes.rank
        assert isinstance(sampling, ToeplitzSampling) and self._range is not None
        if not (self._compressor and is_same_sampling(self._compressor.sampling, sampling)):
            self._compressor, self._parts = Compressor(problem.model, sampling, self._range), None
        if self._parts is None:
            finer = finer_rank(rank, len(sampling.weights))
            model = self._compressor.compressed_model(finer, self.sizes.table)
            subspace = self._compressor.subspace(
                finer, self._small_kernel, rank if problem.theta is None else None
            )
            self._parts = Compressed(model, subspace, self.sizes)
        return self._parts

    def __call__(self, problem: Problem) -> Problem:
        """The problem that is solved in place of this one."""
        return problem.compressed_as(self.parts_for(problem))

    def in_float32(self, slices: Iterable[tuple[Problem, Kspace]], estimator: Estimator) -> bool:
        """Whether these slices, with their data, are to be solved in float32."""
        has_table = bool(self.sizes and self.sizes.table)
        return float32_suffices(slices, estimator, is_compressed=self.sizes is not None, has_table=has_table)


def is_same_sampling(first: ToeplitzSampling, second: ToeplitzSampling) -> bool:
    if jax.tree.structure(first) != jax.tree.structure(second):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(one is other or np.array_equal(one, other) for one, other in pairs)


def given_attempt(problem: Problem, sizes: Compression) -> Attempt:
    """With sizes that `checked_sizes` gave."""
    return Attempt(sizes, TissueRange.of_prior(problem.model, problem.prior))


def checked_sizes(problem: Problem, sizes: Compression) -> Compression:
    """A user's own, without the error of the result that they may come from."""
    model, contrasts = problem.model, len(problem.sampling.weights)
    if not (isinstance(problem.sampling, ToeplitzSampling) and model.parameters):
        raise InputError(
            "Only a mask or a trajectory, with a model that has tissue parameters, can be compressed. Leave "
            "out the Compression."
        )
    if sizes.rank > contrasts or (sizes.channels or 0) > problem.channels:
        raise InputError(
            f"A compression to rank {sizes.rank} and {sizes.channels or 'all'} channels is larger than the "
            f"scan, which has {contrasts} contrasts and {problem.channels} channels. Lower it."
        )
    if sizes.table and sizes.table ** len(model.parameters) * contrasts > MAX_TABLE_VALUES:
        raise InputError(
            f"A table of {shape_text([sizes.table] * len(model.parameters))} tissues with {contrasts} "
            f"contrasts is past the limit of {MAX_TABLE_VALUES} values. Give fewer nodes, or table=None."
        )
    return with_error(sizes, None)


@one_blas_thread
def attempts_for(
    slices: Sequence[tuple[Problem, Kspace]],
    estimator: Estimator,
    compress: bool,
    fits: int,
    in_float32: bool = False,
) -> list[Attempt]:
    """The ways to solve a scan, the quickest first. The last one takes it as it stands.

    Args:
        slices: Some or all of them, with their data. Coils that are yet to be estimated may be None.
        fits: How many fits of a slice will share the table.
        in_float32: Whether they will be solved so in any case.
    """
    problem, whole = slices[len(slices) // 2][0], Attempt(None)
    rows = [sampled_rows(kspace, one.sampling.weights) for one, kspace in slices] if compress else []
    if not (rows and is_worth_compressing(problem, rows[0].values.shape[1])):
        return [whole]
    sampling, voxels, unknowns = problem.sampling, math.prod(problem.shape), len(problem.model.names)
    assert isinstance(sampling, ToeplitzSampling)
    snr = max(one.norm(float(problem.sigma)) for one in rows) / math.sqrt(voxels)
    tolerance = float(estimator.tolerance)
    in_float32 |= jax.dtypes.canonicalize_dtype(float) == np.float32
    aim = _AIM * ERROR_SHARE * tolerance * math.sqrt(unknowns)
    if in_float32 and sampling.suits_float32 and not float32_resolves_costs(snr, voxels, tolerance):
        return [whole]
    # The cost is about the number of samples.
    eps = np.finfo(np.float32).eps
    small_kernel = bool(eps * snr**2 * voxels < _COST_ROUNDING * rows[0].values.size and 10 * eps * snr < aim)

    priors = [one.prior.pooled() for one, _ in slices if one.prior]
    prior_range = TissueRange.of_prior(problem.model, stacked(priors) if priors else None)
    compressor = Compressor(problem.model, sampling, prior_range)
    share = math.sqrt(leaking_share(sampling, rows[0].values.shape[1], unknowns))
    directions = compressor.directions
    # What is missed of a derivative picks up the noise, which is one SD.
    expected = np.hypot(snr * share * directions.missed_signal, math.sqrt(unknowns) * directions.missed_slope)
    first = _rounded_up(int(np.sum(expected > aim)))
    channels = needed_channels([one.values for one in rows], [one.coils for one, _ in slices])
    contrasts = len(sampling.weights)
    most = max(
        _ALWAYS_CHEAP, min(max(_MAX_RANK, _RANK_OVER_ROOT * math.sqrt(contrasts)), _MAX_SHARE * contrasts)
    )
    ranks = [
        rank
        for rank in (min(first, contrasts), min(first + _REFINING_DIRECTIONS, contrasts))
        if rank <= most and compressor.fits_in_memory(finer_rank(rank, contrasts), small_kernel)
    ]
    if not ranks:
        return [whole]
    # With all contrasts kept, a table of a quick model saves nothing, and could only fail its check.
    has_table = ranks[0] < contrasts or is_slower_than_a_table(problem.model)
    tables = table_sizes(problem.model, SIGNALS_PER_VOXEL * voxels * fits * has_table)
    finer = finer_rank(ranks[0], contrasts)
    errors = ((nodes, compressor.table_error(compressor.compressed_model(finer, nodes))) for nodes in tables)
    nodes = next((nodes for nodes, error in errors if snr * error <= aim), None)
    # A second attempt takes the next table, which is both finer and wider.
    sizes = dict.fromkeys(zip(ranks, (nodes, next(tables, nodes)), strict=False))
    compressed = (Compression(rank, channels, table) for rank, table in sizes)
    return [*(Attempt(one, prior_range, compressor, small_kernel) for one in compressed), whole]


def _rounded_up(size: int) -> int:
    return max(1, math.ceil(size / _SIZE_STEP)) * _SIZE_STEP
