"""Timers, memory, inputs and baselines that the cases share."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.fft

import teusqa_jax as tq

Row = dict[str, Any]
# The paper's in-vivo scan, as options of `teusqa simulate`.
IN_VIVO = (
    "--sequence ipfse-invivo --matrix 128x96x76 --correlation 0.3 "
    "--calibration 12x12 --calibration-contrast 77"
)


class Skipped(Exception):
    """The case needs something that is not here."""


def row(figure: str, value: float, unit: str = "", baseline: float | None = None, against: str = "") -> Row:
    compared = {} if baseline is None else {"baseline": float(baseline), "against": against}
    return {"figure": figure, "value": float(value), "unit": unit} | compared


def once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def warm(*functions: Callable[[], Any], repeats: int = 7) -> list[float]:
    """Median seconds of each. They take turns, so that a drift of the machine's speed hits all alike."""
    times = []
    for _ in range(repeats + 1):
        times.append([])
        for function in functions:
            # OpenBLAS threads spin for a while after a call, and would slow the next contestant.
            time.sleep(0.15)
            times[-1].append(once(function))
    return np.median(times[1:], axis=0).tolist()


def peak_gb(who: int = resource.RUSAGE_SELF) -> float:
    return in_gb(resource.getrusage(who).ru_maxrss)


def in_gb(maxrss: int) -> float:
    return maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def bare_ffts(scan: tq.Scan) -> Callable[[], np.ndarray]:
    """The 2·Q·C FFTs of one forward and adjoint operation, and nothing else: in place, on all cores."""
    images = np.ones((len(scan.mask), *scan.coils.shape), complex)
    quickly = {"workers": -1, "overwrite_x": True}
    return lambda: scipy.fft.ifft2(scipy.fft.fft2(images, **quickly), **quickly)


def teusqa(*arguments: object, **environment: str) -> bytes:
    """Run the command in a process of its own, and return what it prints."""
    command = [sys.executable, "-m", "teusqa_jax", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | environment).stdout


def cold_command(*arguments: object) -> tuple[bytes, float, float]:
    """With an empty compilation cache: the last line that it prints, its seconds, and its own peak in GB."""
    # A process inherits the peak of the one that starts it, so a small one stands between.
    starter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", starter, sys.executable, "-m", "teusqa_jax", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as cache:
        start, environment = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        *_, printed, peak = subprocess.check_output(command, env=environment).splitlines()
        return printed, time.perf_counter() - start, in_gb(int(peak))


def phantom_scan(
    name: str,
    shape: tuple[int, ...],
    model: tq.SignalModel | None = None,
    channels: int = 8,
    **options: object,
) -> tq.Scan:
    tissue = getattr(tq.phantoms, name)(shape)
    return tq.Scan(model or tq.IPFSE(), tissue, tq.phantoms.coils(shape, channels), **options)


def variance_call(scan: tq.Scan) -> Callable[[], jax.Array]:
    return lambda: tq.posterior_variance(
        scan.model, scan.theta, scan.coils, scan.mask, scan.sigma, scan.prior
    )


def noisy_kspace(scan: tq.Scan) -> jax.Array:
    clean = tq.simulate(scan.model, scan.theta, scan.coils, scan.mask)
    return tq.add_noise(clean, scan.mask, scan.sigma, jax.random.key(0))


def data_folder() -> Path:
    if "TEUSQA_DATA" not in os.environ:
        raise Skipped("set TEUSQA_DATA to the folder of public data (see docs/development.md)")
    return Path(os.environ["TEUSQA_DATA"])


def vials_scan() -> tq.Scan:
    data = data_folder()
    files = {name: data / "vials" / f"{name.lower()}.nii.gz" for name in ("m0", "roi", "T1", "T2")}
    tissue, geometry = tq.io.read_tissue(**files)
    return tq.Scan(tq.IPFSE(), tissue, tq.io.read_coils(data / "coils8" / "sens.cfl", geometry))


def mean_eta(result: tq.Evaluation) -> float:
    """The geometric mean over the parameters."""
    return float(np.exp(np.mean(np.log(list(result.eta.values())))))
