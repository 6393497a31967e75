"""The matrix-free variance and the reconstruction."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import teusqa_jax as tq

from .measuring import Row, Skipped, noisy_kspace, once, peak_gb, phantom_scan, plain_pass, row, warm


def full_size() -> Iterator[Row]:
    per_draw = {}
    for size in (64, 128, 256):
        scan = phantom_scan("head", (size, size))
        result = tq.evaluate(scan, "full")
        if size == 256:
            yield row("peak memory of the process", peak_gb(), "GB")
        ours, plain = warm(lambda scan=scan: tq.evaluate(scan, "full").eta, plain_pass(scan), repeats=3)
        margin = max(result.eta_interval[name][1] / eta - 1 for name, eta in result.eta.items())
        yield row(
            f"Halton {size}×{size}: η ± {margin:.2%}, {result.draws} draws", ours, "s", plain, "a plain pass"
        )
        per_draw[size] = ours / result.draws
    yield row(
        "growth of the time per draw from 64² to 256²",
        per_draw[256] / per_draw[64],
        "",
        16 * 8 / 6,
        "N log N",
    )


def reconstruction() -> Iterator[Row]:
    for name in ("tubes", "head"):
        scan = phantom_scan(name, (64, 128))
        arguments = scan.model, noisy_kspace(scan), jnp.asarray(scan.coils), scan.mask, scan.sigma
        first = once(lambda arguments=arguments: tq.reconstruct(*arguments))
        found, finer = (
            tq.reconstruct(*arguments),
            tq.reconstruct(*arguments, tolerance=0.02, max_iterations=200),
        )
        assert found.converged and finer.converged
        if name == "tubes":
            yield row("peak memory of the process", peak_gb(), "GB")
        ours, plain = warm(lambda arguments=arguments: tq.reconstruct(*arguments), plain_pass(scan))
        yield row(
            f"{name}, 64×128, R = 32, cold: {found.iterations} iterations", ours, "s", plain, "a plain pass"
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


def against_bart() -> Iterator[Row]:
    python = os.environ.get("BARTORCH_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import bartorch"], capture_output=True).returncode:
        raise Skipped("install bartorch, or set BARTORCH_PYTHON to a Python that has it")
    scan = phantom_scan("tubes", (64, 64), tq.FSE(etl=18), pattern=tq.Pattern("halton", 4))
    kspace, coils, truth = noisy_kspace(scan), jnp.asarray(scan.coils), scan.tissue.maps["T2"]

    # BART pulls towards its start, which tames the empty voxels. A T2 prior of 70 ms ×/÷ 2 does likewise.
    narrow = tq.Prior(scan.prior.mean, scan.prior.covariance.at[2, 2].set(np.log(2) ** 2))

    def ours(prior: tq.Prior | None) -> jnp.ndarray:
        return tq.reconstruct(scan.model, kspace, coils, scan.mask, scan.sigma, prior).theta

    def error(t2: np.ndarray) -> float:
        return 100 * float(np.sqrt(np.mean((np.asarray(t2) / truth - 1)[scan.roi] ** 2)))

    seconds, narrow_seconds = warm(lambda: ours(None), lambda: ours(narrow))
    own_error = error(np.exp(ours(None)[..., 2]))
    yield row("ours with a narrower prior: time", narrow_seconds, "s", seconds, "the default")
    yield row(
        "ours with a narrower prior: RMS error of T2",
        error(np.exp(ours(narrow)[..., 2])),
        "%",
        own_error,
        "the default",
    )
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "in.npz"), kspace=kspace, coils=coils, te=10.0 * np.arange(1, 19))
        subprocess.run(
            [python, str(Path(__file__).with_name("bart_peer.py")), folder], check=True, stdout=sys.stderr
        )
        for run in json.loads(Path(folder, "out.json").read_text()):
            label = f"bartorch moba, {run['iterations']} steps"
            yield row(f"{label}: time", run["seconds"], "s", seconds, "ours")
            yield row(f"{label}: RMS error of T2", error(run["T2"]), "%", own_error, "ours")
