"""The matrix-free variance and the reconstruction."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import teusqa_jax as tq

from .measuring import Row, bare_ffts, noisy_kspace, once, peak_gb, phantom_scan, row, warm


def full_size() -> Iterator[Row]:
    per_draw = {}
    for shape in ((64, 64), (64, 128), (128, 128), (256, 256)):
        scan = phantom_scan("head", shape)
        result = tq.evaluate(scan, "full")
        if shape == (256, 256):
            yield row("peak memory of the process", peak_gb(), "GB")
        ours, ffts = warm(lambda scan=scan: tq.evaluate(scan, "full").eta, bare_ffts(scan), repeats=3)
        margin = max(result.eta_interval[name][1] / eta - 1 for name, eta in result.eta.items())
        yield row(
            f"Halton {shape[0]}×{shape[1]}: η ± {margin:.2%}, {result.draws} draws",
            ours,
            "s",
            ffts,
            "the bare FFTs",
        )
        per_draw[shape] = ours / result.draws
    yield row(
        "growth of the time per draw from 64² to 256²",
        per_draw[256, 256] / per_draw[64, 64],
        "",
        16 * 8 / 6,
        "N log N",
    )


def reconstruction() -> Iterator[Row]:
    for name in ("tubes", "head"):
        scan = phantom_scan(name, (64, 128))
        arguments = scan.model, noisy_kspace(scan), jnp.asarray(scan.coils), scan.mask, scan.sigma
        first = once(lambda arguments=arguments: tq.reconstruct(*arguments))
        found = tq.reconstruct(*arguments)
        finer = tq.reconstruct(*arguments, tolerance=0.02, max_iterations=200)
        assert found.converged and finer.converged
        if name == "tubes":
            yield row("peak memory of the process", peak_gb(), "GB")
        ours, ffts = warm(lambda arguments=arguments: tq.reconstruct(*arguments), bare_ffts(scan))
        yield row(
            f"{name}, 64×128, R = 32, cold: {found.iterations} iterations", ours, "s", ffts, "the bare FFTs"
        )
        if name == "tubes":
            yield row("compilation", first - ours, "s")
        errors = [
            np.sqrt(np.mean((np.asarray(r.theta) - scan.theta)[scan.roi][:, 2:] ** 2)) for r in (found, finer)
        ]
        yield row(
            f"{name}: RMS error of ln T1, ln T2",
            errors[0],
            "",
            errors[1],
            f"that at 0.02 SD, {finer.iterations} iterations",
        )


def growth_with_contrasts() -> Iterator[Row]:
    """An iteration's time is that of a fit with five, less that of one with a single one."""
    seconds = []
    for pulses in (100, 1000):
        scan = phantom_scan("head", (64, 64), tq.MRF(etl=pulses), pattern=tq.Pattern("halton", pulses / 4))
        arguments = scan.model, noisy_kspace(scan), scan.coils, scan.mask, scan.sigma
        fit = functools.partial(tq.reconstruct, *arguments, compress=tq.Compression(20))
        one, five = warm(*(functools.partial(fit, max_iterations=count) for count in (1, 5)), repeats=15)
        assert fit(max_iterations=5).iterations == 5
        seconds.append((five - one) / 4)
    yield row("an iteration with 1000 contrasts", seconds[1], "s", seconds[0], "that with 100")
