"""Design timings, flip angles and the angles of readouts together, by stochastic gradient at full size.

The gradient is that of `inference.drawn_variance`. For each parameter, a step solves for a random change u of
the maps that the scan sees poorly, and then changes the scan so that it sees more of u: uᵀ·A·u grows.
Turning a readout leaves the signals in their subspace, so that product stays on it. A change of the protocol
leads out of the subspace, so its product takes all contrasts.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from ..errors import InputError
from ..inference.drawn_variance import poorly_seen
from ..inference.posterior import Posterior
from ..inference.problem import Problem
from ..linalg.conjugate_gradients import Stopping
from ..linalg.voxelwise import in_single_precision, squared_magnitude
from ..models.base import SignalModel
from ..models.layout import M0, TISSUE, joined, m0_of
from ..models.linearisation import Linearisation, linearise
from ..models.per_pulse import per_pulse
from ..models.timing import duration_s
from ..runtime.programs import compiled
from ..runtime.progress import Task
from ..sampling.kinds import as_sampling
from ..sampling.patterns.ordering import schedule
from ..sampling.pulse_order import played_lines, split_among_pulses
from ..sampling.trajectory import EDGE_MARGIN, Trajectory
from ..workflows.method import sufficient_rank
from ..workflows.prediction.grid import ScanOnGrid, scan_on
from ..workflows.scan.scan import Scan, with_compress
from .aim import Aim
from .aliased_bias import aliased_squared_bias
from .goal import Exponents
from .limits import Position
from .quick_bias import Misfits, over_cases, own_fits, true_signals
from .tissue_types import TissueTypes

# At an effort of 1. A protocol starts near its optimum, and its gradient is far less noisy.
STEPS_FOR_TURNS, STEPS_FOR_A_PROTOCOL = 300, 80
# The first steps: as a share of the mean gap between the readouts of one contrast, and of a setting's range.
_FIRST_TURN, _FIRST_MOVE = 0.04, 0.02
_ADAM = optax.scale_by_adam(b2=0.99)
# A gradient from so few draws is rough anyway, and so may its solves be.
_FEWEST_DRAWS, _RANK_ERROR, _STOPPING = 2, 1.0, Stopping(0.05, 60)
# So many random mixtures of the coils stand for all in a protocol's product, which is right on average.
_MIXTURES = 2


class _Choices(NamedTuple):
    """What is designed. None stays as it is."""

    position: Position | None
    turns_deg: Float[Array, "Q L"] | None


class _Setting(NamedTuple):
    """What all steps share.

    Attributes:
        offset: The true gain in ln η at the start of the descent, less the one without aliasing.
        pulses: The contrast and the place of each pulse of a `PulseOrder`, as plain numbers.
        drawn: For each draw, the entry of theta that it is for.
    """

    model: SignalModel
    aim: Aim | None
    offset: Float[np.ndarray, " P"]
    exponents: Exponents
    trajectory: Trajectory | None
    pulses: tuple[tuple[int, ...], tuple[int, ...]] | None
    drawn: tuple[int, ...]
    rank: int

    def as_read(self, model: SignalModel) -> SignalModel:
        return per_pulse(model, np.array(self.pulses[0]), np.array(self.pulses[1])) if self.pulses else model


def require_round(trajectory: Trajectory) -> None:
    radius = np.linalg.norm(trajectory.positions / trajectory.plane, axis=-1)[trajectory.weights > 0]
    if radius.max() > 0.5 + EDGE_MARGIN / max(trajectory.plane):
        raise InputError(
            "This trajectory reaches into the corners of k-space, so its readouts would leave the matrix "
            "when they are turned. Design the angles of a radial or spiral one."
        )


def descend(
    scans: list[Scan],
    exponents: Exponents,
    steps: int,
    generator: np.random.Generator,
    advance: Task,
    *,
    turns: bool,
    aim: Aim | None = None,
    gain: Float[np.ndarray, " P"] | None = None,
) -> tuple[SignalModel, np.ndarray | Trajectory]:
    """The protocol and the sampling after so many steps.

    Args:
        turns: Whether the readouts of a trajectory are turned.
        aim: That of the protocol, if it is designed too. `gain` is then the scans' own in ln η.
    """
    model, mask = scans[0].model, scans[0].mask
    subjects = [scan_on(with_compress(scan, False), "full", "matrix-free") for scan in scans]
    types, first = [TissueTypes.of(model, scan.theta) for scan in scans], subjects[0]
    trajectory = (first.order.sampling if first.order else mask) if turns else None
    weighted = np.flatnonzero(exponents).tolist()
    setting = _Setting(
        model,
        aim,
        gain - np.asarray(_quick_gain(aim, model)) if aim else 0 * exponents,
        exponents,
        trajectory,  # type: ignore[arg-type]
        first.order and (tuple(first.order.contrast.tolist()), tuple(first.order.place.tolist())),
        tuple(weighted * -(-_FEWEST_DRAWS // len(weighted))),
        max(
            sufficient_rank(one.problem.model, one.theta[one.roi], one.problem.sampling, _RANK_ERROR)
            for one in subjects
        ),
    )
    choices = _Choices(
        aim and jax.device_get(aim.limits.position_of(model)),
        np.zeros(trajectory.weights.shape[:2]) if isinstance(trajectory, Trajectory) else None,  # type: ignore[arg-type]
    )
    state, feasible = _ADAM.init(choices), choices.position
    for step in range(steps):
        # Each step sees one slice of one subject.
        index, left = step % len(scans), 1 - step / steps
        subject = *_some_slice(subjects[index], generator), types[index]
        key = jax.random.key(generator.integers(2**31))
        direction, state, is_allowed = jax.device_get(_direction(choices, state, setting, subject, key))
        feasible = choices.position if is_allowed else feasible
        choices = _Choices(
            jax.tree.map(
                lambda x, d, left=left: np.clip(x - _FIRST_MOVE * left * d, 0, 1),
                choices.position,
                direction.position,
            ),
            choices.turns_deg - _FIRST_TURN * 180 / mask.weights.shape[1] * left * direction.turns_deg
            if turns
            else None,
        )
        advance(step + 1, steps)
    return (
        aim.limits.protocol(feasible) if aim and feasible else model,
        mask.rotated(_of_each_readout(first, np.asarray(choices.turns_deg))) if turns else mask,
    )


def _of_each_readout(scan: ScanOnGrid, turns_deg: Float[np.ndarray, "n l"]) -> Float[np.ndarray, "Q L"]:
    """From those of the trajectory as it is split among the pulses."""
    if scan.order is None:
        return turns_deg
    model, trajectory = scan.scan.model, scan.scan.mask
    readouts, place = played_lines(model, schedule(model, trajectory))
    own = np.zeros(trajectory.weights.shape[:2])
    own[*readouts.T[:2]] = turns_deg[split_among_pulses(trajectory, readouts, place)[1:]]
    return own


def _some_slice(
    scan: ScanOnGrid, generator: np.random.Generator
) -> tuple[Problem, Bool[np.ndarray, "N1 N2"]]:
    """At random, by its share of the ROI; and its part of that."""
    voxels = scan.voxels_in_roi()
    index = generator.choice(len(voxels), p=voxels / voxels.sum()) if len(voxels) > 1 else 0
    return scan.problem.at_slice(index), scan.roi[index]


_quick_gain = compiled(Aim.quick_gain)


@compiled
def _direction(
    choices: _Choices,
    state: optax.OptState,
    setting: _Setting,
    subject: tuple[Problem, Bool[Array, "N1 N2"], TissueTypes],
    key: PRNGKeyArray,
) -> tuple[_Choices, optax.OptState, Bool[Array, ""]]:
    """Adam's, and whether the present protocol keeps to its limits."""

    def loss(choices: _Choices) -> tuple[Array, Array]:
        aim = setting.aim
        model = aim.limits.protocol(choices.position) if aim and choices.position else setting.model
        gain, bias = _gain_and_bias(model, choices.turns_deg, setting, subject, key)
        if aim is None:
            return -setting.exponents @ gain, jnp.array(True)
        seconds = jnp.log(duration_s(model, aim.limits.repetitions))
        # Draws give the slope. The value, which only the penalties need, is surer without them.
        gain += jax.lax.stop_gradient(aim.quick_gain(model) + seconds) + setting.offset - seconds
        return aim.loss(model, gain, bias)[0], aim.limits.allows(model)

    gradient, is_allowed = jax.grad(loss, has_aux=True)(choices)
    return *_ADAM.update(gradient, state), is_allowed


