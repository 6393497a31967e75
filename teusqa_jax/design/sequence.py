"""Design a protocol with Optax, alone or together with the pattern."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from ..batching import compiled
from ..errors import InputError, require_positive
from ..models.base import SignalModel
from ..patterns.scattered import host_generator
from ..report import Progress, issue_warnings
from ..scan import Scan
from .goal import Design, Scored, Weights, as_scans, exponents, score
from .limits import Bounds, Limits, Position
from .pattern import improve_pattern, require_binary
from .unaliased import Subjects, log_eta, sample_subjects

_STARTS = 12
_STEPS = 400
_FINALISTS = 3
_PENALTY = 10.0


def design_sequence(
    scans: Scan | Sequence[Scan],
    bounds: Bounds | None = None,
    *,
    weights: Weights = None,
    max_rf_power: float | None = None,
    with_pattern: bool = False,
    rebalance: bool = True,
    effort: float = 1.0,
    key: PRNGKeyArray | int = 0,
    on_progress: Progress = None,
) -> Design:
    """A playable protocol with a higher η at the same σ, or else the scan's own.

    Adam runs from several starts on the η that the pattern would have without aliasing, and avoids
    lowering any weighted parameter's η. The best optima are then measured at full size with the pattern.

    Args:
        bounds: (low, high) for each setting that may change, such as {"ti_ms": (50, 3000), "flip_deg":
            (120, 180)}. TRs vary per TI, and angles per echo. By default `model.default_bounds()`.
        max_rf_power: A limit on `model.rf_power()`, in 180° pulses per second.
        with_pattern: Design a pattern for each of those optima, and keep the best pair.

    The other arguments are those of `design_pattern`.
    """
    listed, generator = as_scans(scans), host_generator(key)
    model = listed[0].model
    powers, limits = exponents(model, weights), Limits(model, bounds, max_rf_power)
    require_positive("effort", effort)
    if with_pattern:
        require_binary(listed[0])
    start = score(listed, powers)
    is_allowed = bool(limits.allows(model))
    finalists = _optima(listed, limits, powers, effort, generator) or ([model] if is_allowed else [])
    if not finalists:
        raise InputError("No playable protocol was found within the bounds and the RF limit. Widen them.")

    finalists = finalists[: _FINALISTS - with_pattern]
    best: Scored | None = start if is_allowed else None
    for done, finalist in enumerate(finalists, 1):
        changed = [scan.replace(model=finalist) for scan in listed]
        candidate = score(changed, powers)
        if with_pattern:
            share = effort / len(finalists)
            candidate = improve_pattern(changed, candidate, powers, rebalance, share, generator, None)
        if best is None or candidate.beats(best):
            best = candidate
        if on_progress:
            on_progress(done, len(finalists))
    assert best is not None
    notes = (
        []
        if is_allowed
        else ["The starting protocol lies outside the limits, so the design may be less efficient."]
    )
    result = Design.between(start, best, notes)
    issue_warnings(result)
    return result


def _optima(
    scans: list[Scan], limits: Limits, powers: np.ndarray, effort: float, generator: np.random.Generator
) -> list[SignalModel]:
    """The distinct feasible optima, best first."""
    subjects, density = sample_subjects(scans, generator), np.mean(scans[0].mask, (1, 2), dtype=float)
    own, found = limits.position_of(limits.model), []
    for index in range(max(2, round(effort * _STARTS))):
        # The user's protocol often sits where the gradient vanishes, as at 180°, so it is nudged too.
        first = {
            name: generator.random(value.shape)
            if index
            else np.clip(value + generator.normal(0, 0.01, value.shape), 0, 1)
            for name, value in own.items()
        }
        lowest, position = _descend(limits, first, subjects, density, powers)
        if np.isfinite(lowest):
            found.append((float(lowest), limits.protocol(position)))
    distinct: list[tuple[float, SignalModel]] = []
    for loss, model in sorted(found, key=lambda optimum: optimum[0]):
        if not distinct or 0.002 < loss - distinct[-1][0] < 0.1:
            distinct.append((loss, model))
    return [model for _, model in distinct]


@compiled
def _descend(
    limits: Limits, start: Position, subjects: Subjects, density: Array, powers: Array
) -> tuple[Array, Position]:
    """Projected Adam. Returns the best feasible point that it met."""
    reference = log_eta(limits.model, subjects, density)
    guard = jnp.where(limits.allows(limits.model), _PENALTY, 0) * (powers > 0)

    def objective(position: Position) -> tuple[Array, Array]:
        model = limits.protocol(position)
        gain = log_eta(model, subjects, density) - reference
        loss = guard @ jax.nn.relu(-gain) - powers @ gain
        return loss + _PENALTY * limits.violation(model), jnp.where(limits.allows(model), loss, jnp.inf)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, _STEPS, alpha=0.003), b2=0.9)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        position, state, best = carry
        gradient, loss = jax.grad(objective, has_aux=True)(position)
        best = jax.tree.map(lambda new, old: jnp.where(loss < best[0], new, old), (loss, position), best)
        updates, state = optimizer.update(gradient, state)
        return (
            jax.tree.map(lambda x: jnp.clip(x, 0, 1), optax.apply_updates(position, updates)),
            state,
            best,
        ), None

    nothing = (jnp.full((), jnp.inf, reference.dtype), start)
    return jax.lax.scan(step, (start, optimizer.init(start), nothing), length=_STEPS)[0][2]
