"""The whole loop, with MRzeroCore as the scanner. Both a test and a benchmark report it."""

import contextlib
import io
import json
import warnings

import numpy as np

import teusqa_jax as tq
from teusqa_jax.cli import main

from .files import load, positions_m, write_unlabelled

SHAPE, STACK, VOXEL_MM, CHANNELS = (6, 12, 10), (12, 12, 4), 8, 4
SCANS = {
    "IP-FSE": "--etl 8 --esp-ms 12 --acceleration 4",
    "Look-Locker": "--sequence look-locker --set lines=4 --ti-ms 40,200,400,700,1100,1600,2200,3000 "
    "--acceleration 2",
    "spiral fingerprinting": "--sequence mrf --pattern spiral --interleaves 1 --interleaf-ms 3 --set rest_ms=6000 "
    f"--set flip_deg={','.join(f'{10 + 50 * np.sin(np.pi * n / 60) ** 2:.0f}' for n in range(120))}",
}


def phantom(shape):
    """T1, T2 and M0 of a box that is like none of its mirror images."""
    i, j, k = np.indices(shape)
    inside = (i > 0) & (i < 10) & (j > 1) & (j < 11) & (k > 0) & (k < 8)
    return 500 + 80 * i + 45 * j + 20 * k, 140 - 9 * i + 4 * j - 7 * k, inside * 1.0


def worst_errors(name, folder):
    """Of each parameter, over the object's voxels, from `teusqa pattern` to `teusqa reconstruct`."""
    shape, matrix = (STACK, "4x12x12") if "spiral" in name else (SHAPE, "12x10")
    fov_mm, path = VOXEL_MM * np.array(shape), folder / "scan.seq"
    file = f"--pulseq --readout {shape[0]} --fov-mm {'x'.join(map(str, fov_mm))}"
    _teusqa(f"pattern {SCANS[name]} --matrix {matrix} {file} --out", folder)
    coils = tq.phantoms.coils(shape, CHANNELS)
    write_unlabelled(folder / "raw.h5", played(path, load(path), phantom(shape), fov_mm, coils, 0.0079))
    _teusqa("reconstruct", folder / "raw.h5", "--seq", folder / "scan.seq", "--out", folder / "maps")
    t1, t2, m0 = phantom(shape)
    maps = tq.io.load_result(folder / "maps")["maps"]
    return {
        key: np.abs(maps[key] / true - 1)[m0 > 0].max()
        for key, true in (("T1", t1), ("T2", t2))
        if key in maps
    }


def _teusqa(*words):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([*(part for w in words for part in (w.split() if isinstance(w, str) else [str(w)])), "--json"])
    return json.loads(printed.getvalue())


def played(path, written, maps, fov_mm, coils, voxel_m, noise=1e-5, **others):
    """Each readout's (channels, samples), with a little noise. `written` is PyPulseq's sequence."""
    with warnings.catch_warnings(action="ignore"):
        import MRzeroCore as mr0
        import torch

        t1, t2, m0 = maps
        # The default backend takes a pulse's area for its angle, which is wrong for an adiabatic one.
        inside, sequence = m0 > 0, mr0.Sequence.import_file(str(path), backend="pydisseqt")
        spins = mr0.CustomVoxelPhantom(
            positions_m(m0.shape, fov_mm)[inside].tolist(),
            T1=(t1[inside] / 1000).tolist(),
            T2=(t2[inside] / 1000).tolist(),
            **{"T2dash": 1e6, "D": 0.0} | others,
            voxel_size=voxel_m,
            voxel_shape="exact_sinc",
        ).build()
        spins.coil_sens = torch.tensor(np.moveaxis(coils, 1, 0)[:, inside], dtype=torch.cfloat)
        graph = mr0.compute_graph(sequence, spins, 2000, 1e-5)
        signal = mr0.execute_graph(graph, sequence, spins, 1e-5, 1e-5, print_progress=False).numpy()
    counts = [int(adc.num_samples) for index in written.block_events if (adc := written.get_block(index).adc)]
    # It leaves out a noise scan before the first pulse.
    signal = np.pad(signal, ((sum(counts) - len(signal), 0), (0, 0)))
    draws = np.random.default_rng(0).standard_normal((len(signal), 2 * signal.shape[1])).view(complex)
    return np.split((signal + noise * np.abs(signal).max() * draws).T, np.cumsum(counts)[:-1], 1)