def _gain_and_bias(
    model: SignalModel,
    turns_deg: Float[Array, "Q L"] | None,
    setting: _Setting,
    subject: tuple[Problem, Bool[Array, "N1 N2"], TissueTypes],
    key: PRNGKeyArray,
) -> tuple[Float[Array, " P"], Float[Array, " P"] | None]:
    """Zeros, whose gradient is on average that of −ln(mean SD)²; and the squared error of any mismatches."""
    (problem, roi, types), (for_signs, for_coils) = subject, jax.random.split(key)
    theta = joined(jnp.ones(len(types.centres), complex), jnp.asarray(types.centres))
    type_of = types.nearest(problem.voxels[:, TISSUE])
    local = Linearisation(linearise(setting.as_read(model), theta).curves[type_of], m0_of(problem.voxels))
    if setting.trajectory and turns_deg is not None:
        problem = problem.replace(sampling=as_sampling(setting.trajectory.rotated(turns_deg)))
    precision = Posterior(problem, setting.rank, jax.lax.stop_gradient(local)).precision
    fixed, drawn = jax.lax.stop_gradient(precision), np.array(setting.drawn)

    # A mean SD changes as the variances over their SDs do.
    is_drawn = np.eye(len(setting.exponents))[drawn, :, None]
    weights = roi.ravel() * is_drawn / jnp.sqrt(jnp.diagonal(fixed.block_covariance).T)
    weights /= jnp.sum(weights * jnp.diagonal(fixed.block_covariance).T, (1, 2), keepdims=True)
    changes = poorly_seen(fixed, weights, for_signs, _STOPPING).value
    apply, _ = fixed.operators()
    mixed = jax.lax.stop_gradient(problem.replace(coils=_mixed(jnp.asarray(problem.coils), for_coils)))
    narrow, operator = in_single_precision((local, mixed.operator()))

    def relative_product(change: Float[Array, "P N"]) -> Float[Array, ""]:
        product = 0 if turns_deg is None else jnp.sum(change * precision.fisher(change))
        if setting.aim:
            product += operator.power(narrow.to_images(change.T).T.reshape(-1, *operator.shape))
        return (product - jax.lax.stop_gradient(product)) / jnp.sum(change * apply(change))

    each = jax.lax.map(relative_product, changes)
    gain = (each / np.bincount(drawn)[drawn]) @ is_drawn[..., 0]
    if not (setting.aim and setting.aim.cases):
        return gain, None
    misfits = _misfits(model, setting, problem, roi, theta)
    return gain, aliased_squared_bias(problem, roi, local, fixed, misfits, type_of)


