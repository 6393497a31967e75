"""Against what most labs do: images on a temporal subspace by conjugate gradients, then dictionary matching.

The peers' rank and steps are tuned on the truth, and making their dictionary and kernel is not timed.
"""

import functools
import itertools
import shutil
import subprocess
import tempfile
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
        coefficients, bart_seconds = _with_bart(scan, kspace, dictionary.directions[:, :rank], steps)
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


def _with_bart(scan: tq.Scan, kspace: np.ndarray, basis: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """The coefficients, and the command's seconds. BART's axes are x, y, z, coil, map, echo, coefficient."""
    arrays = {
        "k": kspace.transpose(2, 3, 1, 0)[:, :, None, :, None],
        "coils": scan.coils.transpose(1, 2, 0)[:, :, None],
        "basis": basis[None, None, None, None, None],
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            write_cfl(Path(folder, f"{name}.cfl"), array, overwrite=False)
        command = f"bart pics -l2 -r 0 -w 1 -i {steps} -B basis k coils out".split()
        seconds = once(
            lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True).returncode
        )
        return np.moveaxis(np.squeeze(tq.io.read_array(Path(folder, "out"))), -1, 0), seconds
