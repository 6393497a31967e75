"""The MAP estimate of the maps, straight from multi-coil k-space."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import ArrayLike, Complex, Float

from ..checks import (
    as_sigma,
    is_traced,
    namespace,
    require_choice,
    require_count,
    require_positive,
    shape_text,
)
from ..encoding.sampling import AnySampling, Sampling, as_data, weights_of
from ..errors import InputError
from ..models.base import SignalModel, as_theta
from ..numerics.batching import map_batched, stacked, unstacked
from ..numerics.devices import is_one_cpu
from ..numerics.jobs import run_jobs
from ..numerics.programs import compiled
from ..numerics.single_precision import call_in_single_precision
from ..patterns.sizes import VoxelSize, voxel_size
from ..progress import progress
from ..scan.estimators import ESTIMATORS, MAP_ESTIMATOR
from ..scan.prior import Prior, check_prior
from ..scan.smoothing import Smoothing, Smoothness, smoothing_of
from .marquardt import gauss_newton
from .passes import FitSettings, SliceInput, fit_maps
from .precision import suit_float32
from .reconstruction import Reconstruction

# An error of 0.1 SD adds 1% to the variance.
TOLERANCE = 0.1
MAX_ITERATIONS = 50
# One instance, so that all calls share their compiled code.
GAUSS_NEWTON = gauss_newton()
_START_STEPS = 3


def reconstruct(
    model: SignalModel,
    kspace: Complex[ArrayLike, "*FE Q C N1 N2"],
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    mask: AnySampling,
    sigma: Float[ArrayLike, ""],
    prior: Prior | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    start: Float[ArrayLike, "*FE N1 N2 P"] | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    estimator: str = MAP_ESTIMATOR,
    smoothness: Smoothness = None,
    voxel_mm: VoxelSize = None,
) -> Reconstruction:
    """Estimate the maps straight from undersampled k-space, as the paper does: by maximising the posterior.

    It minimises ½·Σ weight·|simulate(θ) − kspace|²/σ² + ½·(θ − mean)ᵀ·Γ⁻¹·(θ − mean), where Γ is the prior's
    covariance. It works under `jit` and `vmap`, and has no reverse-mode gradient. Outside them, a CPU solves
    a large slice in float32 if that rounding is far below `tolerance`.

    Args:
        model: The sequence.
        kspace: ([FE,] Q, C, N1, N2), or ([FE,] Q, C, L, M) for a trajectory. What lies outside the mask is
            ignored.
        coils: ([FE,] C, N1, N2).
        mask: (Q, N1, N2), of booleans or of weights that count like averages; or a `Trajectory`.
        sigma: The noise SD of a sample's real part, and of its imaginary part.
        prior: For all voxels, or for each. By default `Prior.default`, with each slice's RMS M0 estimated
            from its data.
        optimizer: Any Optax optimiser; by default `gauss_newton()`. It sees coordinates in which each voxel's
            own curvature is 1, and gets `value`, `grad` and `value_fn` for line searches.
        start: Maps to start from. The default optimiser starts from empty maps. Another one needs to be in
            the right basin, so it gets the result of three default steps.
        tolerance: Stop this near the optimum, in posterior SDs (an RMS over all unknowns).
        max_iterations: First-order optimisers need hundreds or thousands.
        estimator: "map" is the paper's. "tissue" then finds the empty voxels, holds their tissue parameters,
            and fits again, with as many iterations at most. That gives less noise where the coils see air.
            Both take a mask literally, and fill with zeros what a trajectory says.
        smoothness: Add a spatial prior that keeps edges, and fit once more. "auto" chooses its weight from
            each slice's data. A number is that weight in mm², and smooths over about its root.
        voxel_mm: As in `Scan`, for `smoothness`.

    Returns:
        The maps, and whether they converged. Check that, as no warning is issued.
    """
    if np.ndim(kspace) >= 4 and np.shape(kspace)[-4] != model.contrasts:
        raise InputError(
            f"kspace, ([FE,] Q, C, N1, N2), has {np.shape(kspace)[-4]} contrasts and the model "
            f"{model.contrasts}. Check the protocol and the axis order."
        )
    kspace, coils, mask = as_data(kspace, coils, mask)
    space = coils.shape[:-3] + coils.shape[-2:]
    if prior is not None:
        check_prior(model, prior, space)
    if start is not None:
        start = as_theta(model, start)
        if start.shape[:-1] != space:
            raise InputError(f"start is {shape_text(start.shape)}, which does not match the data's matrix.")
    require_choice("estimator", estimator, ESTIMATORS)
    require_positive("tolerance", tolerance)
    require_count("max_iterations", max_iterations, 0)
    slices = SliceInput(kspace, coils, prior, start)
    smoothing = smoothing_of(smoothness, model, voxel_size(voxel_mm, space[-2:]))
    settings = fit_settings(
        model, mask, as_sigma(sigma), estimator, tolerance, max_iterations, optimizer, smoothing
    )
    if optimizer is not None and start is None:
        first_steps = settings._replace(
            max_iterations=np.asarray(_START_STEPS),
            estimator=MAP_ESTIMATOR,
            optimizer=GAUSS_NEWTON,
            smoothing=None,
        )
        slices = slices._replace(start=_fit_slices(slices, first_steps).theta)
    return _fit_slices(slices, settings)


def fit_settings(
    model: SignalModel,
    mask: Sampling,
    sigma: Float[ArrayLike, ""],
    estimator: str,
    tolerance: Float[ArrayLike, ""] = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    optimizer: optax.GradientTransformation | None = None,
    smoothing: Smoothing | None = None,
) -> FitSettings:
    """With the numbers as arrays, so that changing one compiles nothing anew."""
    sigma = sigma if isinstance(sigma, jax.Array) else np.asarray(sigma)
    stopping = namespace(tolerance).asarray(tolerance, float), np.asarray(max_iterations)
    return FitSettings(model, mask, sigma, *stopping, estimator, optimizer or GAUSS_NEWTON, smoothing)


def slice_bytes(contrasts: int, channels: int, plane: tuple[int, ...]) -> int:
    """About the memory that one slice takes: three copies of its k-space, and ten of its images."""
    return 16 * contrasts * math.prod(plane) * (3 * channels + 10)


def _fit_slices(slices: SliceInput, settings: FitSettings) -> Reconstruction:
    """Outside a transform, slices can go to separate cores, show progress, and use float32 if it suffices."""
    is_plain = is_one_cpu() and not is_traced(slices, settings)
    if slices.coils.ndim == 3:
        if is_plain and _suit_float32([slices], settings):
            return jax.device_put(call_in_single_precision(fit_maps, slices, settings))
        return fit_maps(slices, settings)
    slices = slices._replace(prior=slices.prior and _for_each_slice(slices.prior, len(slices.coils)))
    if not is_plain:
        return _in_one_program(slices, settings)
    items, found = unstacked(jax.device_get(slices)), []
    results = run_jobs(
        fit_maps,
        items,
        settings,
        count=len(items),
        item_bytes=_bytes_of(slices, settings),
        single_precision=_suit_float32(items, settings),
    )
    with progress("Reconstructing", len(items)) as advance:
        for result in results:
            found.append(result)
            advance(len(found), len(items))
    return jax.device_put(stacked(found))


@compiled
def _in_one_program(slices: SliceInput, settings: FitSettings) -> Reconstruction:
    return map_batched(lambda one: fit_maps(one, settings), slices, _bytes_of(slices, settings))


def _bytes_of(slices: SliceInput, settings: FitSettings) -> int:
    return slice_bytes(len(settings.mask), slices.coils.shape[-3], slices.coils.shape[-2:])


def _suit_float32(slices: list[SliceInput], settings: FitSettings) -> bool:
    # From another start, rounding can keep a known parameter off its exact value.
    if slices[0].start is not None:
        return False
    q, k1, k2 = np.nonzero(weights := weights_of(settings.mask))
    measured = (
        (np.asarray(one.kspace)[q, :, k1, k2], weights[q, k1, k2], np.asarray(one.coils)) for one in slices
    )
    return suit_float32(
        settings.model,
        settings.mask,
        slices[0].coils.shape,
        measured,
        float(settings.sigma),
        float(settings.tolerance),
    )


def _for_each_slice(prior: Prior, slices: int) -> Prior:
    """With a leading axis of slices on both fields, to be mapped over."""
    shared_ndim = eqx.tree_at(lambda prior: (prior.mean, prior.covariance), prior, (1, 2))
    return jax.tree.map(
        lambda field, ndim: jnp.broadcast_to(field, (slices, *field.shape)) if field.ndim == ndim else field,
        prior,
        shared_ndim,
    )
