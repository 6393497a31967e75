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
# The ranks, weights and steps that are tried. SENSE has no rank.
_BART_SETTINGS = {
    "subspace": ((4, 5, 6), (1e-5, 1e-4, 3e-4), (20, 40, 80)),
    "llr": ((4, 5, 6), (1e-5, 3e-5, 1e-4, 3e-4), (30, 60, 120, 240)),
    "sense": ((0,), (1e-5, 1e-4, 1e-3, 1e-2, 1e-1), (5, 10, 20, 40, 80)),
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


def pipelines_against_bart() -> Iterator[Row]:
    if not shutil.which("bart"):
        raise Skipped("install Debian's bart")
    for name in _BART_SETTINGS:
        yield from _against_tuned_bart(name, name, tq.Pattern("halton", (8, 4)))
    # SENSE needs more coils than the acceleration.
    yield from _against_tuned_bart("sense at R = 4", "sense", tq.Pattern("halton", (2, 2)))


def _against_tuned_bart(title: str, name: str, pattern: tq.Pattern) -> Iterator[Row]:
    """BART's settings are tuned on the truth, one after the other, on a scan with a quarter of the voxels."""
    small, scan = (phantom_scan("head", (size, size), pattern=pattern) for size in (64, 128))
    data, dictionary = {one: np.asarray(noisy_kspace(one)) for one in (small, scan)}, _Dictionary(scan.model)

    def errors(one: tq.Scan, tissues: np.ndarray) -> np.ndarray:
        return 100 * np.sqrt(np.mean((tissues - one.theta[..., 2:])[one.roi] ** 2, 0))

    @functools.cache
    def theirs(one: tq.Scan, rank: int, weight: float, steps: int) -> tuple[np.ndarray, float]:
        penalty = f"-e -R L:3:3:{weight} -b 8" if name == "llr" else f"-l2 -r {weight}"
        basis = None if name == "sense" else dictionary.directions[:, :rank]
        images, seconds = _with_bart(one, data[one], basis, f"{penalty} -i {steps}")
        start = time.perf_counter()
        found = dictionary.match(
            np.tensordot(dictionary.directions.T, images, 1) if name == "sense" else images
        )
        return errors(one, found), seconds + time.perf_counter() - start

    choices, start = _BART_SETTINGS[name], time.perf_counter()
    settings = [values[len(values) // 2] for values in choices]
    for axis, values in enumerate(choices):
        tried = {
            v: theirs(small, *settings[:axis], v, *settings[axis + 1 :])[0].prod() ** 0.5 for v in values
        }
        is_steps = axis == len(choices) - 1
        settings[axis] = min(
            v for v in tried if tried[v] <= (_AS_GOOD if is_steps else 1) * min(tried.values())
        )
    tuning_seconds = time.perf_counter() - start
    their_errors, their_seconds = theirs(scan, *settings)

    def ours(estimator: str | tq.Pipeline) -> tq.Reconstruction:
        return tq.reconstruct(scan.model, data[scan], scan.coils, scan.mask, scan.sigma, estimator=estimator)

    first = once(functools.partial(ours, name))
    found, against = ours(name), "bart pics, rank {}, weight {:g}, {} steps".format(*settings)
    choosing, given = warm(*(functools.partial(ours, one) for one in (name, found.pipeline)), repeats=2)
    yield row(f"{title}: as {found.pipeline}", given, "s", their_seconds, against)
    for label, seconds in (("choosing its settings", choosing), ("the first call", first)):
        yield row(f"  {label}", seconds, "s", tuning_seconds + their_seconds, "the same with its tuning")
    for parameter, own, other in zip(
        ("T1", "T2"), errors(scan, found.theta[..., 2:]), their_errors, strict=True
    ):
        yield row(f"  the RMS error of {parameter}", own, "%", other, "its")
