"""Raw k-space to a T2 map: `teusqa reconstruct` against `bart moba`, each as a whole command."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_erosion

import teusqa_jax as tq

from .measuring import Row, Skipped, once, row, teusqa, warm

# Eleven tubes, simulated in k-space, so that edges ring: 64×64, 4 coils, 16 echoes of 10 ms.
_CARTESIAN = ("phantom -x 64 -T -b -k -s 4 tubes",)
# Each echo has 16 spokes at the golden angle, oversampled twice. 36 marks the dimensions 2 and 5.
_RADIAL = (
    "traj -x 64 -o 2 -y 256 -r -G -c spokes",
    "reshape 36 16 16 spokes t",
    "phantom -T -b -k -s 4 -t t tubes",
)
_DECAY = (
    "phantom -x 64 -T -b regions",
    "signal -T -e 0.01 -n 16 -1 1:1:1 -2 0.04:0.15:11 decays",
    "transpose 6 7 decays per_tube",
    "fmac -s 64 tubes per_tube k",
    "index 5 16 echoes",
    "scale 0.01 echoes TE",
)
_MOBA = "moba -F -i 10 -C 100 -l1 -j 0.001 -B 0"
_OURS = "--sequence fse --etl 16 --esp-ms 10 --tr-ms 3000"


def against_bart() -> Iterator[Row]:
    return _side_by_side(_CARTESIAN, has_trajectory=False)


def radial_against_bart() -> Iterator[Row]:
    return _side_by_side(_RADIAL, has_trajectory=True)


def _side_by_side(simulation: tuple[str, ...], has_trajectory: bool) -> Iterator[Row]:
    if not shutil.which("bart"):
        raise Skipped("install BART")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def bart(command: str) -> None:
            subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)

        def ours() -> None:
            # Otherwise the command would find its slice finished, and fit nothing.
            shutil.rmtree(folder / "maps", ignore_errors=True)
            cache = str(folder / "cache")
            teusqa(
                "reconstruct",
                folder / "k.cfl",
                "--out",
                folder / "maps",
                *_OURS.split(),
                *["--trajectory", folder / "t.cfl"] * has_trajectory,
                JAX_COMPILATION_CACHE_DIR=cache,
            )

        for command in (*simulation, *_DECAY):
            bart(command)
        first = once(ours)
        again, theirs = warm(ours, lambda: bart(f"{_MOBA} {'-t t' * has_trajectory} k TE out"), repeats=3)
        yield row("teusqa reconstruct, the first time", first, "s", theirs, "bart moba -F")
        yield row("teusqa reconstruct, with the compilation cache", again, "s", theirs, "bart moba -F")

        decays, regions, moba = (
            np.squeeze(tq.io.read_array(folder / name)) for name in ("decays", "regions", "out")
        )
        own_t2 = np.squeeze(tq.io.load_result(folder / "maps")["maps"]["T2"])
    # From a trajectory, BART makes maps of twice the field of view.
    moba = moba[32:96, 32:96] if has_trajectory else moba
    true_t2 = 10 / np.log(np.abs(decays[0] / decays[1]))
    interiors = [binary_erosion(region) for region in np.moveaxis(np.abs(regions) > 0.5, -1, 0)]
    # BART's second map is R2/10, in 1/s.
    medians = {
        "ours": [np.median(own_t2[inside]) for inside in interiors],
        "bart": [100 / np.median(moba[inside, 1].real) for inside in interiors],
    }
    errors = {name: 100 * np.max(np.abs(t2 / true_t2 - 1)) for name, t2 in medians.items()}
    yield row("error of T2 in the worst tube", errors["ours"], "%", errors["bart"], "BART's")
