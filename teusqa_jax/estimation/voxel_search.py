"""Correct a Gauss–Newton step voxel by voxel.

Gauss–Newton is blind to the model's curvature, which dominates in empty voxels and far from the optimum.
Here each voxel minimises its true, nonlinear cost over a few candidates, given that all the others make
their linear step. That takes no FFT beyond one product with the subspace operator.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..models.linearisation import m0_of, unit_images
from ..solvers import times, total
from ..subspace import lowered, normalised, sensitivity
from .dictionary import prior_grid
from .newton import NewtonSystem
from .objective import Objective, Point

# The multiples of its own step that a voxel tries; the plain step comes first, and wins a tie. Long
# steps cross the flat valleys of empty voxels, but overshoot together while aliasing is still strong.
_LENGTHS_FAR = (1.0, 0.4, 0.0)
_LENGTHS_NEAR = (1.0, 0.4, 2.0)
_NEAR_SD = 0.5
# All voxels move at once and alias onto each other, so straying from the linear step is made dearer.
_CAUTION_FAR = 5.0
_CAUTION_NEAR = 2.0
_ATOMS = 256


class _VoxelCost(eqx.Module):
    """For a change d of theta that gives the signal f = M0·s, up to a constant:

    ½·‖f - linear‖² + Re⟨f, residual⟩ - slope·d + ½·(d - step)ᵀ·stiffness·(d - step),

    where `linear` and `residual` are what the linear step predicts, and ‖·‖ weighs by the information.
    """

    objective: Objective
    theta: Float[Array, "N P"]
    step: Float[Array, "N P"]
    gain: Float[Array, " N"]
    linear: Complex[Array, "N Q"]
    """Already weighted."""
    residual: Complex[Array, "N Q"]
    slope: Float[Array, "N P"]
    stiffness: Float[Array, "N P P"]

    def __init__(
        self, objective: Objective, point: Point, system: NewtonSystem, step: Array, damping: Array
    ) -> None:
        gain, density, local = sensitivity(objective.coils), objective.density, point.local
        moved = system.information.push(lowered(step.T))
        aliased = system.information.encoding(moved) - lowered(gain) * moved
        aliased = _product(aliased.T, lowered(system.basis * jnp.sqrt(density)[:, None]).T)
        weights = [m0_of(step), *(local.m0 * row for row in step.T[2:])]
        change = total(times(local.curves[:, b], weight[:, None]) for b, weight in enumerate(weights))
        self.objective, self.theta, self.step, self.gain = objective, point.theta, step, gain
        self.linear = gain[:, None] * density * (change + times(local.curves[:, 0], local.m0[:, None]))
        self.residual = point.residual + aliased + gain[:, None] * density * change
        # This slope makes `step` the minimum if the model is linear, however far the inner solve got.
        self.slope = local.pull(self.residual)
        self.stiffness = objective.precision + damping[:, None, None] * jnp.moveaxis(point.blocks, -1, 0)

    def with_best_m0(self, tail: Float[Array, "N T"], caution: Array) -> tuple[Array, Array, Array]:
        """Change the tissue by `tail` and fit M0 anew, with the first term counted `caution` times.

        Returns that cautious cost, the plain cost, and the whole change.
        """
        signal = unit_images(self.objective.model, self.theta[:, 2:] + tail)
        power = self.gain * jnp.sum((signal * signal.conj()).real * self.objective.density, 1)
        overlap, push = (jnp.sum(signal.conj() * images, 1) for images in (self.linear, self.residual))

        def cost_and_force(change: Array, weight: Array | float) -> tuple[Array, Array]:
            m0, stray = m0_of(self.theta + change), change - self.step
            spring = jnp.sum(self.stiffness * stray[:, None], -1)
            cost = (m0.conj() * (weight * (power * m0 / 2 - overlap) + push)).real
            cost += jnp.sum(spring * stray / 2 - self.slope * change, 1)
            return cost, weight * (overlap - power * m0) - push + m0_of(self.slope - spring)

        change = jnp.concatenate([self.step[:, :2], tail], 1)
        _, force = cost_and_force(change, caution)
        a, b = (self.stiffness[:, i, i] + caution * power for i in range(2))
        c = self.stiffness[:, 0, 1]
        real = (force.real - c / b * force.imag) / (a - c / b * c)
        change = change.at[:, :2].add(jnp.stack([real, (force.imag - c * real) / b], 1))
        return cost_and_force(change, caution)[0], cost_and_force(change, 1.0)[0], change

    def best_atom(self) -> tuple[Float[Array, "N T"], Float[Array, ""]]:
        """The change to each voxel's best dictionary atom, and by how much that must win to be believed."""
        tissues, penalty = prior_grid(self.objective.model, self.objective.prior, _ATOMS)
        root = jnp.sqrt(self.objective.density)
        atoms = lowered(normalised(jnp.nan_to_num(unit_images(self.objective.model, tissues)) * root))
        scale = jnp.sqrt(self.gain)[:, None] * root
        seen = lowered((self.linear - self.residual) / jnp.where(scale > 0, scale, 1))
        overlap = _product(seen, atoms.conj().T)
        score = (overlap.real**2 + overlap.imag**2) / 2 - lowered(penalty)
        best = jnp.argmax(score, 1)
        # What no atom explains is noise and aliasing; a chance gain is a few contrasts' worth of it.
        unexplained = jnp.sum(seen.real**2 + seen.imag**2, 1) / 2 - jnp.max(score, 1)
        margin = 20 * (1 + jnp.mean(unexplained) / len(root))
        return tissues[best] - self.theta[:, 2:], margin.astype(self.theta.dtype)


