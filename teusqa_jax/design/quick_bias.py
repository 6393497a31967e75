"""The systematic error on a sample of the ROI: cheap enough to search with."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..errors import InputError
from ..inference.unaliased import unaliased_covariance
from ..inference.voxel_fit import fit_signals
from ..inference.voxel_prior import VoxelPrior
from ..linalg.voxelwise import squared_magnitude
from ..models.base import SignalModel
from ..models.layout import TISSUE, m0_of
from ..models.linearisation import Linearisation, linearise, unit_signals
from ..models.physics import PHYSICS_SETTINGS
from ..models.pulses import PULSE_PARAMETERS, PULSE_SETTINGS, optional_parameters, uses_setting, with_settings
from ..runtime.programs import compiled
from ..sampling.fourier import to_kspace
from ..sampling.kinds import as_sampling
from ..workflows.scan.mismatch import Mismatch, cases_of, true_scans
from ..workflows.scan.scan import Scan
from .voxel_sample import Voxels

Tree = TypeVar("Tree")
# By name, the values that a parameter takes in turn; or for a setting, all that each case changes.
Cases = dict[str, Float[np.ndarray, " values"] | tuple]

# The error changes slowly with the tissue, and a search ends where it is small.
_VOXELS, _FIT_STEPS = 16, 2
# About the share of the field of view that an object fills.
_FILLED = 0.6
# An error that all voxels share counts so many times, since no mean over a region removes it.
_REGION_WEIGHT = 2


def design_cases(scan: Scan, mismatch: Mismatch | None) -> Cases:
    """Only these can be carried over to every protocol that a search tries."""
    model, values = scan.model, collections.defaultdict(list)
    numbers = *model.names, *PULSE_PARAMETERS
    for name, value in cases_of(model, mismatch).values():
        is_number = name in (*numbers, *optional_parameters(model))
        is_setting = name in (*PULSE_SETTINGS, *PHYSICS_SETTINGS)
        if isinstance(value, SignalModel) or (np.ndim(value) if is_number else not is_setting):
            raise InputError(
                f"A design cannot take the mismatch {name}. It takes numbers for a parameter such as B1, "
                "physics, and settings of the pulses such as time_bandwidth."
            )
        values[name].append(value if name in numbers else _changes(scan, name, _plain(value)))
    return {name: np.array(each, float) if name in numbers else tuple(each) for name, each in values.items()}


def _changes(scan: Scan, name: str, value: object) -> dict[str, object]:
    """With the voxel size, and the ROI's median for the maps that an effect needs."""
    (truth,) = true_scans(scan, {name: "+".join(value) if name == "physics" else value}).values()  # type: ignore[arg-type]
    added = set(truth.model.names) - set(scan.model.names)
    medians = {own: float(np.median(truth.model.to_maps(truth.theta)[own][scan.roi])) for own in added}
    voxel = (
        {"voxel_mm": scan.voxel_mm[0]}
        if uses_setting(truth.model, "voxel_mm") and not uses_setting(scan.model, "voxel_mm")
        else {}
    )
    return {name: value} | medians | voxel


def simulates(cases: Cases) -> bool:
    """Whether some truth takes the simulator."""
    return any(name in PHYSICS_SETTINGS and isinstance(values, tuple) for name, values in cases.items())


def _plain(value: ArrayLike) -> object:
    """Python's own numbers are built into a program, as a slice profile needs."""
    return tuple(np.ravel(value).tolist()) if np.ndim(value) else np.asarray(value).item()


class Coverage(NamedTuple):
    """How much of each contrast a mask samples.

    Attributes:
        of_lines: Its share of all lines.
        of_power: For each subject, its share of the object's power. That lies near the centre of k-space, in
            the few contrasts which then set the error of a large region's mean.
    """

    of_lines: Float[np.ndarray, " Q"]
    of_power: Float[np.ndarray, "subjects Q"]


def coverage_of(scans: list[Scan], keeps_mask: bool) -> Coverage:
    """Of a mask that is yet to be designed, only the number of lines is known."""
    of_lines = as_sampling(scans[0].mask).density

    def of_power(scan: Scan) -> np.ndarray:
        fullest = np.argmax(scan.roi.reshape(-1, *scan.plane).sum((1, 2)))
        m0 = scan.model.to_maps(scan.theta.reshape(-1, *scan.theta.shape[-3:])[fullest])["M0"]
        images = m0 * scan.coils.reshape(-1, *scan.coils.shape[-3:])[fullest]
        kspace = to_kspace(to_kspace(images.T).swapaxes(0, 1))
        power = np.sum(np.abs(kspace) ** 2, -1)
        return np.tensordot(as_sampling(scan.mask).gridded(), power / power.sum(), 2)

    return Coverage(of_lines, np.array([of_power(scan) if keeps_mask else of_lines for scan in scans]))


