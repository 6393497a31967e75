"""What a gradient costs, over the value alone. Both are compiled by `jax.jit`, as a user would."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import teusqa_jax as tq

from .measuring import Row, noisy_kspace, once, peak_gb, phantom_scan, row, warm

_SHAPE = (128, 128)
# At 180° the gradient by a refocusing angle is zero.
_MODEL = tq.IPFSE(flip_deg=np.full(18, 160.0))


def of_eta() -> Iterator[Row]:
    scan = phantom_scan("head", _SHAPE, _MODEL)
    yield _compared("η, by the protocol and the mask's weights", _log_eta(scan), scan.model, 1.0 * scan.mask)


def of_reconstruction() -> Iterator[Row]:
    scan = phantom_scan("head", _SHAPE, _MODEL)

    def error(estimator: str, model: tq.SignalModel, kspace: jax.Array) -> jax.Array:
        found = tq.reconstruct(model, kspace, scan.coils, scan.mask, scan.sigma, estimator=estimator)
        return jnp.where(found.converged, jnp.mean((found.theta - scan.theta)[scan.roi][:, 2:] ** 2), jnp.nan)

    for estimator in ("map", "tissue"):
        figure = f"error of `{estimator}`, by the protocol and the data"
        yield _compared(figure, functools.partial(error, estimator), scan.model, noisy_kspace(scan))


def of_fingerprinting() -> Iterator[Row]:
    scan = phantom_scan("head", _SHAPE, tq.MRF(etl=500), pattern=tq.Pattern("halton", 128))
    both, found = jax.jit(jax.value_and_grad(_log_eta(scan))), []
    seconds = once(lambda: found.append(both(scan.model, scan.mask)) or found)
    _require_finite(found)
    yield row("η and its gradient by the protocol, Q = 500, with compilation", seconds, "s")
    yield row("peak memory of the process", peak_gb(), "GB")


def _log_eta(scan: tq.Scan) -> Callable[..., jax.Array]:
    def log_eta(model: tq.SignalModel, mask: jax.Array) -> jax.Array:
        variance = tq.posterior_variance(model, scan.theta, scan.coils, mask, scan.sigma, scan.prior, draws=8)
        return jnp.log(tq.time_efficiency(model, variance, scan.roi, tq.scan_time(model, mask))["T2"])

    return log_eta


def _compared(figure: str, function: Callable[..., jax.Array], *inputs: object) -> Row:
    inputs = jax.device_put(inputs)
    value, both = jax.jit(function), jax.jit(jax.value_and_grad(function, (0, 1)))
    _require_finite(both(*inputs))
    times = warm(lambda: both(*inputs), lambda: value(*inputs), repeats=3)
    return row(figure, times[0], "s", times[1], "the value")


def _require_finite(tree: object) -> None:
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)), "A solve did not converge."
