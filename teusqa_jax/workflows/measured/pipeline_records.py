"""A pipeline's maps and SDs for the slices of raw data, in place of those of the MAP fit.

That fit still comes first. It finds σ and the empty voxels, and its residual judges the model and the coils.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...inference.estimator import TOLERANCE, Reconstruction
from ...inference.pipeline import Pipeline
from ...inference.pipeline_estimate import pipeline_estimate, scatter_of
from ...inference.problem import Problem, bytes_of
from ...models.base import SignalModel
from ...models.layout import TISSUE, Roles
from ...report import Record
from ...runtime.executor import run_jobs
from ...runtime.programs import compiled
from ...sampling.subspace import Subspace
from ..estimators.pipeline_slices import without_zeros
from ..estimators.subspaces import check_pipeline, voxel_snr
from ..estimators.tuning import tuned
from ..prediction.region_means import region_sums
from .slice_fit import SliceData, SliceMethod, prepared_slice

# With the patch that a voxel's variance is averaged over, these give an SD to 7%. A region's mean has no such
# help, and its draws give its SD to 12%.
_DRAWS, _DRAWS_FOR_REGIONS = 4, 32


class _Item(NamedTuple):
    data: SliceData
    model: SignalModel
    subspace: Subspace | None
    held: Bool[np.ndarray, "N1 N2"]


class PipelineRecords:
    """What the pipeline leaves open is chosen from the one of `candidates` with most signal."""

    def __init__(
        self,
        pipeline: Pipeline,
        candidates: Iterable[SliceData],
        method: SliceMethod,
        max_iterations: int,
        compress: bool,
    ) -> None:
        data = max(candidates, key=lambda one: voxel_snr(one.problem, one.lines))
        check_pipeline(pipeline, data.problem)
        coils, prior, kspace = jax.device_get(compiled(prepared_slice)(data, method))
        problem = without_zeros(data.problem.replace(coils=coils, prior=prior))
        self.pipeline, self._on_subspace = tuned(pipeline, problem, kspace, compress)
        self._method, self._rounds = method, np.asarray(max_iterations)
        self._bytes = bytes_of(self._on_subspace(problem))

    def __call__(
        self,
        records: Iterable[tuple[int, Record]],
        data_of: Callable[[int], SliceData],
        roles: Roles,
        count: int,
    ) -> Iterator[tuple[int, Record]]:
        def item(index: int, record: Record) -> _Item:
            data = data_of(index)
            solved = self._on_subspace(without_zeros(data.problem))
            return _Item(data, solved.model, solved.subspace, np.asarray(record["held"]))

        for_items, for_results = itertools.tee(records)
        items = itertools.starmap(item, for_items)
        results = run_jobs(
            _solve, items, self.pipeline, self._method, self._rounds, count=count, item_bytes=self._bytes
        )
        for (index, record), (found, scatter, draws) in zip(for_results, results, strict=True):
            held, is_failed = np.asarray(record["held"]), np.isnan(record["theta"]).any()
            theta, variance = np.array(found.theta), np.array(scatter)
            for own, name in ((theta, "theta"), (variance, "variance")):
                own[held, TISSUE] = np.asarray(record[name])[held, TISSUE]
            new = {
                "theta": theta,
                "variance": variance,
                "converged": found.converged,
                "iterations": found.iterations,
            }
            if self._method.regions:
                region = np.where(held, -1, data_of(index).region)  # type: ignore[arg-type]
                slopes = roles.sd_maps(theta, np.ones_like(theta))
                changes = (
                    np.stack([slopes[p.name] * one[..., i] for i, p in roles.reported], -1)
                    for one in np.asarray(draws)
                )
                sums = [region_sums(change, region, self._method.regions) for change in changes]
                new["region_variance"] = np.mean(np.square(sums), 0)
            yield index, record | ({} if is_failed else new) | {"estimator": self.pipeline.name}


def _solve(
    item: _Item, pipeline: Pipeline, method: SliceMethod, rounds: Array
) -> tuple[Reconstruction, Float[Array, "N1 N2 P"], Float[Array, "draws N1 N2 P"]]:
    coils, prior, kspace = prepared_slice(item.data, method)
    problem: Problem = without_zeros(item.data.problem)
    problem = problem.replace(model=item.model, subspace=item.subspace, coils=coils, prior=prior)
    found = pipeline_estimate(problem, kspace, pipeline, TOLERANCE, rounds)
    assert found.images is not None
    draws = _DRAWS_FOR_REGIONS if method.regions else _DRAWS
    return found, *scatter_of(
        problem.replace(theta=found.theta), pipeline, found.images, kspace, jnp.logical_not(item.held), draws
    )
