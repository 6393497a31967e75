"""`pipeline_estimate` in small jobs, so that even one slice keeps all cores busy.

SENSE takes the contrasts of a mask in groups, and every pipeline fits its voxels in groups. The groups do not
depend on the machine, and so neither do the results.
"""

import dataclasses
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...inference.estimator import Reconstruction
from ...inference.pipeline import Pipeline
from ...inference.pipeline_estimate import SliceImages, Trust, fitted_maps, pipeline_images
from ...inference.prior import Prior
from ...inference.problem import Problem, bytes_of
from ...models.base import SignalModel
from ...runtime.executor import gather, host_array, run_jobs
from ...sampling.base import Kspace
from ...sampling.cartesian import Cartesian
from .tuning import with_prior

# A job takes about so many values of images, or so many voxels. Smaller ones are mostly overhead.
_IMAGE_VALUES, _VOXELS = 200_000, 2048

_Voxels = tuple[SignalModel, Complex[Array, "K V"], Trust, Prior, Prior]


def estimated_in_parts(
    slices: Sequence[tuple[Problem, Kspace]], pipeline: Pipeline, tolerance: ArrayLike, rounds: ArrayLike
) -> Reconstruction:
    """With an axis of slices."""
    parts, problem = [_contrast_groups(*one) for one in slices], slices[0][0]
    count, voxels = len(slices) * len(parts[0]), math.prod(problem.shape)
    limits, groups = (tolerance, rounds), _group_count(voxels)
    solved = run_jobs(
        _images_of_part,
        itertools.chain(*parts),
        pipeline,
        *limits,
        count=count,
        item_bytes=bytes_of(parts[0][0][0]),
    )
    rank = len((problem.subspace or problem.sampling).density)
    images = host_array((len(slices), rank, *problem.shape), jax.dtypes.canonicalize_dtype(complex))
    found: list[SliceImages] = []

    def voxel_groups() -> Iterator[_Voxels]:
        """A slice's are handed out as soon as its images are there."""
        for one, own in zip(slices, images, strict=True):
            found.append(_joined(itertools.islice(solved, len(parts[0])), own))
            yield from _voxel_groups(with_prior(*one), found[-1])

    fits = run_jobs(
        _maps_of_voxels,
        voxel_groups(),
        tolerance,
        count=groups * len(slices),
        item_bytes=bytes_of(problem) / groups,
    )

    def result(index: int) -> Reconstruction:
        theta = np.concatenate(list(itertools.islice(fits, groups)))[:voxels]
        return dataclasses.replace(found[index].with_maps(theta, tolerance), images=None)  # type: ignore[arg-type]

    results = gather("Reconstructing", map(result, range(len(slices))), len(slices))
    return dataclasses.replace(results, images=images)  # type: ignore[arg-type]


def _contrast_groups(problem: Problem, kspace: Kspace) -> list[tuple[Problem, Kspace]]:
    # The images need no model and no prior, which would only have them compiled anew.
    bare, weights = problem.replace(model=None, prior=None), problem.sampling.weights
    if problem.subspace is not None or not isinstance(problem.sampling, Cartesian):
        return [(bare, kspace)]
    # Groups of one size share their compiled code.
    divisors = (size for size in range(1, len(weights) + 1) if len(weights) % size == 0)
    size = min(divisors, key=lambda size: abs(math.log(size * math.prod(problem.shape) / _IMAGE_VALUES)))

    def part(rows: slice) -> tuple[Problem, Kspace]:
        sampling = dataclasses.replace(problem.sampling, weights=weights[rows])
        return bare.replace(sampling=sampling), jax.tree.map(lambda leaf: leaf[rows], kspace)

    return [part(slice(first, first + size)) for first in range(0, len(weights), size)]


def _joined(parts: Iterable[SliceImages], images: Complex[np.ndarray, "K *shape"]) -> SliceImages:
    """With their images in this array, where each part goes while the next ones are solved."""
    others = []
    for number, (own, *rest) in enumerate(parts):
        images[number * len(own) : (number + 1) * len(own)] = own
        others.append(rest)
    trusts, distance, rounds, cost = zip(*others, strict=True)
    trust = jax.tree.map(lambda *each: np.concatenate(each), *trusts)
    rms = np.sqrt(np.mean(np.square(distance)))
    return SliceImages(images, trust, rms, np.max(rounds), np.sum(cost))  # type: ignore[arg-type]


def _group_count(voxels: int) -> int:
    return max(1, voxels // _VOXELS)


def _voxel_groups(problem: Problem, found: SliceImages) -> Iterator[_Voxels]:
    """All of one size: the last voxel fills up the last group."""
    assert problem.prior is not None
    images, pooled = found.images.reshape(len(found.images), -1), problem.prior.pooled()
    voxels, axes = images.shape[1], len(problem.shape)
    prior = problem.prior.select(lambda maps: maps.reshape(voxels, *maps.shape[axes:]))
    size = -(-voxels // _group_count(voxels))
    for first in range(0, size * _group_count(voxels), size):
        rows = np.minimum(np.arange(first, first + size), voxels - 1)
        own = images[:, first : first + size] if first + size <= voxels else images[:, rows]
        yield problem.model, own, found.trust, prior.select(operator.itemgetter(rows)), pooled


def _images_of_part(
    item: tuple[Problem, Kspace], pipeline: Pipeline, tolerance: ArrayLike, rounds: ArrayLike
) -> SliceImages:
    return pipeline_images(*item, pipeline, tolerance, rounds)


def _maps_of_voxels(item: _Voxels, tolerance: ArrayLike) -> Float[Array, "V P"]:
    return fitted_maps(*item, tolerance)
