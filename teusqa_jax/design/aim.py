"""What the search for a protocol minimises, and its quick descent without aliasing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..models.base import SignalModel
from ..runtime.programs import compiled
from .goal import Exponents
from .limits import Limits, Position
from .quick_bias import Cases, Coverage, quick_squared_bias
from .quick_eta import Rings, quick_log_eta
from .voxel_sample import Voxels

_STEPS = 400
# A broken limit, or a parameter's η falling, counts this many times as much as a gain.
_PENALTY = 10.0
# A search may end at that limit, which aliasing or another subject then moves by about this much in ln η.
_SAFE_GAIN = 0.05

# The position, Adam's state, and the lowest loss so far with its position.
_Descent = tuple[Position, optax.OptState, tuple[Array, Position]]


class Start(NamedTuple):
    """What a candidate is measured against.

    Attributes:
        log_eta: The `quick_log_eta` of the starting protocol.
        noise: Its squared CV.
        is_protected: For each entry of theta, whether its η must not fall.
    """

    log_eta: Float[np.ndarray, " P"]
    noise: Float[np.ndarray, " P"]
    is_protected: Float[np.ndarray, " P"]


class Aim(NamedTuple):
    """For protocols with one set of counts, and one sampling."""

    limits: Limits
    cases: Cases
    subjects: list[Voxels]
    coverage: Coverage
    rings: Rings
    exponents: Exponents
    start: Start

    def quick_gain(self, model: SignalModel) -> Float[Array, " P"]:
        """In ln η over the start, without aliasing."""
        density = jnp.asarray(self.coverage.of_lines)
        return (
            quick_log_eta(model, self.subjects, density, self.rings, self.limits.concatenations)
            - self.start.log_eta
        )

    def loss(
        self, model: SignalModel, gain: Float[Array, " P"], bias: Float[Array, " P"] | None
    ) -> tuple[Array, Array]:
        """With a penalty for broken limits; and without, but infinite where they are broken.

        Args:
            bias: The squared systematic error, if there are mismatches.
        """
        goal = gain
        if bias is not None:
            # The noise is that of a scan as long as the start.
            goal = -jnp.log(jnp.exp(-gain) + bias / self.start.noise)
        falling = jax.nn.relu(_SAFE_GAIN - gain)
        loss = _PENALTY * self.start.is_protected @ falling - self.exponents @ goal
        return loss + _PENALTY * self.limits.violation(model), jnp.where(
            self.limits.allows(model), loss, jnp.inf
        )


@compiled
def quick_descent(aim: Aim, start: Position) -> tuple[Array, Position]:
    """Projected Adam. Returns the best feasible point that it met, after its loss."""

    def objective(position: Position) -> tuple[Array, Array]:
        model = aim.limits.protocol(position)
        bias = quick_squared_bias(model, aim.cases, aim.subjects, aim.coverage) if aim.cases else None
        return aim.loss(model, aim.quick_gain(model), bias)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, _STEPS, alpha=0.003), b2=0.9)

    def step(carry: _Descent, _: None) -> tuple[_Descent, None]:
        position, state, best = carry
        gradient, loss = jax.grad(objective, has_aux=True)(position)
        best = jax.tree.map(lambda new, old: jnp.where(loss < best[0], new, old), (loss, position), best)
        updates, state = optimizer.update(gradient, state)
        position = jax.tree.map(lambda x: jnp.clip(x, 0, 1), optax.apply_updates(position, updates))
        return (position, state, best), None

    nothing = (jnp.full((), jnp.inf, aim.start.log_eta.dtype), start)
    (_, _, best), _ = jax.lax.scan(step, (start, optimizer.init(start), nothing), length=_STEPS)
    return best