def _misfits(
    model: SignalModel,
    setting: _Setting,
    problem: Problem,
    roi: Bool[Array, "N1 N2"],
    theta: Float[Array, "A P"],
) -> Misfits:
    """Of the kinds of tissue, at the ROI's mean SNR."""
    assert setting.aim is not None and problem.prior is not None
    operator, inside = problem.operator(), roi.ravel()
    power = jnp.sum(inside * operator.sensitivity * squared_magnitude(m0_of(problem.voxels))) / jnp.sum(
        inside
    )
    weights = jax.lax.stop_gradient(jnp.tile(power * operator.density, (len(theta), 1)))
    # That of the first voxel in the ROI, with an M0 that is free on this scale.
    first = jax.tree.map(lambda own: own[jnp.argmax(inside)], problem.voxel_prior())
    prior = jax.tree.map(lambda own: jnp.repeat(own[None], len(theta), 0), first)
    prior = dataclasses.replace(prior, precision=prior.precision.at[:, M0].set(0).at[:, :, M0].set(0))

    def of_case(truth: SignalModel, real: Array) -> Misfits:
        signals = true_signals(setting.as_read(truth), real)
        return own_fits(setting.as_read(model), signals, weights, prior, theta, real)[0]

    return over_cases(model, setting.aim.cases, theta, of_case)


def _mixed(coils: Complex[Array, "C N1 N2"], key: PRNGKeyArray) -> Complex[Array, "M N1 N2"]:
    if len(coils) <= _MIXTURES:
        return coils
    phases = jax.random.uniform(key, (_MIXTURES, len(coils)), maxval=2 * np.pi)
    return jnp.tensordot(jnp.exp(1j * phases), coils, 1) / np.sqrt(_MIXTURES)
