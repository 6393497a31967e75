"""Analyses of the public data, which both the tests and the benchmarks report."""

import inspect
import subprocess
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import teusqa_jax as tq

NIST_T1 = dict(enumerate([1884.0, 1330.2, 987.3, 690.1, 485.0, 341.6, 240.9, 175.0, 121.1, 85.8], 1))
NIST_T2 = dict(enumerate([379.5, 267.3, 175.1, 166.9, 88.9, 63.4, 44.2, 29.9, 19.4], 2))
MRBIAS_T2 = dict(enumerate([432.0, 295.2, 196.0, 142.7, 99.3, 70.9, 51.0, 36.2, 21.8], 2))


class SaturationRecovery(tq.SignalModel):
    """A model as a user writes one."""

    tr_ms: jnp.ndarray
    parameters = (tq.Parameter("T1", "ms", typical=1000, spread=10),)

    def signal(self, t1_ms):
        return 1 - jnp.exp(-self.tr_ms / t1_ms)

    def shots(self):
        return [tq.Shot(tr, [q]) for q, tr in enumerate(self.tr_ms)]


def nist(data, series):
    """The model, the images and the spheres' labels of "mese" or "irtse"."""
    inverted = tq.IPFSE((35, 75, 100, 125, 150, 250, 1000, 1500, 2000, 3000), tr_ms=4500, etl=6, esp_ms=6.9)
    model = tq.FSE(etl=32, esp_ms=10, tr_ms=5000) if series == "mese" else tq.Subset(inverted, echoes=[0])
    images = np.moveaxis(tq.io.read_array(data / "nist" / f"{series}.nii.gz"), -1, 0)
    return model, images, tq.io.read_array(data / "nist" / f"{series}_roi.nii.gz")


def _sphere_medians(data, series, name, pulses=None, **options):
    model, images, roi = nist(data, series)
    model = model.with_pulses(**pulses or {})
    # A few voxels of the first sphere are saturated throughout.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too few usable samples")
        regions = tq.fit(model, images, roi=roi, clip=4095, **options).regions
    return {label: medians[name] for label, medians in regions.items()}


def nist_t1(data):
    return _sphere_medians(data, "irtse", "T1", known={"T2": 70})


def nist_t2(data):
    # Imperfect refocusing lowers the first echo, so it is left out, as MR-BIAS does.
    return _sphere_medians(data, "mese", "T2", exclude=[0])


def nist_t1_with_real_pulses(data, name="T1"):
    return _sphere_medians(data, "irtse", name, {"estimate": "inversion"}, known={"T2": 70})


def nist_t2_with_real_pulses(data, name="T2"):
    return _sphere_medians(data, "mese", name, {"estimate": "B1", "time_bandwidth": 2})


class Rat(NamedTuple):
    full: np.ndarray
    undersampled: np.ndarray
    spread: float
    predicted_spread: float
    converged: bool


_ONE_COIL, _ALL_LINES = np.ones((1, 256, 256)), np.ones((10, 256, 256), bool)


def _rat_in_full(data):
    """Its model, its k-space, and the fit to all of that."""
    file = np.load(data / "rat" / "saturation_recovery.npz")
    kspace, model = file["kspace"], SaturationRecovery(jnp.asarray(file["tr_ms"]))
    return model, kspace, tq.fit(model, np.asarray(tq.adjoint(kspace, _ONE_COIL, _ALL_LINES)))


def rat_smoothed(data):
    """How far ln T1 from every third line is from the full fit, without the spatial prior and with it; and
    the full fit's own T1 and relative SD."""
    model, kspace, full = _rat_in_full(data)
    mask = tq.patterns.treg((256, 256), 10, (1, 3))
    found = tq.reconstruct(model, kspace * mask[:, None], _ONE_COIL, mask, full.sigma, smoothness="auto")
    distances = (np.abs(theta - full.theta)[full.support, 2] for theta in (found.unsmoothed, found.theta))
    t1, sd = (maps["T1"][full.support] for maps in (full.maps, full.sd))
    return *distances, t1, sd / t1