@compiled
def quick_squared_bias(
    model: SignalModel, cases: Cases, subjects: list[Voxels], coverage: Coverage
) -> Float[Array, " P"]:
    """The mean square over voxels and subjects, for the case in which it is largest."""
    by_subject = [
        _of_subject(model, cases, voxels, coverage.of_lines, coverage.of_power[index])
        for index, voxels in enumerate(subjects)
    ]
    return jnp.max(jnp.mean(jnp.stack(by_subject), 0), 0)


class Misfits(NamedTuple):
    """For each case, every voxel's own fit to its true signal.

    Attributes:
        error: Of theta.
        left: What the fit leaves of the signal.
    """

    error: Float[Array, "*cases N P"]
    left: Complex[Array, "*cases N Q"]


def over_cases(
    model: SignalModel,
    cases: Cases,
    theta: Float[Array, "N P"],
    function: Callable[[SignalModel, Array], Tree],
) -> Tree:
    """`function` of each case's true model and true theta, stacked."""

    def with_value(name: str, value: Array) -> Tree:
        if name not in model.names:
            return function(model.with_pulses(**{PULSE_PARAMETERS[name]: value}), theta)
        is_log = next(parameter.log for parameter in model.parameters if parameter.name == name)
        return function(model, theta.at[:, model.names.index(name)].set(jnp.log(value) if is_log else value))

    def of_name(name: str, values: Float[np.ndarray, " values"] | tuple) -> Tree:
        if not isinstance(values, tuple):
            return jax.vmap(functools.partial(with_value, name))(jnp.asarray(values))
        each = [function(with_settings(model, changes), theta) for changes in values]
        return jax.tree.map(lambda *own: jnp.stack(own), *each)

    return jax.tree.map(lambda *own: jnp.concatenate(own), *(of_name(*case) for case in cases.items()))


def own_fits(
    model: SignalModel,
    signals: Complex[Array, "N Q"],
    weights: Float[Array, "N Q"],
    prior: VoxelPrior,
    assumed: Float[Array, "N P"],
    real: Float[Array, "N P"],
) -> tuple[Misfits, Linearisation]:
    """With the linearisation at the fits. What is known keeps its `assumed` value."""
    aim = jnp.where(prior.is_given, assumed, real)
    fitted = fit_signals(model, signals, weights, dataclasses.replace(prior, mean=aim), _FIT_STEPS).theta
    local = linearise(model, fitted)
    return Misfits(fitted - aim, signals - local.m0[:, None] * local.unit_signal), local


def true_signals(model: SignalModel, theta: Float[Array, "N P"]) -> Complex[Array, "N Q"]:
    return m0_of(theta)[:, None] * unit_signals(model, theta[:, TISSUE])


def _of_subject(
    model: SignalModel, cases: Cases, voxels: Voxels, density: ArrayLike, of_power: ArrayLike
) -> Float[Array, "cases P"]:
    theta = jnp.asarray(voxels.theta[:_VOXELS])
    sensitivity = jnp.sum(squared_magnitude(jnp.asarray(voxels.coils[:_VOXELS])), 1, keepdims=True)
    weights, region_weights = sensitivity * density, sensitivity * of_power
    prior = jax.tree.map(lambda array: array[:_VOXELS], VoxelPrior.of(voxels.prior, voxels.theta.shape[:-1]))
    folding = _folding(jnp.asarray(voxels.coils), density)

    def squared_bias(true_model: SignalModel, real: Array) -> Float[Array, " P"]:
        (own, left), local = own_fits(model, true_signals(true_model, real), weights, prior, theta, real)
        shift = (
            unaliased_covariance(local, region_weights, prior)
            @ local.from_images(region_weights * left)[..., None]
        )
        # The design is to hold with this mask, and also with more lines.
        steady = jnp.maximum(own**2, (own + shift[..., 0]) ** 2)
        return jnp.mean(_REGION_WEIGHT * steady + _from_aliasing(local, left, weights, folding, prior), 0)

    return over_cases(model, cases, theta, squared_bias)


def _folding(coils: Complex[Array, "N C"], density: Float[ArrayLike, " Q"]) -> Float[Array, " Q"]:
    """The power that all other voxels fold into one, over the power of each, if the lines lie at random."""
    unit = coils / jnp.maximum(jnp.linalg.norm(coils, axis=1, keepdims=True), 1e-30)
    likeness = jnp.mean(squared_magnitude(unit @ unit.conj().T))
    return _FILLED * likeness * jax.nn.relu(1 / jnp.where(jnp.greater(density, 0), density, 1) - 1)


def _from_aliasing(
    local: Linearisation,
    left: Complex[Array, "N Q"],
    weights: Float[Array, "N Q"],
    folding: Float[Array, " Q"],
    prior: VoxelPrior,
) -> Float[Array, "N P"]:
    """The squared error from voxel to voxel: what the fit has `left` folds over, like noise."""
    covariance = unaliased_covariance(local, weights, prior)
    # Half of that power lies along any one phase.
    pull = local.information(weights**2 * folding * jnp.mean(squared_magnitude(left), 0) / 2)
    return jnp.einsum("nij,njk,nki->ni", covariance, pull, covariance)
