"""Run as a module, it times each call whose name it reads, with the release in the working folder."""

import functools
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import teusqa_jax as tq

from .measuring import once, phantom_scan, variance_call


def _reconstructions(scan: tq.Scan, draws: int) -> Callable[[], object]:
    """The noise decides how many steps the empty voxels take, and so does rounding. One draw says little."""
    clean = np.asarray(tq.simulate(scan.model, scan.theta, scan.coils, scan.mask))
    noise = (np.random.default_rng(seed).normal(0, scan.sigma, (*clean.shape, 2)) for seed in range(draws))
    scans = [jax.device_put(clean + one @ [1, 1j]) for one in noise]
    return lambda: [tq.reconstruct(scan.model, one, scan.coils, scan.mask, scan.sigma).theta for one in scans]


def _fit(scan: tq.Scan) -> Callable[[], object]:
    clean = np.asarray(jax.vmap(lambda voxel: scan.model(voxel))(scan.theta[scan.roi])).T
    images = clean + np.random.default_rng(0).normal(0, 0.01, (*clean.shape, 2)) @ [1, 1j]
    return functools.partial(tq.fit, scan.model, images, sigma=0.01)


_head = functools.partial(phantom_scan, "head")
CALLS: dict[str, Callable[[], Callable[[], object]]] = {
    "exact variance, 24×24": lambda: variance_call(_head((24, 24))),
    "η at 128×128": lambda: functools.partial(tq.evaluate, _head((128, 128)), "full"),
    "6 reconstructions, 64×128": lambda: _reconstructions(_head((64, 128)), 6),
    "2 reconstructions of spokes, 32×32": lambda: _reconstructions(
        _head((32, 32), pattern=tq.Pattern("radial", 8), snr=300), 2
    ),
    "fit of 128×128 images": lambda: _fit(_head((128, 128))),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    prepared = functools.cache(lambda name: CALLS[name]())
    for line in sys.stdin:
        call = prepared(line.strip())
        # BLAS threads of the other contestant spin for a while.
        time.sleep(0.15)
        print(once(call), flush=True)