def corrected_step(
    objective: Objective,
    point: Point,
    system: NewtonSystem,
    step: Float[Array, "N P"],
    damping: Float[Array, " N"],
    distance: Float[Array, ""],
) -> Float[Array, "N P"]:
    """Each voxel's best of: some multiples of its step, and, while far from the optimum, a dictionary atom.

    The atom takes a voxel out of a wrong basin, such as the one that a large ΔB0 starts in.
    """
    if not objective.model.parameters:
        return step
    far = distance > _NEAR_SD
    voxels = _VoxelCost(objective, point, system, step, damping)
    reach = jnp.max(jnp.abs(step[:, 2:]) / jnp.sqrt(jnp.diag(objective.prior.covariance))[2:], 1)
    tail = step[:, 2:] / jnp.maximum(reach, 1)[:, None]
    lengths = jnp.where(far, jnp.array(_LENGTHS_FAR), jnp.array(_LENGTHS_NEAR))
    jump, margin = jax.lax.cond(far, lambda: voxels.best_atom(), lambda: (tail, jnp.zeros((), tail.dtype)))
    candidates = jnp.concatenate([lengths[:, None, None] * tail, jump[None]])

    def attempt(index: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_jump = index == len(lengths)
        caution = jnp.where(is_jump, 1, jnp.where(far, _CAUTION_FAR, _CAUTION_NEAR))
        cautious, plain, change = voxels.with_best_m0(candidates[index], caution)
        rounding = 10 * jnp.finfo(plain.dtype).eps * jnp.abs(cautious)
        better = jnp.where(is_jump, plain + margin - best[1], cautious - best[0]) < -rounding
        costs = jnp.where(better, cautious, best[0]), jnp.where(better, plain, best[1])
        return *costs, jnp.where(better[:, None], change, best[2])

    worst = jnp.full(len(step), jnp.inf, step.dtype)
    return jax.lax.fori_loop(0, len(lengths) + far, attempt, (worst, worst, jnp.zeros_like(step)))[2]


def _product(left: Complex[Array, "I J"], right: Inexact[Array, "J K"]) -> Complex[Array, "I K"]:
    """In real arithmetic: XLA's complex matrix products are several times slower."""
    real, imaginary = left.real @ right.real, left.imag @ right.real
    if jnp.iscomplexobj(right):
        real, imaginary = real - left.imag @ right.imag, imaginary + left.real @ right.imag
    return jax.lax.complex(real, imaginary)
