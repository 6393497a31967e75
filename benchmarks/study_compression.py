"""What compression changes at a tight tolerance. Here it is also used where it would save no time."""

import warnings
from collections.abc import Iterator
from unittest import mock

import numpy as np

import teusqa_jax as tq
from tests.measured import SaturationRecovery
from teusqa_jax.models.registry import model_from
from teusqa_jax.workflows.compression import compressor

from .measuring import Row, data_folder, phantom_scan, row

_SEQUENCES = tq.IPFSE, tq.FSE, tq.GRASE, tq.SPGR, tq.LookLocker, tq.MP2RAGE, tq.QALAS, tq.MRF


def against_whole() -> Iterator[Row]:
    warnings.simplefilter("ignore", tq.ResultWarning)
    with mock.patch.object(compressor, "_WORTHWHILE_VALUES", 0):
        data = data_folder()
        rat = np.load(data / "rat" / "saturation_recovery.npz")
        yield from _measured("rat", SaturationRecovery(rat["tr_ms"]), rat["kspace"], (1, 2))
        raw = tq.io.read_raw(data / "pulseq" / "gre_3echoes.dat", seq=data / "pulseq" / "gre_3echoes.seq")
        yield from _measured("Pulseq", model_from(raw.protocol), raw.kspace(0)[:-1], (1, 1))
        for sequence in _SEQUENCES:
            options = {"pattern": tq.Pattern("treg", (1, 2)), "snr": 300}
            scan = phantom_scan("head", (96, 96), sequence(), 4, **options)
            yield _eta(sequence.__name__, scan)
            if scan.blocks:
                scan = phantom_scan("head", (96, 96), sequence(), 4, blocks="centre", **options)
                yield _eta(f"{sequence.__name__}, one signal for each block", scan)


def _measured(name: str, model: tq.SignalModel, kspace: np.ndarray, step: tuple[int, int]) -> Iterator[Row]:
    """One channel. Only tissue counts, as rounding decides among the shallow optima of an empty voxel."""
    shape, coil = kspace.shape[2:], np.ones(kspace.shape[1:])
    full = tq.fit(model, np.asarray(tq.adjoint(kspace, coil, np.ones((len(kspace), *shape)))))
    mask = tq.patterns.treg(shape, len(kspace), step)
    small, whole = (
        tq.reconstruct(
            model, kspace, coil, mask, full.sigma, tolerance=0.02, max_iterations=150, compress=choice
        )
        for choice in (True, False)
    )
    maps = model.to_maps(whole.theta)
    tissue = tq.Tissue(maps.pop("M0"), roi=full.support, **maps)
    scan = tq.Scan(model, tissue, coil, mask, sigma=full.sigma)
    variance = tq.posterior_variance(model, whole.theta, coil, mask, full.sigma, scan.prior)
    apart = np.sqrt(np.mean(((small.theta - whole.theta) ** 2 / variance)[full.support]))
    yield row(f"{name}: maps apart, rank {small.compression and small.compression.rank}", apart, "SD")
    yield _eta(name, scan)


def _eta(name: str, scan: tq.Scan) -> Row:
    """The draws' own error is part of the difference."""
    if scan.blocks == "pulses":
        # The lines of one pulse do not repeat, so the exact method would couple all voxels.
        whole = tq.evaluate(scan, "full", method="matrix-free", tolerance=0.001, compress=False)
    else:
        whole = tq.evaluate(scan, "full", method="exact")
    drawn = tq.evaluate(scan, "full", method="matrix-free", tolerance=0.003)
    worst = max(abs(drawn.eta[parameter] / eta - 1) for parameter, eta in whole.eta.items())
    return row(f"{name}: η apart, rank {drawn.compression and drawn.compression.rank}", 100 * worst, "%")
