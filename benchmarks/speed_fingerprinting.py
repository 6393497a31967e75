"""A thousand contrasts: signals against blochsim."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import teusqa_jax as tq
from teusqa_jax.models.linearisation import linearise
from teusqa_jax.runtime.programs import compiled

from .measuring import Row, Skipped, row, warm

_PULSES = _TISSUES = 1000
# Of the signal and of each derivative, relative to its norm, in the worst tissue.
_ACCURACY = 1e-3
_STATES = (8, 12, 16, 24, 32, 48, 64, 96)
_curves = compiled(lambda model, theta: linearise(model, theta).curves)


def against_blochsim() -> Iterator[Row]:
    """Each side gets its cheapest settings that reach the accuracy, and both compute in float32."""
    try:
        import blochsim
        import torch
    except ImportError:
        raise Skipped("pip install torch blochsim") from None
    generator = np.random.default_rng(0)
    t1, t2 = np.exp(generator.uniform(np.log([[300], [30]]), np.log([[3000], [300]]), (2, _TISSUES)))
    theta = np.asarray(tq.MRF().to_theta(1.0, t1, t2))
    flips = np.array(tq.MRF(etl=_PULSES).flip_deg)

    def ours(rest_ms: float, states: int, double: bool = False) -> Callable[[], np.ndarray]:
        def run() -> np.ndarray:
            with jax.enable_x64(double):
                return np.asarray(_curves(tq.MRF(flips, rest_ms=rest_ms, states=states), jnp.asarray(theta)))

        return run

    def theirs(rest_ms: float, states: int, repetitions: int) -> Callable[[], np.ndarray]:
        # blochsim has no rest of its own, so the last TR holds it.
        tr = np.append(np.full(_PULSES - 1, 12.0), 12 + (rest_ms if repetitions > 1 else 0))
        arrays = [torch.as_tensor(array, dtype=torch.float32) for array in (flips, tr, t1, t2)]

        def run() -> np.ndarray:
            signal, slopes = blochsim.mrf_sim(
                *arrays, ("T1", "T2"), TI=20.0, states=states, nreps=repetitions
            )
            by_logarithm = slopes.detach().real.numpy() * np.stack([t1, t2], 1)[..., None].astype(np.float32)
            return np.concatenate([signal.detach().real.numpy()[:, None], by_logarithm], 1)

        return run

    for label, rest_ms, repetitions in (("in the steady state", 2000, (2, 3)), ("from rest", 1e6, (1,))):
        truth = ours(rest_ms, 128, double=True)()

        def is_accurate(run: Callable[[], np.ndarray], truth: np.ndarray = truth) -> bool:
            return np.max(np.linalg.norm(run() - truth, axis=2) / np.linalg.norm(truth, axis=2)) < _ACCURACY

        own = next(states for states in _STATES if is_accurate(ours(rest_ms, states)))
        other = next((s, n) for n in repetitions for s in _STATES if is_accurate(theirs(rest_ms, s, n)))
        times = warm(ours(rest_ms, own), theirs(rest_ms, *other), repeats=5)
        against = "blochsim with {} states and {} train(s)".format(*other)
        yield row(f"1000 tissues × 1000 pulses {label}, {own} states", times[0], "s", times[1], against)
