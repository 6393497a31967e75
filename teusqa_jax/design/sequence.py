"""Design a protocol with Optax, alone or together with the pattern."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..errors import InputError
from ..linalg.randomness import Seed, host_generator
from ..models.base import SignalModel
from ..models.spin_echo import FSE, GRASE, IPFSE
from ..models.timing import duration_s, shot_repetitions
from ..pulseq.layout import layout_of
from ..pulseq.setup import ScanSetup
from ..report import issue_warnings
from ..runtime.programs import compiled
from ..runtime.progress import Progress, Task, progress
from ..sampling.scan_time import scan_time
from ..workflows.scan.mismatch import Mismatch
from ..workflows.scan.scan import Scan
from .goal import (
    Scored,
    Weights,
    as_scans,
    check_effort,
    exponents_of,
    score,
    with_first_budget,
    with_total_error,
)
from .hardware import hardware_for
from .limits import Bounds, Limits, Position
from .pattern import improve_pattern, require_designable
from .quick_bias import Cases, Coverage, coverage_of, design_cases, quick_squared_bias, simulates
from .quick_eta import is_costly, quick_log_eta, sample_subjects
from .result import Design, design_between
from .voxel_sample import Voxels

# Orders of TIs give many optima. At an effort of 1, this many random starts are tried.
_STARTS = 12
_STARTS_OF_A_LONG_TRAIN = 2
_REFOCUSING_DEG = (60, 180)
_STEPS = 400
# So many of the best optima are evaluated with their aliasing.
_FINALISTS = 3
# A broken limit, or a parameter's η falling, counts this many times as much as a gain.
_PENALTY = 10.0
# A search that trades η for accuracy ends at the limit, which aliasing then moves by about this much in ln η.
_SAFE_GAIN = 0.05
# Optima whose ln η differ by less are one and the same. Those that lag by more cannot win.
_SAME_OPTIMUM, _HOPELESS = 0.002, 0.1

# The position, Adam's state, and the lowest loss so far with its position.
_Descent = tuple[Position, optax.OptState, tuple[Array, Position]]


def design_sequence(
    scans: Scan | Sequence[Scan],
    bounds: Bounds | None = None,
    *,
    weights: Weights = None,
    max_rf_power: float | None = None,
    with_pattern: bool = False,
    rebalance: bool = True,
    effort: float = 1.0,
    key: Seed = 0,
    on_progress: Progress = None,
    mismatch: Mismatch | None = None,
    setup: ScanSetup | None = None,
    compress: bool = True,
) -> Design:
    """Search for timings and angles with a higher η at the same σ.

    Adam runs from several starts on the η that the pattern would have without aliasing, and avoids lowering
    any weighted parameter's η. The best optima are then evaluated at full size with the pattern. This goes
    beyond the paper.

    Args:
        scans: One scan, or several subjects with the same model, matrix and pattern.
        bounds: (low, high) for each setting that may change, in its unit, such as {"ti_ms": (50, 3000),
            "flip_deg": (120, 180)}. TRs vary per TI, and angles per echo. By default
            `model.default_bounds()`.
        weights: The exponent of each parameter's η in the goal. By default all are equal.
        max_rf_power: A limit on `model.rf_power()`, in 180° pulses per second.
        with_pattern: Design a pattern for each of those optima, and keep the best pair.
        rebalance: As in `design_pattern`.
        effort: Scales the length of the search.
        key: A JAX key or an integer seed.
        on_progress: Called with the optima evaluated and their total.
        mismatch: Minimise the total error instead, at the worst of these, such as {"B1": [0.8, 0.9, 1.1,
            1.2]}. The noise in it is that of a scan as long as the start. With B1 among them, the default
            bounds also free a spin echo's refocusing angles.
        setup: Keep to what this scanner can play in this field of view, at the start's bandwidth. The start
            and the design are then scored as `io.write_pulseq` plays them.
        compress: As in `evaluate`, by which the candidates are scored.

    Returns:
        A playable protocol with its gain; or the scan's own, if nothing better was found.

    Raises:
        InputError: If no playable protocol lies within the limits.

    Warns:
        ResultWarning: For each entry of the result's `warnings`.
    """
    listed, generator = as_scans(scans, compress), host_generator(key)
    model, hardware = listed[0].model, None
    notes: tuple[str, ...] = ()
    if setup is not None:
        hardware, model, notes = hardware_for(model, layout_of(listed[0].mask, setup), setup)
        listed = [scan.replace(model=model) for scan in listed]
    cases = design_cases(listed[0], mismatch)
    if bounds is None and "B1" in cases and isinstance(model, IPFSE | FSE | GRASE):
        bounds = model.default_bounds() | {"flip_deg": _REFOCUSING_DEG}
    exponents, limits = exponents_of(listed[0], weights), Limits(model, bounds, max_rf_power, hardware)
    check_effort(effort)
    if with_pattern:
        require_designable(listed[0])
    is_allowed = bool(limits.allows(model))
    subjects, coverage = (
        sample_subjects(listed, generator),
        coverage_of(listed, bool(cases) and not with_pattern),
    )
    seconds = float(scan_time(model, listed[0].mask))

    def valued(scored: Scored) -> Scored:
        if not cases:
            return scored
        bias = quick_squared_bias(scored.evaluations[0].scan.model, cases, subjects, coverage)
        return with_total_error(scored, exponents, np.asarray(bias), seconds)

    with progress("Searching for protocols") as advance:
        start = valued(score(listed, exponents))
        finalists = _optima(subjects, coverage, limits, cases, exponents, effort, generator, advance)
    if not finalists and not is_allowed:
        raise InputError("No playable protocol was found within the bounds and the RF limit. Widen them.")

    finalists = finalists[: _FINALISTS - with_pattern] or [model]
    best: Scored | None = start if is_allowed else None
    with progress("Designing", len(finalists), on_progress) as advance:
        for done, finalist in enumerate(finalists, 1):
            played = hardware.nearest(finalist) if hardware else finalist
            changed = [scan.replace(model=played) for scan in listed]
            with progress("One protocol") as advance_pattern:
                candidate = score(changed, exponents)
                if with_pattern:
                    search = rebalance, effort / len(finalists), generator, advance_pattern
                    candidate = improve_pattern(changed, candidate, exponents, *search)
                candidate = valued(candidate)
            if best is None or candidate.beats(best):
                best = candidate
            advance(done, len(finalists))
    assert best is not None
    if not is_allowed:
        notes = (
            *notes,
            "The starting protocol lies outside the limits, so the design may be less efficient.",
        )
    before = with_first_budget(start, mismatch)
    result = design_between(before, before if best is start else with_first_budget(best, mismatch), notes)
    issue_warnings(result)
    return result


def _optima(
    subjects: list[Voxels],
    coverage: Coverage,
    limits: Limits,
    cases: Cases,
    exponents: np.ndarray,
    effort: float,
    generator: np.random.Generator,
    advance: Task,
) -> list[SignalModel]:
    """The distinct feasible optima, best first."""
    own, found = limits.position_of(limits.model), []
    starts = max(
        2,
        round(effort * (_STARTS_OF_A_LONG_TRAIN if is_costly(limits.model) or simulates(cases) else _STARTS)),
    )
    for index in range(starts):
        # The user's protocol often sits where the gradient vanishes, as at 180°, so it is nudged too.
        first = {
            name: generator.random(value.shape)
            if index
            else np.clip(value + generator.normal(0, 0.01, value.shape), 0, 1)
            for name, value in own.items()
        }
        lowest, position = _descend(limits, cases, first, subjects, coverage, exponents)
        if np.isfinite(lowest):
            found.append((float(lowest), limits.protocol(position)))
        advance(index + 1, starts)
    distinct: list[tuple[float, SignalModel]] = []
    for loss, model in sorted(found, key=lambda optimum: optimum[0]):
        if not distinct or _SAME_OPTIMUM < loss - distinct[-1][0] < _HOPELESS:
            distinct.append((loss, model))
    return [model for _, model in distinct]


@compiled
def _descend(
    limits: Limits,
    cases: Cases,
    start: Position,
    subjects: list[Voxels],
    coverage: Coverage,
    exponents: Array,
) -> tuple[Array, Position]:
    """Projected Adam. Returns the best feasible point that it met."""
    density = jnp.asarray(coverage.of_lines)
    reference = quick_log_eta(limits.model, subjects, density)
    penalty_for_falling = jnp.where(limits.allows(limits.model), _PENALTY, 0) * (exponents > 0)

    def objective(position: Position) -> tuple[Array, Array]:
        model = limits.protocol(position)
        gain = quick_log_eta(model, subjects, density) - reference
        goal = gain
        if cases:
            # The start's squared CV, so that the noise is that of a scan as long as the start.
            noise = jnp.exp(-reference) / duration_s(limits.model, shot_repetitions(limits.model, density))
            goal = -jnp.log(jnp.exp(-gain) + quick_squared_bias(model, cases, subjects, coverage) / noise)
        loss = penalty_for_falling @ jax.nn.relu(_SAFE_GAIN * bool(cases) - gain) - exponents @ goal
        return loss + _PENALTY * limits.violation(model), jnp.where(limits.allows(model), loss, jnp.inf)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, _STEPS, alpha=0.003), b2=0.9)

    def step(carry: _Descent, _: None) -> tuple[_Descent, None]:
        position, state, best = carry
        gradient, loss = jax.grad(objective, has_aux=True)(position)
        best = jax.tree.map(lambda new, old: jnp.where(loss < best[0], new, old), (loss, position), best)
        updates, state = optimizer.update(gradient, state)
        position = jax.tree.map(lambda x: jnp.clip(x, 0, 1), optax.apply_updates(position, updates))
        return (position, state, best), None

    nothing = (jnp.full((), jnp.inf, reference.dtype), start)
    (_, _, best), _ = jax.lax.scan(step, (start, optimizer.init(start), nothing), length=_STEPS)
    return best