def rat_by_estimator(data, acceleration):
    """For each estimator, ln T1 less that of the full fit: in the measured data, and in a simulation of them.

    That has the full fit as its truth, and new noise. Voxels whose full fit has an SD above 20% are left out.
    """
    model, measured, full = _rat_in_full(data)
    inside = full.support & (full.sd["T1"] < 0.2 * full.maps["T1"])
    clean = tq.simulate(
        model, full.theta * np.where(full.support[..., None], 1, [0, 0, 1]), _ONE_COIL, _ALL_LINES
    )
    simulated = np.asarray(tq.add_noise(clean, _ALL_LINES, full.sigma, jax.random.key(0)))
    again = tq.fit(model, np.asarray(tq.adjoint(simulated, _ONE_COIL, _ALL_LINES)), sigma=full.sigma)
    mask = tq.patterns.treg((256, 256), 10, (1, acceleration))
    for name in ("tissue", "smoothed", "subspace", "llr", "sense"):
        options = {"estimator": "tissue", "smoothness": "auto"} if name == "smoothed" else {"estimator": name}
        found = [
            tq.reconstruct(model, kspace * mask[:, None], _ONE_COIL, mask, full.sigma, **options)
            for kspace in (measured, simulated)
        ]
        differences = (
            np.asarray(one.theta - whole.theta)[inside, 2]
            for one, whole in zip(found, (full, again), strict=True)
        )
        yield found[0].pipeline or name, *differences


def rat(data):
    """T1 from every other phase line, alternating between contrasts, and from all lines."""
    model, kspace, full = _rat_in_full(data)
    mask = tq.patterns.treg((256, 256), 10, (1, 2))
    found = tq.reconstruct(model, kspace * mask[:, None], _ONE_COIL, mask, full.sigma)

    # Both fits share half the data, so their difference has the difference of their variances.
    prior, inside = tq.Prior.default(model, full.maps["M0"]), full.support
    half, whole = (
        tq.posterior_variance(model, full.theta, _ONE_COIL, m, full.sigma, prior)[..., 2]
        for m in (mask, _ALL_LINES)
    )
    difference = np.asarray(found.theta - full.theta)[inside, 2]
    spread = 1.4826 * np.median(np.abs(difference - np.median(difference)))
    predicted = np.median(np.sqrt(np.asarray(half - whole)[inside]))
    return Rat(
        full.maps["T1"][inside], np.exp(found.theta[inside, 2]), spread, predicted, bool(found.converged)
    )


def rat_halves(data, folder):
    """The scatter of ln T1 in the other half of the rat's data, and what a pilot of one half predicts.

    The pilot goes through `teusqa reconstruct`, with σ from its residual. The other half's scatter is what
    its difference from the pilot leaves beyond the pilot's SD maps. Voxels with a CV above 20% are left out.
    """
    with np.load(data / "rat" / "saturation_recovery.npz") as file:
        kspace, tr_ms, lines = file["kspace"], file["tr_ms"], tq.patterns.treg((256, 1), 10, (2, 1))
    sampled = lines.swapaxes(1, 2)[:, None]
    halves = {
        "contrasts": [(kspace[i::2], tr_ms[i::2], np.ones((5, 256, 1), bool)) for i in (0, 1)],
        "lines": [(kspace * sampled, tr_ms, lines), (kspace * ~sampled, tr_ms, ~lines)],
    }
    (folder / "own.py").write_text(
        f"import jax.numpy as jnp\nimport teusqa_jax as tq\n{inspect.getsource(SaturationRecovery)}"
    )
    for kind, both in halves.items():
        for name, (samples, own_ms, _) in zip(("pilot", "other"), both, strict=True):
            np.save(folder / f"{name}.npy", samples)
            options = (
                f"--axes qcxy --model own.py:SaturationRecovery --set tr_ms={','.join(map(str, own_ms))}"
            )
            command = f"-m teusqa_jax reconstruct {name}.npy {options} --out {kind}-{name} --json"
            subprocess.run(
                [sys.executable, *command.split()], cwd=folder, check=True, stdout=subprocess.DEVNULL
            )
        with warnings.catch_warnings(action="ignore", category=tq.ResultWarning):
            pilot = tq.io.read_pilot(folder / f"{kind}-pilot")
            model, mask = SaturationRecovery(jnp.asarray(both[1][1])), both[1][2]
            noise = {"reference": pilot.reference, "voxel_mm": pilot.voxel_mm, "slices": pilot.slices}
            planned = tq.evaluate(tq.Scan(model, pilot.tissue, pilot.full_coils(), mask, **noise), "full")
        first, other = (tq.io.load_result(folder / f"{kind}-{name}")["maps"] for name in ("pilot", "other"))
        own, predicted = np.squeeze(first["T1_sd"] / first["T1"]), planned.cv_maps["T1"]
        inside = planned.roi & (own < 0.2) & (predicted < 0.2)
        scores = (np.squeeze(np.log(other["T1"] / first["T1"])) / np.hypot(own, predicted))[inside]
        spread = 1.4826 * np.median(np.abs(scores - np.median(scores)))
        own, predicted = np.median(own[inside]), np.median(predicted[inside])
        yield kind, np.sqrt(spread**2 * (own**2 + predicted**2) - own**2), predicted
