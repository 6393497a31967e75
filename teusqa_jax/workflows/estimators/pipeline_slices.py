"""`reconstruct` with a pipeline."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ...checks import namespace
from ...errors import InputError
from ...inference.estimator import Reconstruction
from ...inference.pipeline import PIPELINES, SENSE, Pipeline
from ...inference.pipeline_estimate import pipeline_estimate
from ...inference.problem import Problem, bytes_of, over_slices
from ...report import Record
from ...runtime.programs import compiled
from ...sampling.base import Kspace
from .pipeline_jobs import estimated_in_parts
from .subspaces import OnSubspace, voxel_snr
from .tuning import tuned


def as_pipeline(estimator: object) -> Pipeline | None:
    """None if it is another kind of estimator."""
    if isinstance(estimator, str) and estimator in PIPELINES:
        return Pipeline(estimator)
    return estimator if isinstance(estimator, Pipeline) else None


def pipeline_record(pipeline: Pipeline | None) -> Record | None:
    """Its rank and weight, as JSON holds them."""
    if pipeline is None:
        return None
    return {
        "name": pipeline.name,
        "rank": pipeline.rank,
        "weight": float(np.asarray(pipeline.weight)),
    }


def refuse_with_pipeline(name: object, options: dict[str, object]) -> None:
    """For the options of the MAP estimators that are given with another one."""
    if given := [option for option, value in options.items() if value is not None]:
        raise InputError(
            f"{' and '.join(given)} can be given only to the estimators tissue and map, and not to {name}. "
            "Leave that out."
        )


def without_zeros(problem: Problem) -> Problem:
    """A pipeline takes the samples that there are. Its penalty keeps the rest of k-space in check."""
    return problem.replace(sampling=problem.sampling.with_filled(None))


def fit_by_pipeline(
    slices: Sequence[tuple[Problem, Kspace]],
    pipeline: Pipeline,
    limits: tuple[ArrayLike, ArrayLike],
    compress: bool,
) -> Reconstruction:
    """With an axis of slices. The one with most signal sets what is left open. `limits` end each solve."""
    pipeline, on_subspace = tuned(pipeline, *max(slices, key=lambda one: voxel_snr(*one)), compress)
    items = [(on_subspace(problem), kspace) for problem, kspace in slices]
    found = _on_own_basis(estimated_in_parts(items, pipeline, *limits), items[0][0], pipeline)
    return dataclasses.replace(found, pipeline=pipeline)


def _on_own_basis(found: Reconstruction, solved: Problem, pipeline: Pipeline) -> Reconstruction:
    """The solver's basis has the same span as the pipeline's, and is orthonormal under the density."""
    if solved.subspace is None or pipeline.basis is None or found.images is None:
        return found
    xp = namespace(found, solved, pipeline)
    upper = xp.asarray(solved.subspace.basis).conj().T * solved.sampling.density @ pipeline.basis
    return dataclasses.replace(
        found, images=xp.einsum("kl,...lxy->...kxy", xp.linalg.inv(upper), found.images)
    )


def fit_under_transform(
    problem: Problem, kspace: Array, pipeline: Pipeline, limits: tuple[ArrayLike, ArrayLike]
) -> Reconstruction:
    if pipeline.weight is None or (pipeline.basis is None and pipeline.name != SENSE):
        raise InputError(
            "Under a JAX transform, a pipeline cannot choose its settings. Pass the `pipeline` of a plain "
            "call's result, or give its weight and basis."
        )
    return dataclasses.replace(_in_one_program(problem, kspace, pipeline, limits), pipeline=pipeline)


@compiled
def _in_one_program(
    problem: Problem, kspace: Array, pipeline: Pipeline, limits: tuple[np.ndarray, np.ndarray]
) -> Reconstruction:
    solved = OnSubspace(pipeline.basis, None)(problem)

    def of_slice(one: Problem, samples: jax.Array) -> Reconstruction:
        return pipeline_estimate(one, samples, pipeline, *limits)

    return _on_own_basis(over_slices(of_slice, solved, kspace, item_bytes=bytes_of(solved)), solved, pipeline)
