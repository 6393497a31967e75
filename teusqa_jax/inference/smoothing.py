"""Choose a spatial prior from maps that were fitted without one.

- A link is the precision that the data give its two voxels, times weight / voxel size². So all parameters are
  smoothed over the same length, √weight in mm, whatever their units and their noise (Fessler and Rogers, IEEE
  TIP 1996, doi:10.1109/83.535846). M0 is left free.
- A link is cut where the maps step across it by more than their noise explains. All parameters share these
  edges.
- The automatic weight has the least expected error by Stein's unbiased risk estimate (Ramani et al., IEEE TIP
  2008, doi:10.1109/TIP.2008.2001404).

Both choices are made on a stand-in for the fit, in which voxels do not alias, and so take no FFT. One draw of
the maps' true noise tells by how much aliasing has raised it.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..checks import is_traced
from ..errors import InputError
from ..linalg.batching import current_batching
from ..linalg.conjugate_gradients import Stopping, conjugate_gradients
from ..linalg.implicit import with_implicit_derivative, without_gradient
from ..linalg.loops import scan, when
from ..linalg.voxelwise import block_inverse, block_product
from ..models.base import SignalModel
from ..models.layout import entries
from .prior import PRIOR_SHARE
from .spatial_prior import AXES, SpatialPrior
from .voxel_prior import VoxelPrior

Smoothness = float | Literal["auto"] | None

# Weights, in squares of the voxel's shorter side. The largest leaves 30% of the noise in a uniform region.
# More would gain little there, and wipe out a lesion whose edges are too faint to be found.
_AUTOMATIC_WEIGHTS = (0.0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)
# Beyond this, the smoothing reaches over more than ten voxels, and the solves hardly converge.
_MAX_WEIGHT = 100
# Edges are looked for in the maps themselves, and then in ones that are smoothed up to the edges found so
# far. That lowers the noise more than the steps.
_SEARCH_WEIGHTS = (0.0, 0.5, 0.5, 0.5)
# A step has half its link left at so many SDs of the noise. Chance gives that once in a few thousand links.
_EDGE_SD = 4.0
# Of the stand-in's solves.
_MAX_STEPS = 100


class Smoothing(NamedTuple):
    """What the user asked for, as arrays, so that another value compiles nothing anew.

    Attributes:
        weight: In mm², or NaN to choose it.
    """

    weight: Float[Array | np.ndarray, ""]
    voxel_mm: Float[np.ndarray, " 2"]


def smoothing_of(
    smoothness: Smoothness, model: SignalModel, voxel_mm: tuple[float, float]
) -> Smoothing | None:
    """The checked request, or None if there is none."""
    if smoothness is None:
        return None
    most = _MAX_WEIGHT * min(voxel_mm) ** 2
    is_number = isinstance(smoothness, int | float | np.number) and not isinstance(smoothness, bool)
    if is_traced(smoothness) and not np.ndim(smoothness):
        return Smoothing(jnp.asarray(smoothness, float), np.asarray(voxel_mm))
    if not (0 <= smoothness <= most if is_number else isinstance(smoothness, str) and smoothness == "auto"):  # type: ignore[operator]
        raise InputError(
            f"smoothness must be 'auto', or a weight in mm² from 0 to {most:.4g} for these voxels, but is "
            f"{smoothness!r}. The maps are smoothed over about its root."
        )
    if not _smoothed_entries(model):
        raise InputError(
            "The model has no parameter that the spatial prior smooths. Leave out the smoothness."
        )
    return Smoothing(np.asarray(smoothness if is_number else np.nan, float), np.asarray(voxel_mm))


def element_voxels(weight: float, voxel_mm: tuple[float, float], plane: tuple[int, ...]) -> float:
    """One resolved element in a uniform region without aliasing: 1 over the peak of its response."""
    first, second = (
        weight / size**2 * (2 - 2 * np.cos(2 * np.pi * np.arange(count) / count))
        for size, count in zip(voxel_mm, plane, strict=True)
    )
    return float(1 / np.mean(1 / (1 + first[:, None] + second)))


def choose_spatial_prior(
    model: SignalModel,
    smoothing: Smoothing,
    theta: Float[Array, "*shape P"],
    noise: Float[Array, "P N"],
    blocks: Float[Array, "P P N"],
    prior: VoxelPrior,
    tolerance: ArrayLike = 1e-2,
) -> tuple[SpatialPrior, Float[Array, ""]]:
    """The prior, and its weight in mm².

    Args:
        theta: The maps without it.
        noise: A draw of their noise, which is independent of them.
        blocks: The voxel blocks of Fisher + Γ⁻¹.
        tolerance: That of the stand-in's solves.
    """
    chosen, plane = np.array(_smoothed_entries(model)), theta.shape[:-1]
    stand_in = _StandIn(blocks, prior, chosen, plane, smoothing.voxel_mm, tolerance)
    both = jnp.stack([theta.reshape(-1, theta.shape[-1]).T[chosen], noise[chosen].astype(theta.dtype)])

    def find_edges(kept: Array, weight: Array) -> tuple[Array, None]:
        return stand_in.kept_links(stand_in.smoothed(both, weight * kept), kept), None

    kept = scan(find_edges, jnp.ones((2, *plane), theta.dtype), jnp.array(_SEARCH_WEIGHTS, theta.dtype))[0]

    def least_risky() -> Array:
        candidates = jnp.array(_AUTOMATIC_WEIGHTS, theta.dtype)
        risks = jax.lax.map(lambda weight: stand_in.risk(both, weight * kept), candidates)
        return candidates[jnp.argmin(risks)]

    square_mm = jnp.min(smoothing.voxel_mm) ** 2
    given = jnp.asarray(smoothing.weight / square_mm, theta.dtype)
    weight = when(jnp.isnan(given), least_risky, given)
    links = jnp.zeros((2, *blocks.shape[:2], *plane), theta.dtype)
    links = links.at[:, chosen[:, None], chosen].set(stand_in.spatial_prior(weight * kept).links)
    return SpatialPrior(links), weight * square_mm


def _smoothed_entries(model: SignalModel) -> list[int]:
    """A periodic one, such as ΔB0, has wraps and steep slopes that are no edges of the tissue."""
    return [index for index, parameter in entries(model.parameters) if parameter.period is None]


class _StandIn(eqx.Module):
    """The fit of the T smoothed parameters as if each voxel had its own data.

    Attributes:
        precision: Each voxel's, with M0 and the other parameters free. A known parameter has 1.
        unit: The links for a weight of 1, without regard to the voxel's shape.
        aspect: What that shape multiplies each axis's links by.
        is_informed: The voxels in which the data determine something. Only they say how large the noise is.
    """

    precision: Float[Array, "T T N"]
    unit: SpatialPrior
    aspect: Float[Array, "2 1 1"]
    is_free: Bool[Array, "T *shape"]
    is_informed: Bool[Array, "*shape"]
    tolerance: ArrayLike

    def __init__(
        self,
        blocks: Float[Array, "P P N"],
        prior: VoxelPrior,
        chosen: np.ndarray,
        plane: tuple[int, ...],
        voxel_mm: ArrayLike,
        tolerance: ArrayLike,
    ) -> None:
        self.tolerance = tolerance
        is_free, identity = ~prior.is_given.T[chosen], jnp.eye(len(chosen), dtype=blocks.dtype)[:, :, None]
        covariance = jnp.where(
            is_free[:, None] & is_free, block_inverse(blocks)[chosen[:, None], chosen], identity
        )
        is_known_well = PRIOR_SHARE * prior.sd.T[chosen] ** 2 > jnp.diagonal(covariance).T
        self.is_informed = jnp.any(is_free & is_known_well, 0).reshape(plane)
        self.precision, self.is_free = block_inverse(covariance), is_free.reshape(-1, *plane)
        self.aspect = ((jnp.min(voxel_mm) / voxel_mm) ** 2).reshape(2, *[1] * len(plane)).astype(blocks.dtype)

        def links_along(axis: int) -> Array:
            on_plane = covariance.reshape(*covariance.shape[:2], *plane)
            mean = (on_plane + jnp.roll(on_plane, -1, axis)).reshape(covariance.shape) / 2
            is_linked = _both_ends(self.is_free, axis)
            return block_inverse(mean).reshape(on_plane.shape) * (is_linked[:, None] & is_linked)

        self.unit = SpatialPrior(jnp.stack([links_along(axis) for axis in AXES]))

    def spatial_prior(self, strength: Float[Array, "2 *shape"]) -> SpatialPrior:
        return SpatialPrior(self.unit.links * (self.aspect * strength)[:, None, None])

    def smoothed(
        self, maps: Float[Array, "n T N"], strength: Float[Array, "2 *shape"]
    ) -> Float[Array, "n T N"]:
        """Each of some maps under links of this strength: (precision + S)⁻¹·precision·map."""
        spatial = self.spatial_prior(strength)
        inverse = block_inverse(self.precision + spatial.blocks)

        def precondition(residual: Array) -> Array:
            return block_product(inverse, residual)

        def apply(change: Array) -> Array:
            return block_product(self.precision, change) + spatial(change)

        def solve(right_side: Array) -> Array:
            return conjugate_gradients(
                apply, precondition, right_side, Stopping(self.tolerance, _MAX_STEPS)
            ).value

        def one(own: Array) -> Array:
            pull = -spatial(own)
            if not current_batching().is_differentiated:
                return own + solve(pull)
            change = without_gradient(lambda: solve(pull))
            return own + with_implicit_derivative(change, apply(change) - pull, solve)

        return jax.lax.map(one, maps)

    def kept_links(
        self, maps_and_noise: Float[Array, "2 T N"], kept: Float[Array, "2 *shape"]
    ) -> Float[Array, "2 *shape"]:
        """From 1 where the maps' step is like that of the noise, to 0 across an edge."""
        steps, of_noise = jax.vmap(self.unit.link_costs)(maps_and_noise)
        counts = kept * jnp.stack([_both_ends(self.is_informed, axis) for axis in AXES])
        freedom = jnp.maximum(jnp.sum(self.is_free, 0), 1)
        level = jnp.sum(counts * of_noise / freedom, AXES, keepdims=True) / jnp.sum(
            counts, AXES, keepdims=True
        )
        # χ² of the step. Each further parameter adds about 2 to its rare values.
        excess = steps / jnp.where(level > 0, level, 1) / (_EDGE_SD**2 + 2 * (freedom - 2))
        return 1 / (1 + excess**4)

    def risk(
        self, maps_and_noise: Float[Array, "2 T N"], strength: Float[Array, "2 *shape"]
    ) -> Float[Array, ""]:
        """The expected squared error of the smoothed maps, in units of the noise and up to a constant."""
        (maps, noise), (smoothed, remaining) = maps_and_noise, self.smoothed(maps_and_noise, strength)
        precision = self.precision * self.is_informed.ravel()
        change = smoothed - maps
        return jnp.sum(
            change * block_product(precision, change) + 2 * noise * block_product(precision, remaining)
        )


def _both_ends(is_true: Bool[Array, "... N1 N2"], axis: int) -> Bool[Array, "... N1 N2"]:
    """For each link along this axis, whether it exists and both its voxels are such."""
    size = is_true.shape[axis]
    has_next = (np.arange(size) < size - 1).reshape(-1, *[1] * (-1 - axis))
    return is_true & jnp.roll(is_true, -1, axis) & has_next
