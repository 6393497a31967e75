"""Against what most labs do: images on a temporal subspace by conjugate gradients, then dictionary matching.

The peers' rank and steps are tuned on the truth, and making their dictionary and kernel is not timed.
"""

import functools
import itertools
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import teusqa_jax as tq
from teusqa_jax.io.cfl import write_cfl

from .measuring import Row, Skipped, noisy_kspace, once, phantom_scan, row, warm

_RANKS, _STEPS = (3, 4, 5, 6, 8), (10, 20, 40, 80, 160)
# Of settings whose errors are this near the least, the quickest is taken.
_AS_GOOD = 1.03
# The ranks, weights and steps that are tried. For SENSE the rank is that of the matching alone.
_BART_SETTINGS = {
    "subspace": ((4, 5, 6), (1e-5, 1e-4, 3e-4), (20, 40, 80)),
    "llr": ((4, 5, 6), (1e-5, 3e-5, 1e-4, 3e-4), (30, 60, 120, 240)),
    "sense": ((6, 12, 72), (1e-5, 1e-4, 1e-3, 1e-2), (5, 10, 20, 40, 80)),
}


class _Dictionary:
    """In steps of 2% in T1 and 3% in T2, over the phantom's range."""

    def __init__(self, model: tq.SignalModel) -> None:
        t1, t2 = np.meshgrid(np.geomspace(300, 4500, 138), np.geomspace(40, 1700, 128))
        theta = np.asarray(model.to_theta(1.0, t1[t2 < t1], t2[t2 < t1]))
        signals = np.asarray(jax.jit(jax.vmap(lambda voxel: model(voxel)))(theta)).real
        self.tissues, self.atoms = theta[:, 2:], signals / np.linalg.norm(signals, axis=1, keepdims=True)
        self.directions = np.linalg.svd(self.atoms, full_matrices=False)[2].T.astype(np.float32)

    def match(self, coefficients: np.ndarray) -> np.ndarray:
        """From (K, N1, N2) to ln T1 and ln T2. The signals are real, so the phase is taken out first."""
        atoms = self.atoms.astype(np.float32) @ self.directions[:, : len(coefficients)]
        atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
        voxels = coefficients.reshape(len(coefficients), -1).T
        real = (voxels * np.exp(-0.5j * np.angle(np.sum(voxels**2, 1, keepdims=True)))).real
        best = [np.abs(some @ atoms.T).argmax(1) for some in np.array_split(real, len(real) // 32)]
        return self.tissues[np.concatenate(best)].reshape(*coefficients.shape[1:], 2)


def against_subspace() -> Iterator[Row]:
    scan = phantom_scan("head", (64, 128))
    kspace, dictionary = np.asarray(noisy_kspace(scan)), _Dictionary(scan.model)

    def error(tissues: np.ndarray) -> float:
        return 100 * float(np.sqrt(np.mean((tissues - scan.theta[..., 2:])[scan.roi] ** 2)))

    def ours() -> np.ndarray:
        return np.asarray(tq.reconstruct(scan.model, kspace, scan.coils, scan.mask, scan.sigma).theta)[
            ..., 2:
        ]

    solvers = {rank: _with_mrpro(scan, kspace, dictionary.directions[:, :rank]) for rank in _RANKS}

    def theirs(rank: int, steps: int) -> np.ndarray:
        return dictionary.match(solvers[rank](steps))

    errors = {tried: error(theirs(*tried)) for tried in itertools.product(_RANKS, _STEPS)}
    rank, steps = min((one for one in errors if errors[one] < _AS_GOOD * min(errors.values())), key=np.prod)
    seconds, own_error = warm(ours, functools.partial(theirs, rank, steps), repeats=5), error(ours())
    yield row("a reconstruction", seconds[0], "s", seconds[1], f"MRpro, rank {rank}, {steps} steps")
    yield row("  the RMS error of T1 and T2", own_error, "%", errors[rank, steps], "its")
    if shutil.which("bart"):
        coefficients, bart_seconds = _with_bart(
            scan, kspace, dictionary.directions[:, :rank], f"-l2 -r 0 -i {steps}"
        )
        bart_seconds += once(lambda: dictionary.match(coefficients))
        yield row("a reconstruction", seconds[0], "s", bart_seconds, "bart pics -B, likewise")
        yield row(
            "  the RMS error of T1 and T2", own_error, "%", error(dictionary.match(coefficients)), "its"
        )


def _with_mrpro(scan: tq.Scan, kspace: np.ndarray, basis: np.ndarray) -> Callable[[int], np.ndarray]:
    """From the number of steps to the coefficients. As a careful user would, it takes a K×K kernel."""
    try:
        import torch
        from mrpro.algorithms.optimizers import cg
        from mrpro.operators import EinsumOp, FastFourierOp, SensitivityOp
    except ImportError:
        raise Skipped("pip install torch mrpro") from None
    coils, data, directions, mask = (
        torch.tensor(array, dtype=torch.complex64) for array in (scan.coils, kspace, basis, scan.mask)
    )
    encoding = FastFourierOp(dim=(-2, -1)) @ SensitivityOp(coils[:, None])
    kernel = torch.einsum("qk,ql,qyx->klyx", directions, directions, mask)
    normal = encoding.H @ EinsumOp(kernel, "k l y x, l c z y x -> k c z y x") @ encoding

    def solve(steps: int) -> np.ndarray:
        (right_side,) = encoding.H(torch.einsum("qk,qcyx->kcyx", directions, data)[:, :, None])
        return cg(normal, right_side, max_iterations=steps, tolerance=0)[0][:, 0, 0].numpy()

    return solve


def _with_bart(
    scan: tq.Scan, kspace: np.ndarray, basis: np.ndarray | None, options: str
) -> tuple[np.ndarray, float]:
    """The coefficients, and the command's seconds. BART's axes are x, y, z, coil, map, echo, coefficient."""
    arrays = {
        "k": kspace.transpose(2, 3, 1, 0)[:, :, None, :, None],
        "coils": scan.coils.transpose(1, 2, 0)[:, :, None],
    }
    if basis is not None:
        arrays["basis"], options = basis[None, None, None, None, None], f"{options} -B basis"
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            write_cfl(Path(folder, f"{name}.cfl"), array, overwrite=False)
        command = f"bart pics -w 1 {options} k coils out".split()
        seconds = once(
            lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True).returncode
        )
        return np.moveaxis(np.squeeze(tq.io.read_array(Path(folder, "out"))), -1, 0), seconds


def _against_tuned_bart(name: str, acceleration: tuple[int, int] = (8, 4)) -> Iterator[Row]:
    """BART's settings are tuned on this scan's truth, one after the other."""
    if not shutil.which("bart"):
        raise Skipped("install Debian's bart")
    scan = phantom_scan("head", (128, 128), pattern=tq.Pattern("halton", acceleration))
    kspace, dictionary = np.asarray(noisy_kspace(scan)), _Dictionary(scan.model)

    def errors(tissues: np.ndarray) -> np.ndarray:
        return 100 * np.sqrt(np.mean((tissues - scan.theta[..., 2:])[scan.roi] ** 2, 0))

    def theirs(rank: int, weight: float, steps: int) -> tuple[np.ndarray, float]:
        penalty = f"-e -R L:3:3:{weight} -b 8" if name == "llr" else f"-l2 -r {weight}"
        basis = dictionary.directions[:, :rank]
        images, seconds = _with_bart(
            scan, kspace, None if name == "sense" else basis, f"{penalty} -i {steps}"
        )
        start = time.perf_counter()
        found = dictionary.match(np.tensordot(basis.T, images, 1) if name == "sense" else images)
        return errors(found), seconds + time.perf_counter() - start

    settings, runs = _tuned(theirs, _BART_SETTINGS[name])
    tuning_seconds = sum(seconds for _, seconds in runs.values())
    their_seconds = min(runs[settings][1], theirs(*settings)[1])
    least_errors = min((found for found, _ in runs.values()), key=np.prod)

    def ours(estimator: str | tq.Pipeline) -> tq.Reconstruction:
        return tq.reconstruct(scan.model, kspace, scan.coils, scan.mask, scan.sigma, estimator=estimator)

    first = once(functools.partial(ours, name))
    found, against = ours(name), "bart pics, rank {}, weight {:g}, {} steps".format(*settings)
    choosing, given = warm(*(functools.partial(ours, one) for one in (name, found.pipeline)), repeats=5)
    yield row(f"R = {np.prod(acceleration)}: {found.pipeline}", given, "s", their_seconds, against)
    for label, seconds in (("choosing its settings", choosing), ("the first call", first)):
        yield row(f"  {label}", seconds, "s", tuning_seconds, f"its tuning, in {len(runs)} runs")
    for parameter, own, least in zip(("T1", "T2"), errors(found.theta[..., 2:]), least_errors, strict=True):
        yield row(f"  the RMS error of {parameter}", own, "%", least, "that of the best of those runs")
    if name == "sense":
        matched = dictionary.match(np.tensordot(dictionary.directions.T, np.asarray(found.images), 1))
        for parameter, own, least in zip(("T1", "T2"), errors(matched), least_errors, strict=True):
            yield row(f"  that of {parameter} with its matching", own, "%", least, "likewise")


def _tuned(run: Callable[..., tuple[np.ndarray, float]], choices: tuple) -> tuple[tuple, dict]:
    """The best of these settings, the last of which are the steps; and each run's errors and seconds."""
    settings, runs = tuple(values[len(values) // 2] for values in choices), {}
    for axis, values in enumerate(choices):
        near = [(*settings[:axis], value, *settings[axis + 1 :]) for value in values]
        runs |= {one: run(*one) for one in near if one not in runs}
        tried = {one: runs[one][0].prod() ** 0.5 for one in near}
        margin = _AS_GOOD if axis == len(choices) - 1 else 1
        settings = min(one for one in near if tried[one] <= margin * min(tried.values()))
    return settings, runs


subspace, llr, sense = (functools.partial(_against_tuned_bart, name) for name in _BART_SETTINGS)
# SENSE needs more coils than the acceleration.
sense_at_4 = functools.partial(sense, (2, 2))
