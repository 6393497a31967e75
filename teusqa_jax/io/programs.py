"""An outside program, such as a BART script, as an estimator. It reads and writes cfl files."""

import os
import shutil
import signal
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..checks import require_positive, shape_text
from ..errors import InputError, ResultWarning
from ..inference.pipeline import SUBSPACE, Pipeline
from ..inference.problem import Problem
from ..models.base import SignalModel
from ..sampling.encoding import Encoding, own_encoding_refusal
from ..sampling.kinds import AnySampling, as_sampling
from ..sampling.trajectory import Trajectory
from ..workflows.estimators.subspaces import voxel_snr
from ..workflows.estimators.tuning import basis_for, with_prior
from ..workflows.measured.image_fit import fit
from ..workflows.validation.function_runner import NeedsModel
from ..workflows.validation.runners import EstimatorFunction
from .cfl import CONTRAST_DIMENSION, open_cfl, write_cfl

_SHOWN_CHARACTERS = 300


def program_estimator(
    command: str | Path | Sequence[str], model: SignalModel | None = None, timeout_s: float = 3600
) -> EstimatorFunction:
    """Make a program the `estimator=` of `compare_estimators` or `monte_carlo`.

    For each slice it runs in a new folder, which holds `kspace`, `coils`, `weights`, `sigma`, `basis` and for
    a trajectory `traj`, with BART's axes. It writes a file for each map, such as `T1`, in the map's unit. Or
    it writes the contrasts as `images`, or their `coefficients` on the first columns of the basis, and then
    each voxel is fitted here.

    Args:
        command: The program's file, or a list of that and its arguments. No shell reads it. A file that ends
            in .sh is run by bash, which stops at its first error.
        model: The sequence, for the basis and for that fit. By default that of the scan that is scored.
        timeout_s: A run that takes longer is stopped, and counts as failed.

    Returns:
        A function of (kspace, coils, mask, sigma), which returns maps by name.

    Raises:
        InputError: If there is no such program.
    """
    require_positive("timeout_s", timeout_s)
    return _Program(_as_arguments(command), model, timeout_s)


def _as_arguments(command: str | Path | Sequence[str]) -> list[str]:
    first, *others = [str(command)] if isinstance(command, str | Path) else [*map(str, command)] or [""]
    # The program runs in another folder.
    others = [str(Path(one).absolute()) if os.path.isfile(one) else one for one in others]
    path = Path(first).expanduser()
    if path.is_file() and path.suffix == ".sh":
        return ["bash", "-e", str(path.absolute()), *others]
    if found := shutil.which(path.absolute() if path.is_file() else first):
        return [found, *others]
    raise InputError(f"Cannot run {first!r}. Give a .sh file, or a program that is executable.")


class _Program(NeedsModel):
    def __init__(self, arguments: list[str], model: SignalModel | None, timeout_s: float) -> None:
        self._arguments, self._given, self._timeout_s = arguments, model, timeout_s
        self.__name__ = Path(arguments[2] if arguments[:2] == ["bash", "-e"] else arguments[0]).name
        self._bases: dict[bytes, np.ndarray] = {}

    def for_model(self, model: SignalModel) -> "_Program":
        return _Program(self._arguments, self._given or model, self._timeout_s)

    @property
    def _model(self) -> SignalModel:
        if self._given is None:
            raise InputError("To call a program's estimator yourself, give program_estimator the model.")
        return self._given

    def __call__(
        self, kspace: np.ndarray, coils: np.ndarray, mask: AnySampling, sigma: float
    ) -> dict[str, np.ndarray]:
        if isinstance(mask, Encoding):
            raise own_encoding_refusal("An outside program")
        kspace, coils, weights = np.asarray(kspace), np.asarray(coils), np.asarray(as_sampling(mask).weights)
        basis = self._basis(kspace, coils, mask, sigma)
        # From (Q, C, …) to BART's three axes of a sample, its coil, its map and its contrast.
        arrays = {"kspace": kspace, "weights": weights[:, None]}
        arrays = {
            name: np.expand_dims(array.T, (0, 4))
            if isinstance(mask, Trajectory)
            else np.expand_dims(array.transpose(2, 3, 1, 0), (2, 4))
            for name, array in arrays.items()
        }
        if isinstance(mask, Trajectory):
            positions = np.pad(np.asarray(mask.positions), ((0, 0), (0, 0), (0, 0), (0, 1)))
            arrays["traj"] = np.expand_dims(positions.T, (3, 4))
        arrays |= {
            "coils": np.expand_dims(np.moveaxis(coils, 0, -1), 2),
            "sigma": np.array([sigma]),
            "basis": np.expand_dims(basis, tuple(range(CONTRAST_DIMENSION))),
        }
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for label, array in arrays.items():
                write_cfl(folder / f"{label}.cfl", array, overwrite=False)
            self._run(folder)
            return self._maps(folder, basis, coils.shape[1:])

    def _basis(self, kspace: np.ndarray, coils: np.ndarray, mask: AnySampling, sigma: float) -> np.ndarray:
        """Orthonormal. Like a lab's, it is made once for a sampling, and then kept."""
        sampling = as_sampling(mask).with_filled(None)
        if (key := np.asarray(sampling.density).tobytes()) not in self._bases:
            problem = Problem(self._model, sampling, coils, np.asarray(sigma))
            found = basis_for(
                Pipeline(SUBSPACE), with_prior(problem, kspace), kspace, voxel_snr(problem, kspace)
            )
            self._bases[key] = np.linalg.qr(found[0])[0]
        return self._bases[key]

    def _run(self, folder: Path) -> None:
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(self._arguments, cwd=folder, start_new_session=True, **quiet) as process:  # type: ignore[call-overload]
            try:
                printed = process.communicate(timeout=self._timeout_s)[0]
            except BaseException:
                # With whatever it has started.
                os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
                raise
        if process.returncode:
            last = " ".join(printed.decode(errors="replace").split())[-_SHOWN_CHARACTERS:]
            text = "".join(filter(str.isprintable, last))
            raise RuntimeError(f"{self.__name__} ended with status {process.returncode}. {text}".strip())

    def _maps(self, folder: Path, basis: np.ndarray, plane: tuple[int, ...]) -> dict[str, np.ndarray]:
        def read(name: str) -> np.ndarray:
            """(N1, N2, images)."""
            stored = open_cfl(folder / f"{name}.cfl")
            if (*stored.shape, 1)[:2] != plane or sum(size > 1 for size in stored.shape[2:]) > 1:
                raise InputError(
                    f"{name} is {shape_text(stored.shape)}, but the matrix is {shape_text(plane)}."
                )
            return np.asarray(stored.read(...), complex).reshape(*plane, -1)

        written, names = (
            {path.stem for path in folder.glob("*.cfl")},
            [p.name for p in self._model.parameters],
        )
        if written & set(names):
            return {name: read(name).reshape(plane) for name in ("M0", *names) if name in written}
        if "images" in written:
            images = read("images")
        elif "coefficients" in written:
            coefficients = read("coefficients")
            images = coefficients @ basis[:, : coefficients.shape[-1]].T
        else:
            raise InputError(
                f"{self.__name__} wrote neither {', '.join(names)}, images nor coefficients as cfl."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)
            return fit(self._model, np.moveaxis(images, -1, 0), roi=np.ones(plane, bool)).maps
