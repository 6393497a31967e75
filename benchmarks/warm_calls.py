"""Run as a module, it times each call whose name it reads, with the release in the working folder."""

import dataclasses
import functools
import importlib
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import teusqa_jax as tq

from .measuring import phantom_scan, teusqa, variance_call

# What is timed, and what then tells its result's accuracy: an RMS error of ln T1 and ln T2, or an η.
Call = tuple[Callable[[], object], Callable[[object], float] | None]


def _reconstructions(scan: tq.Scan, draws: int) -> Call:
    """The noise decides how many steps the empty voxels take, and so does rounding. One draw says little.

    The first call makes one of them, and later ones all.
    """
    clean, scans = np.asarray(tq.simulate(scan.model, scan.theta, scan.coils, scan.mask)), []
    taken = clean != 0
    for seed in range(draws):
        kspace = clean.copy()
        kspace[taken] += np.random.default_rng(seed).normal(0, scan.sigma, (taken.sum(), 2)) @ [1, 1j]
        scans.append(jax.device_put(kspace))
    counts = iter([1])

    def run() -> list:
        some = scans[: next(counts, draws)]
        return [tq.reconstruct(scan.model, one, scan.coils, scan.mask, scan.sigma).theta for one in some]

    return run, lambda found: np.sqrt(np.mean((np.array(found) - scan.theta)[:, scan.roi][..., 2:] ** 2))


def _fit(scan: tq.Scan) -> Call:
    clean = np.asarray(jax.vmap(lambda voxel: scan.model(voxel))(scan.theta[scan.roi])).T
    images = clean + np.random.default_rng(0).normal(0, 0.01, (*clean.shape, 2)) @ [1, 1j]
    return (
        functools.partial(tq.fit, scan.model, images, sigma=0.01),
        lambda found: np.sqrt(np.mean((found.theta - scan.theta[scan.roi])[:, 2:] ** 2)),
    )


def _eta(scan: tq.Scan) -> Call:
    return functools.partial(tq.evaluate, scan, "full"), lambda found: found.eta["T2"]


def _coil_maps() -> Call:
    shape = 224, 176
    kspace = tq.forward(tq.phantoms.head(shape).m0[None], tq.phantoms.coils(shape, 32), np.ones((1, *shape)))[
        0
    ]
    return functools.partial(tq.estimate_coils, kspace), None


def _raw_slice(has_noise_scan: bool = True, has_regions: bool = False) -> Call:
    """To maps with their SDs. The coils are given."""
    scan = _head((1, 64, 128))
    tq.io.write_raw(path := Path(tempfile.mkdtemp(dir=_scratch().name), "raw.h5"), scan)
    raw = tq.io.read_raw(path)
    raw = raw if has_noise_scan else dataclasses.replace(raw, noise_covariance=None)
    roi = scan.tissue.roi if has_regions else None
    return (
        functools.partial(tq.reconstruct_volume, raw, scan.model, coils=scan.coils, roi=roi),
        lambda found: np.sqrt(np.mean(np.log(found.maps["T2"] / scan.tissue.maps["T2"])[scan.roi] ** 2)),
    )


def _sequence_file() -> Call:
    scan = "--sequence ipfse-invivo --matrix 96x76 --readout 128 --fov-mm 256x192x152"
    teusqa("pattern", *scan.split(), "--pulseq", "--out", folder := Path(_scratch().name, "played"))
    # No public function reads a sequence without its data.
    is_release = not Path(tq.__file__).with_name("runtime").exists()
    module = importlib.import_module(f"teusqa_jax.{'io.pulseq' if is_release else 'pulseq.reader'}.played")
    return functools.partial(module.read_played, folder / "scan.seq"), None


_scratch = functools.cache(tempfile.TemporaryDirectory)
_head, _SHAPED = functools.partial(phantom_scan, "head"), {"time_bandwidth": 2}
CALLS: dict[str, Callable[[], Call]] = {
    "exact variance, 24×24": lambda: (variance_call(_head((24, 24))), None),
    "η at 128×128": lambda: _eta(_head((128, 128))),
    "6 reconstructions, 64×128": lambda: _reconstructions(_head((64, 128)), 6),
    "3 with 32 channels": lambda: _reconstructions(_head((64, 128), channels=32), 3),
    "3 with a slice profile": lambda: _reconstructions(
        _head((64, 128), tq.IPFSE().with_pulses(**_SHAPED)), 3
    ),
    "2 reconstructions of spokes, 32×32": lambda: _reconstructions(
        _head((32, 32), pattern=tq.Pattern("radial", 8), snr=300), 2
    ),
    "fit of 128×128 images": lambda: _fit(_head((128, 128))),
    "the same with a slice profile": lambda: _fit(_head((128, 128), tq.IPFSE().with_pulses(**_SHAPED))),
}
LONG_TRAINS: dict[str, Callable[[], Call]] = {
    "a reconstruction, Q = 500, 96×96, 16 channels": lambda: _reconstructions(
        _head((96, 96), tq.MRF(), 16, pattern=tq.Pattern("halton", 128)), 1
    ),
    "η, Q = 1000, 128×128": lambda: _eta(
        _head((128, 128), tq.MRF(etl=1000), pattern=tq.Pattern("halton", 256))
    ),
}
JOBS: dict[str, Callable[[], Call]] = {
    "coil maps, 224×176, 32 channels": _coil_maps,
    "a raw slice to maps with SDs, 64×128": _raw_slice,
    "the same with σ from the residual": lambda: _raw_slice(has_noise_scan=False),
    "the same with region means": lambda: _raw_slice(has_regions=True),
    "reading the in-vivo scan's Pulseq file": _sequence_file,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    prepared = functools.cache(lambda name: (CALLS | LONG_TRAINS | JOBS)[name]())
    for line in sys.stdin:
        call, accuracy = prepared(line.strip())
        # BLAS threads of the other contestant spin for a while.
        time.sleep(0.15)
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        print(json.dumps([time.perf_counter() - start, accuracy and float(accuracy(result))]), flush=True)
