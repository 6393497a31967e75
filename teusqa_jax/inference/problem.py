"""One slice of a scan, as every function of the core takes it."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from ..linalg.batching import map_batched
from ..models.base import SignalModel
from ..models.compressed import CompressedModel
from ..sampling.base import Sampling, SenseOperator
from ..sampling.subspace import Subspace, SubspaceOperator
from ..sampling.toeplitz import ToeplitzSampling
from .compression import Compression
from .prior import Prior
from .voxel_prior import VoxelPrior

Result = TypeVar("Result")


class Compressed(eqx.Module):
    """What takes the place of a problem's model and sampling. All slices with that sampling share it."""

    model: CompressedModel
    subspace: Subspace
    sizes: Compression


class Problem(eqx.Module):
    """All that decides a slice's variance, and with the data also its estimate. Problems stack under `vmap`.

    A volume is a problem whose coils, maps and per-voxel prior have a first axis of slices. `over_slices` and
    `at_slice` take it apart.

    Attributes:
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: None stands for no prior in a prediction, and for the default one in an estimate.
        theta: The maps at which a prediction linearises the model, or at which an estimate starts.
        subspace: That of a compressed problem, whose model gives coefficients on it; see `compression`.
        sizes: Those with which a compressed problem is fitted.
    """

    model: SignalModel
    sampling: Sampling
    coils: Complex[Array | np.ndarray, "*slices C N1 N2"]
    sigma: Float[Array | np.ndarray, ""]
    prior: Prior | None = None
    theta: Float[Array | np.ndarray, "*space P"] | None = None
    subspace: Subspace | None = None
    sizes: Compression | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one slice's image."""
        return self.sampling.shape

    @property
    def slices(self) -> tuple[int, ...]:
        """(S,) for a volume, and () for one slice."""
        return self.coils.shape[: -1 - len(self.shape)]

    @property
    def channels(self) -> int:
        return self.coils.shape[len(self.slices)]

    @property
    def maps(self) -> Float[Array, "*space P"]:
        """`theta`, where there must be one."""
        assert self.theta is not None
        return self.theta  # type: ignore[return-value]

    @property
    def voxels(self) -> Float[Array, "N P"]:
        """The maps with one axis of voxels, as the solvers see them."""
        return self.maps.reshape(-1, self.maps.shape[-1])

    def operator(self) -> SenseOperator:
        """The map from images to samples, with the coils divided by σ so that samples have unit noise."""
        coils = jnp.asarray(self.coils / self.sigma)
        if self.subspace is None:
            return self.sampling.operator(coils)
        assert isinstance(self.sampling, ToeplitzSampling)
        return SubspaceOperator(coils, self.sampling, self.subspace.leading(len(self.subspace.density)))

    def voxel_prior(self) -> VoxelPrior:
        assert self.prior is not None
        return VoxelPrior.of(self.prior, self.shape)

    def replace(self, **changes: object) -> "Problem":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def compressed_as(self, parts: Compressed | None) -> "Problem":
        """The smaller problem; with None this one."""
        return self.replace(model=parts.model, subspace=parts.subspace, sizes=parts.sizes) if parts else self

    def at_slice(self, index: int | np.ndarray | None) -> "Problem":
        """Of a volume, one slice or some. None makes a volume of one slice."""
        return self.replace(
            coils=self.coils[index],
            prior=self.prior and self.prior.select(lambda maps: maps[index]),
            theta=None if self.theta is None else self.theta[index],
        )


def over_slices(
    function: Callable[..., Result], problem: Problem, *per_slice: PyTree, item_bytes: float
) -> Result:
    """`function(problem, *per_slice)` of one slice, or of each in a volume with the results stacked."""
    if not problem.slices:
        return function(problem, *per_slice)
    own_priors = problem.prior.select(lambda maps: maps) if problem.prior and problem.prior.space else None

    def of_slice(one: tuple) -> Result:
        coils, theta, prior, others = one
        return function(problem.replace(coils=coils, theta=theta, prior=prior or problem.prior), *others)

    return map_batched(of_slice, (problem.coils, problem.theta, own_priors, per_slice), item_bytes)


def slice_bytes(contrasts: int, channels: int, shape: tuple[int, ...]) -> int:
    """About the memory that one slice takes: three copies of its k-space, and ten of its images."""
    return 16 * contrasts * math.prod(shape) * (3 * channels + 10)


def bytes_of(problem: Problem, channels: int | None = None) -> int:
    """`slice_bytes` of a problem. It needs `channels` if its coils are yet to be estimated."""
    if problem.subspace is None:
        return slice_bytes(len(problem.sampling.weights), channels or problem.channels, problem.shape)
    # One channel at a time has all its contrasts.
    kernels = 4 * problem.subspace.kernel.nbytes
    return (
        slice_bytes(len(problem.sampling.weights) + len(problem.subspace.density), 1, problem.shape) + kernels
    )
