"""Run as a script, it times each call whose name it reads, with the release that is first on the path."""

import functools
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import teusqa_jax as tq


def _head(*shape: int, **options: object) -> tq.Scan:
    return tq.Scan(tq.IPFSE(), tq.phantoms.head(shape), tq.phantoms.coils(shape, 8), **options)


def _exact(scan: tq.Scan) -> Callable[[], object]:
    return lambda: tq.posterior_variance(
        scan.model, scan.theta, scan.coils, scan.mask, scan.sigma, scan.prior
    )


def _reconstruction(scan: tq.Scan) -> Callable[[], object]:
    clean = np.asarray(tq.simulate(scan.model, scan.theta, scan.coils, scan.mask))
    noise = np.random.default_rng(0).normal(0, scan.sigma, (*clean.shape, 2)) @ [1, 1j]
    kspace = jax.device_put(clean + noise)
    return lambda: tq.reconstruct(scan.model, kspace, scan.coils, scan.mask, scan.sigma).theta


def _fit(scan: tq.Scan) -> Callable[[], object]:
    clean = np.asarray(jax.vmap(lambda voxel: scan.model(voxel))(scan.theta[scan.roi])).T
    images = clean + np.random.default_rng(0).normal(0, 0.01, (*clean.shape, 2)) @ [1, 1j]
    return functools.partial(tq.fit, scan.model, images, sigma=0.01)


CALLS: dict[str, Callable[[], Callable[[], object]]] = {
    "exact variance, 24×24": lambda: _exact(_head(24, 24)),
    "η at 128×128": lambda: functools.partial(tq.evaluate, _head(128, 128), "full"),
    "reconstruction, 64×128": lambda: _reconstruction(_head(64, 128)),
    "reconstruction of spokes, 32×32": lambda: _reconstruction(
        _head(32, 32, pattern=tq.Pattern("radial", 8), snr=300)
    ),
    "fit of 128×128 images": lambda: _fit(_head(128, 128)),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    prepared = functools.cache(lambda name: CALLS[name]())
    for line in sys.stdin:
        call = prepared(line.strip())
        # BLAS threads of the other contestant spin for a while.
        time.sleep(0.15)
        start = time.perf_counter()
        jax.block_until_ready(call())
        print(time.perf_counter() - start, flush=True)
