"""The whole loop, with MRzeroCore as the scanner. Both a test and a benchmark report it."""

import contextlib
import io
import json
import warnings

import numpy as np

import teusqa_jax as tq
from teusqa_jax.cli import main

from .files import load, positions_m, sampled, write_unlabelled

SHAPE, STACK, VOXEL_MM, CHANNELS = (6, 12, 10), (12, 12, 4), 8, 4
SCANS = {
    "IP-FSE": "--etl 8 --esp-ms 12 --acceleration 4",
    "Look-Locker": "--sequence look-locker --set lines=4 --ti-ms 40,200,400,700,1100,1600,2200,3000 "
    "--acceleration 2",
}
# So long a TR leaves nothing to spoil, and few states to simulate.
SPIRAL = (
    "--sequence spgr --set flip_deg=25,80 --tr-ms 600 --te-ms 1.5 "
    "--pattern spiral --interleaves 4 --interleaf-ms 2"
)
QALAS = (
    "--sequence qalas --set lines=30 --esp-ms 20 --acceleration 2 --snr 200 --vary sequence --effort 0.2 "
    "--minutes 0.15 --bounds flip_train_deg=2:20,ti_ms=50:4000,tr_ms=2000:4500,t2_prep_ms=50:150"
)


def phantom(shape):
    """T1, T2 and M0 of a box that is like none of its mirror images."""
    i, j, k = np.indices(shape)
    inside = (i > 0) & (i < 10) & (j > 1) & (j < 11) & (k > 0) & (k < 8)
    return 500 + 80 * i + 45 * j + 20 * k, 140 - 9 * i + 4 * j - 7 * k, inside * 1.0


def worst_errors(name, folder):
    """Of each parameter, over the object's voxels, from `teusqa pattern` to `teusqa reconstruct`."""
    maps = _maps(folder, _scanned(f"{SCANS[name]} --matrix 12x10", SHAPE, folder), "played")
    t1, t2, m0 = phantom(SHAPE)
    return {key: _worst(maps[key], true, m0) for key, true in (("T1", t1), ("T2", t2)) if key in maps}


def designed_errors(folder):
    """As `worst_errors`, for a designed QALAS; and where all lines of a block are given one signal."""
    readouts, (t1, t2, m0) = _scanned(f"{QALAS} --matrix 12x10", SHAPE, folder, "design"), phantom(SHAPE)
    errors = {}
    for blocks in ("pulses", "centre"):
        maps = _maps(folder, readouts, blocks, f"--physics spoiling --set phase_sign=-1 --blocks {blocks}")
        errors[blocks] = {key: _worst(maps[key], true, m0) for key, true in (("T1", t1), ("T2", t2))}
    return errors


def spiral_errors(folder):
    """The worst of T1, against the truth and against what ideal samples of the scored trajectory give.

    A disc of k-space makes the box ring, which only the first has in it.
    """
    readouts, (t1, t2, m0) = np.array(_scanned(f"{SPIRAL} --matrix 4x12x12", STACK, folder)), phantom(STACK)
    found, model = _maps(folder, readouts, "played")["T1"], tq.io.read_protocol(folder / "protocol.toml")
    positions = tq.io.read_trajectory(folder / "trajectory.npy", STACK[:2], model.contrasts).positions
    table = tq.patterns.schedule(model, tq.Trajectory(positions, STACK[:2], partitions=STACK[2]))
    flips, left = np.deg2rad([25, 80])[:, None, None, None], np.exp(-600 / t1)
    images = m0 * np.sin(flips) * (1 - left) / (1 - left * np.cos(flips)) * np.exp(-1.5 / t2)
    coils, fov_mm = np.moveaxis(tq.phantoms.coils(STACK, CHANNELS), 1, 0), VOXEL_MM * np.array(STACK)
    ideal = np.array(
        [
            sampled(
                images[q] * coils,
                np.insert(positions[q, k1], 2, k2 - STACK[2] // 2, 1) * 1000 / fov_mm,
                fov_mm,
            )
            for q, k1, k2 in zip(table["contrast"], table["k1"], table["k2"], strict=True)
        ]
    )
    readouts[-len(ideal) :] = ideal * np.vdot(ideal, readouts[-len(ideal) :]) / np.vdot(ideal, ideal)
    return {
        "the truth": _worst(found, t1, m0),
        "ideal samples": _worst(found, _maps(folder, readouts, "ideal")["T1"], m0),
    }


def _worst(found, expected, m0):
    return np.abs(found[m0 > 0] / expected[m0 > 0] - 1).max()


def _scanned(scan, shape, folder, command="pattern"):
    fov_mm, path = VOXEL_MM * np.array(shape), folder / "scan.seq"
    _teusqa(
        f"{command} {scan} --pulseq --readout {shape[0]} --fov-mm {'x'.join(map(str, fov_mm))} --out", folder
    )
    return played(path, load(path), phantom(shape), fov_mm, tq.phantoms.coils(shape, CHANNELS), 0.0079)


def _maps(folder, readouts, name, *options):
    raw = write_unlabelled(folder / f"{name}.h5", readouts)
    _teusqa("reconstruct", raw, "--seq", folder / "scan.seq", "--out", folder / name, *options)
    return tq.io.load_result(folder / name)["maps"]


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
