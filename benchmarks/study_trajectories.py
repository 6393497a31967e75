"""Radial and spiral scans: η against Monte Carlo, the cost of an iteration, and designed angles."""

import functools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp

import teusqa_jax as tq
from teusqa_jax.inference.posterior import Posterior
from teusqa_jax.workflows.scan.scan import problem_of

from .measuring import Row, mean_eta, noisy_kspace, phantom_scan, row, warm

_SHAPE = (48, 48)
# The SNR refers to a Cartesian volume, which has far more readouts for each plane than one slice does.
_SCANS = {
    "golden-angle radial Look-Locker": (tq.LookLocker(lines=8), tq.Pattern("radial", readouts=8)),
    "spiral fingerprinting": (tq.MRF(), tq.Pattern("spiral", readouts=1, falloff=2)),
}
_SNR = 150


def monte_carlo() -> Iterator[Row]:
    for name, (model, pattern) in _SCANS.items():
        result = tq.monte_carlo(phantom_scan("head", _SHAPE, model, pattern=pattern, snr=_SNR), 16)
        for parameter, eta in result.eta.items():
            figure = f"{name}, {result.not_converged} not converged: η {parameter}"
            yield row(figure, eta, "/s", result.predicted.eta[parameter], "predicted")
            yield row("  its CV", 100 * result.cv[parameter], "%")
    model, pattern = _SCANS["golden-angle radial Look-Locker"]
    coarse = tq.monte_carlo(phantom_scan("head", (24, 24), model, pattern=pattern, snr=_SNR), 16)
    yield row("radial on 24×24: η T1", coarse.eta["T1"], "/s", coarse.predicted.eta["T1"], "predicted")
    yield row("  the median voxel's ratio", coarse.ratio["T1"]["median"])


def iteration() -> Iterator[Row]:
    for size in (64, 128):
        radial = phantom_scan("head", (size, size), pattern=tq.Pattern("radial", 16), snr=50 * size**0.5)
        cartesian = phantom_scan("head", (size, size), pattern=tq.Pattern("halton", (4, 4)))
        fits = [
            functools.partial(
                tq.reconstruct, scan.model, noisy_kspace(scan), jnp.asarray(scan.coils), scan.mask, scan.sigma
            )
            for scan in (radial, cartesian)
        ]
        found, seconds = [fit() for fit in fits], warm(*fits, repeats=3)
        assert all(one.converged for one in found)
        each = [total / int(one.iterations) for total, one in zip(seconds, found, strict=True)]
        yield row(
            f"{size}×{size}: one radial iteration, with its share of the set-up",
            each[0],
            "s",
            each[1],
            "Halton",
        )
        yield row("  iterations", found[0].iterations, "", found[1].iterations, "Halton's")
        ours, theirs = warm(_inner_step(radial), _inner_step(cartesian))
        yield row("  one product with the Fisher matrix", ours, "s", theirs, "Halton")


def _inner_step(scan: tq.Scan) -> Callable[[], jax.Array]:
    """The work of one step of conjugate gradients, on 12 temporal directions."""
    precision = eqx.filter_jit(Posterior)(problem_of(scan).at_slice(0), 12).precision
    change = jnp.ones(precision.blocks.shape[1:], jnp.float32)
    return functools.partial(eqx.filter_jit(precision.fisher), change)


def angles() -> Iterator[Row]:
    scans = {
        "radial Look-Locker, 8 spokes": _SCANS["golden-angle radial Look-Locker"],
        "radial FSE, 4 spokes": (tq.FSE(), tq.Pattern("radial", readouts=4)),
    }
    for name, (model, pattern) in scans.items():
        designed = tq.design_pattern(phantom_scan("head", _SHAPE, model, pattern=pattern, snr=_SNR)).mask
        for phantom in ("tubes", "checkerboard"):
            unseen = phantom_scan(phantom, _SHAPE, model, pattern=pattern, snr=_SNR)
            golden, design = (
                mean_eta(tq.evaluate(scan, "full", method="exact"))
                for scan in (unseen, unseen.replace(pattern=designed))
            )
            yield row(f"{name}, on the {phantom}: η", design, "/s", golden, "the golden angle's")
