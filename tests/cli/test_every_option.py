"""Every option of every command changes the result, or is refused, or is said to be unused."""

import functools
import gzip
import json
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import typer

import teusqa_jax as tq
from teusqa_jax.cli import app

from ..pulseq.files import asc_text

SCAN = "--sequence fse --etl 4 --acceleration 2 --channels 2"
PHANTOM, MAPS = "--matrix 8x8", "--t2 t2.npy --m0 m0.npy"
OWN, PLAYED = f"-matrix {MAPS}", "--pulseq --readout 4 --fov-mm 32x192x160"
SPOKES, IPFSE = "--pattern radial --sequence spgr -etl", "--sequence ipfse --ti-ms 50,900"
SEVERAL = "--sequence spgr,mp2rage -etl --pattern halton"
DRAWN = "--matrix 48x40 --grid full --acceleration 3"
PLAYS = "-sequence -etl -acceleration -pattern"
LONG_TRAIN = "--etl 128 --matrix 64x64 --channels 8 --acceleration 16"
STUDY = "--effect T2=0.03 --between-subjects 0.08"
STARTS = {
    "evaluate": f"evaluate {SCAN} {PHANTOM}",
    "compare": f"compare {SCAN} {PHANTOM} --pattern halton",
    "compare sequences": f"compare {SCAN} {PHANTOM} {SEVERAL}",
    "plan": f"plan {SCAN} {PHANTOM} -acceleration --minutes 1 --image-snr 200",
    "pattern": f"pattern {SCAN} {PHANTOM} -channels",
    "simulate": f"simulate {SCAN} {PHANTOM}",
    "montecarlo": f"montecarlo {SCAN} {PHANTOM} --runs 2",
    "design": f"design {SCAN} {PHANTOM} --effort 0.01",
    "reconstruct": "reconstruct raw.h5 --coils coils.npy",
    "fit": "fit images.npy --sequence fse --etl 4",
    "retest": "retest first second --scan-time-s 10",
}
# They choose how a result is given, or are the whole command. Other tests cover them.
ELSEWHERE = {"--out", "--overwrite", "--json", "--full"}

# By option: a value, and what else it needs in order to act. "-name" takes an option of the start away.
CASES = {
    "--t1": ("t1.npy", f"{OWN} --sequence spgr -etl --t1 t2.npy"),
    "--t2": ("t1.npy", OWN),
    "--b0": ("b0.npy", f"{OWN} --sequence grase"),
    "--map": ("T2=33", ""),
    "--known": ("B1=0.8", ""),
    "--known-sd": ("B1=0.1", "--known B1=0.8"),
    "--m0": ("t1.npy", OWN),
    "--roi": ("roi.npy", OWN),
    "--fe-axis": ("1", "-matrix --t2 volume.npy --m0 volume.npy"),
    "--phantom": ("tubes", "--matrix 16x16"),
    "--matrix": ("8x6", ""),
    "--coils": ("coils.npy", "-channels"),
    "--coil-axis": ("last", "-channels --coils cube.npy --coil-axis first"),
    "--channels": ("3", ""),
    "--crop-coils": ("", ""),
    "--array": ("helmet", "--channels 8 --voxel-mm 20"),
    "--pilot": ("pilot", "-matrix -channels"),
    "--field-t": ("7", "--phantom brain --array ring --matrix 16x16"),
    "--voxel-mm": ("3", ""),
    "--slices": ("2", ""),
    "--slice-gap-mm": ("2", f"{PLAYED} --slices 2 -readout --fov-mm 192x160x5"),
    "--image-snr": ("77", ""),
    "--reference": ("reference.toml", "--voxel-mm 5 -image-snr"),
    "--snr": ("77", ""),
    "--sigma": ("0.02", ""),
    "--noise-covariance": ("covariance.npy", ""),
    "--prior": ("prior.toml", ""),
    "--sequence": ("grase", ""),
    "--model": ("own.py:Decay", "-sequence -etl"),
    "--protocol": ("protocol.toml", ""),
    "--set": ("b1=0.8", ""),
    "--ti-ms": ("60,700", IPFSE),
    "--te-ms": ("10,20,50,70", "--sequence spin-echo -etl --te-ms 10,20,40,80"),
    "--tr-ms": ("700", IPFSE + " --ti-ms 50,500"),
    "--etl": ("3", ""),
    "--esp-ms": ("13", ""),
    "--flip-deg": ("130", ""),
    "--delta-t-ms": ("1.5", "--sequence grase"),
    "--t1-ms": ("300", "--flip-deg 130"),
    "--interleaved": ("--no-interleaved", f"{IPFSE} --interleaved"),
    "--time-bandwidth": ("2", ""),
    "--estimate": ("B1", "--flip-deg 130"),
    "--physics": ("pulses", ""),
    "--blocks": ("centre", "--sequence mp2rage -etl"),
    "--seq": ("scan.seq", PLAYS),
    "--heartbeat-ms": ("900", f"{PLAYS} --seq scan.seq"),
    "--pattern": ("random", ""),
    "--acceleration": ("1.5", ""),
    "--seed": ("3", ""),
    "--calibration": ("4x4", ""),
    "--calibration-contrast": ("1", "--calibration 4x4"),
    "--elliptical": ("", ""),
    "--phase-resolution": ("0.75", ""),
    "--partial-fourier": ("6/8", ""),
    "--falloff": ("3", ""),
    "--mask": ("mask.npy", "-acceleration -pattern"),
    "--contrast-axis": ("last", "-acceleration -pattern --etl 8 --mask cube_mask.npy --contrast-axis first"),
    "--angles": ("uniform", SPOKES),
    "--spokes": ("5", f"{SPOKES} -acceleration"),
    "--spoke-ms": ("1.5", SPOKES),
    "--trajectory": ("spokes.npy", "-acceleration -pattern"),
    "--trajectory-unit": (
        "radians",
        "-acceleration -pattern --trajectory spokes.npy --trajectory-unit cycles",
    ),
    "--scanner": ("scanner.toml", "--pattern spiral --matrix 16x16 --acceleration 8"),
    "--pulseq": ("--pulseq --readout 4 --fov-mm 32x192x160", ""),
    "--readout": ("6", PLAYED),
    "--fov-mm": ("32x200x160", ""),
    "--bandwidth-hz": ("500", "--image-snr 200"),
    "--pulseq-version": ("1.5", PLAYED),
    "--hardware-file": ("gradients.asc", PLAYED),
    "--forbidden-hz": ("540:640", PLAYED),
    "--grid": ("4x4", ""),
    "--method": ("matrix-free", ""),
    "--tolerance": ("0.002", DRAWN),
    "--compress": ("--no-compress", f"{DRAWN} {LONG_TRAIN}"),
    "--leave-one-out": ("", ""),
    "--estimator": ("map", "--phase-resolution 0.75"),
    "--mismatch": ("B1=0.8", ""),
    "--smoothness": ("30", ""),
    "--minutes": ("0.1", "-acceleration"),
    "--readout-ms": ("spgr=2", SEVERAL),
    "--noise-seed": ("5", ""),
    "--correlation": ("0.3", ""),
    "--runs": ("3", ""),
    "--max-iterations": ("1", ""),
    "--single-precision": ("", ""),
    "--finer": ("2", ""),
    "--linearise": ("--no-linearise", ""),
    "--vary": ("sequence", ""),
    "--weights": ("T1=9,T2=1", f"{IPFSE} --vary sequence"),
    "--bounds": ("esp_ms=9:11", "--vary sequence"),
    "--max-rf-power": ("1", "--vary sequence"),
    "--target-cv": ("T2=0.1", "-effort"),
    "--target-error": ("T2=0.2", "-effort --mismatch B1=0.95 --target-error T2=0.1"),
    "--rebalance": ("--no-rebalance", f"{IPFSE} --ti-ms 50,400,2400 --weights T1=1"),
    "--effort": ("1", "--matrix 24x24 --acceleration 4"),
}
KSPACE = "+kspace.npy --sequence fse --etl 4 --axes qcxyz"
RADIAL = "+samples.npy --sequence fse --etl 4 --trajectory spokes.npy -coils --virtual-coils 1"
OF_DATA = {
    "--known": ("T2=70", ""),
    "--roi": ("roi.npy", ""),
    "--ti-ms": ("60,700", f"{IPFSE} --etl 2"),
    "--tr-ms": ("700", f"{IPFSE} --etl 2 --ti-ms 50,500"),
    "--interleaved": ("--no-interleaved", f"{IPFSE} --etl 2 --interleaved"),
    "--sequence": ("spin-echo --te-ms 5,9,20,30", "-etl"),
    "--model": ("own.py:Decay", "-etl -sequence --te-ms 10,20,40,80 --sequence spin-echo"),
}
OWN_CASES = {
    "design": {
        "--mismatch": ("B1=0.8", "--vary sequence"),
        "--minutes": ("0.5", ""),
        "--estimator": ("sense", ""),
    },
    "compare": {"--mismatch": ("B1=0.8", SEVERAL)},
    "plan": {
        "--target-error": ("T2=0.2", ""),
        "--effect": ("T2=0.05", STUDY),
        "--between-subjects": ("0.1", STUDY),
        "--between-visits": ("0.01", ""),
        "--power": ("0.9", STUDY),
        "--significance": ("0.01", ""),
        "--region": ("1", ""),
        "--region-ml": ("30", ""),
        "--design": ("sequence", ""),
        "--effort": ("0.01", "--design pattern --matrix 24x24 --minutes 5 --effort 0.3"),
        "--readout-ms": ("fse=2", ""),
        "--minutes": ("2", ""),
        "--compress": ("--no-compress", "--etl 128 --matrix 64x64 --channels 8 --minutes 10"),
    },
    "pattern": {
        "--scanner": ("scanner.toml", PLAYED),
        "--fov-mm": ("32x200x160", PLAYED),
        "--bandwidth-hz": ("500", PLAYED),
    },
    "reconstruct": OF_DATA
    | {
        "--seq": ("scan.seq", ""),
        "--heartbeat-ms": ("900", ""),
        "--insist": ("", "+played.h5 -coils --virtual-coils 1 --seq scan.seq"),
        "--blocks": ("centre", ""),
        "--counters": ("repetition", ""),
        "--axes": ("qcxzy", KSPACE),
        "--fourier-sign": ("1", ""),
        "--coils": ("coils_turned.npy", ""),
        "--coil-axis": ("last", ""),
        "--virtual-coils": ("1", ""),
        "--estimator": ("map", ""),
        "--trajectory": ("spokes_turned.npy", RADIAL),
        "--trajectory-unit": ("radians", f"{RADIAL} --trajectory-unit cycles --matrix 8x8"),
        "--matrix": ("10x10", RADIAL),
        "--compress": ("--no-compress", "+long.h5 -coils --virtual-coils 1"),
    },
    "fit": OF_DATA
    | {
        "--series": ("5", ""),
        "--insist": ("", "+echo_1.nii echo_2.nii echo_3.nii echo_4.nii --esp-ms 7"),
        "--echoes": ("0,1,2,4", "--etl 6 --echoes 0,1,2,3"),
        "--exclude": ("1", ""),
        "--clip": ("0.6", ""),
        "--magnitude": ("--signed", "--known T2=10"),
        "--offset": ("", ""),
        "--contrast-axis": ("last", "+cube.npy --etl 8 --contrast-axis first"),
        "--compress": ("--no-compress", "+many.npy --etl 12 --time-bandwidth 2"),
    },
    "retest": {"--roi": ("roi.npy", ""), "--nominal": ("nominal.toml", ""), "--scan-time-s": ("20", "")},
}
# A start may meet these as it is: an exact result is within any tolerance, and a small one is not compressed.
ALREADY_MET = {
    "--tolerance",
    "--compress",
    "--estimator",
    "--rebalance",
    "--effort",
    "--magnitude",
    "--insist",
}
# The words by which a refusal names these.
NAMED_AS = {
    "--etl": "contrasts",
    "--delta-t-ms": "contrasts",
    "--coil-axis": "axis for the channels",
    "--max-rf-power": "RF limit",
    "--heartbeat-ms": "heartbeat",
}

OWN_MODEL = """
import jax.numpy as jnp
import teusqa_jax as tq

class Decay(tq.SignalModel):
    parameters = (tq.Parameter("T2", "ms", 70.0, 7.0),)

    def signal(self, t2_ms):
        return jnp.exp(-jnp.array([10, 25, 40, 80]) / t2_ms)

    def shots(self):
        return [tq.Shot(1000.0, range(4))]
"""


def options_of(command):
    parameters = typer.main.get_command(app).commands[command].params
    return [
        one.opts[0] for one in parameters if one.opts[0].startswith("--") and one.opts[0] not in ELSEWHERE
    ]


def cases_of(command):
    return {option: (CASES | OWN_CASES.get(command, {}))[option] for option in options_of(command)}


def test_the_cases_cover_every_option_of_every_command():
    for command in typer.main.get_command(app).commands:
        assert len(cases_of(command)) == len(options_of(command))
        assert command in STARTS or not options_of(command)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    model, tissue, coils = tq.FSE(etl=4), tq.phantoms.head((8, 8)), tq.phantoms.coils((8, 8), 2)
    scan = tq.Scan(model, tissue, coils, tq.Pattern("halton", 1))
    angles, radius = np.pi * np.arange(32).reshape(4, 8, 1) * 0.618, np.arange(-8, 8) / 2
    spokes = np.stack([radius * np.cos(angles), radius * np.sin(angles)], -1)
    images = np.exp(-10 * np.arange(1, 5)[:, None, None] / tissue.maps["T2"]) + 0.01 * random.random(
        (4, 8, 8)
    )

    def as_bart(positions):
        return np.pad(positions.T, ((0, 1), (0, 0), (0, 0), (0, 0)))[:, :, :, None, None]

    arrays = {
        "t1": tissue.maps["T1"],
        "t2": tissue.maps["T2"],
        "b0": 20 * random.random((8, 8)),
        "m0": tissue.m0,
        "roi": 1 * (np.arange(8) < 4) * (tissue.roi > 0),
        "volume": 50 + 50 * random.random((4, 6, 8)),
        "coils": coils * (1 + 0.2 * random.random(coils.shape)),
        "coils_turned": coils[::-1],
        "cube": 1 + random.random((8, 8, 8)),
        "covariance": np.diag([1e-3, 3e-3]),
        "mask": random.random((4, 8, 8)) < 0.7,
        "cube_mask": random.random((8, 8, 8)) < 0.7,
        "spokes": as_bart(spokes),
        "spokes_turned": as_bart(spokes[..., ::-1]),
        "samples": tq.simulate(model, scan.theta, coils, tq.Trajectory(spokes, (8, 8))),
        "kspace": np.asarray(tq.simulate(model, scan.theta, coils, scan.mask))[:, :, None],
        "images": images,
        "many": np.exp(-np.arange(12)[:, None, None] / random.uniform(4, 9, (96, 96))),
    }
    for name, values in arrays.items():
        np.save(folder / name, values)
    texts = {
        "own.py": OWN_MODEL,
        "prior.toml": "mean = [0, 0, 4.4]\ncovariance = [[25, 0, 0], [0, 25, 0], [0, 0, 0.01]]",
        "reference.toml": 'sequence = "fse"\nvoxel_mm = 5\nmatrix = [8, 8, 8]\nbandwidth_hz = 200\nsnr = 90',
        "protocol.toml": "esp_ms = 17",
        "scanner.toml": "max_slew_t_m_s = 40",
        "gradients.asc": asc_text(),
        "nominal.toml": "[T2]\n1 = 80",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    tq.io.write_raw(folder / "raw.h5", scan)
    tq.io.write_raw(
        folder / "long.h5",
        tq.Scan(tq.FSE(etl=128), tq.phantoms.head((96, 96)), np.ones((1, 96, 96)), tq.Pattern("halton", 2)),
    )
    tq.io.write_pulseq(
        folder / "scan.seq", tq.FSE(etl=4, esp_ms=12), scan.mask, tq.ScanSetup((32, 192, 192), 4)
    )
    volume = tq.phantoms.head((4, 8, 8)), tq.phantoms.coils((4, 8, 8), 2)
    tq.io.write_raw(folder / "played.h5", tq.Scan(model, *volume, scan.mask))
    tq.io.save_result(
        folder / "pilot",
        {"sigma": 0.004, "acquisition": {"is_2d": False, "voxel_mm": [4, 5, 6], "readout_ms": 5}},
        settings={"command": "reconstruct", "protocol": {"sequence": "fse", "etl": 4}},
        maps={
            "M0": volume[0].m0,
            "T2": volume[0].maps["T2"],
            "support": volume[0].roi > 0,
            "held": ~volume[0].extent,
        },
    )
    np.save(folder / "pilot" / "coarse_coils.npy", volume[1])
    for number, image in enumerate(images, 1):
        nibabel.save(nibabel.Nifti1Image(image, np.eye(4)), folder / f"echo_{number}.nii")
        (folder / f"echo_{number}.json").write_text(json.dumps({"EchoTime": number / 100}))
    for name in ("first", "second"):
        maps = {"T2": 80 + random.random((8, 8)), "T2_sd": np.ones((8, 8)), "support": np.ones((8, 8), bool)}
        tq.io.save_result(folder / name, {}, maps=maps)
    return folder


def merged(*texts):
    """The words of a command. A later option replaces an earlier one, and "+file" replaces the input."""
    arguments, options, words = [], {}, None
    for word in " ".join(texts).split():
        if word.startswith("--"):
            words = options[word] = []
        elif word[0] == "-":
            options.pop(f"-{word}", None)
        elif word[0] == "+":
            arguments[1] = word[1:]
        else:
            (arguments if words is None else words).append(word)
    return " ".join([*arguments, *(" ".join([name, *values]) for name, values in options.items())])


def content(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["dataset/xml"][0], [one.tobytes() for one in file["dataset/data"]["data"]]
    if path.suffix == ".mat":
        # Its header holds the time.
        return path.read_bytes()[128:]
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def outcome(teusqa, command):
    """The numbers and files, or None for a refusal; and what was said."""
    shutil.rmtree("out", ignore_errors=True)
    status, out, err = teusqa.run(command, "--out out --json")
    if status:
        assert status == 2 and err.splitlines()[-1].startswith("Error: ") and "Usage:" not in err, err
        return None, err.splitlines()[-1]
    numbers = json.loads(out)
    said, numbers["protocol"] = " ".join(numbers["warnings"]), numbers["settings"].get("protocol")
    files = [path for path in Path("out").glob("*.*") if path.suffix not in (".png", ".json", ".html")]
    ignored = ("settings", "warnings", "status")
    return (
        {name: value for name, value in numbers.items() if name not in ignored},
        {path.name: content(path) for path in files},
    ), said


def marks(start):
    return [pytest.mark.long] * (start not in ("pattern", "simulate", "retest"))


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.parametrize("start", [pytest.param(start, marks=marks(start)) for start in STARTS])
def test_no_option_is_ignored(teusqa, inputs, start, monkeypatch):
    shutil.copytree(inputs, ".", dirs_exist_ok=True)
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, to, **__: hasattr(to, "write") or Path(to).touch()
    )
    run, ignored = functools.cache(functools.partial(outcome, teusqa)), []
    base = merged(STARTS[start])
    assert run(base)[0] is not None and run(base) == outcome(teusqa, base)
    for option, (value, context) in cases_of(start.split()[0]).items():
        given = value if value.startswith("--") else f"{option} {value}"
        if option not in ALREADY_MET and run(merged(base, given)) == run(base):
            ignored.append(f"{option} alone")
        (before, _), (after, said) = run(merged(base, context)), run(merged(base, context, given))
        is_named = any(name in said.replace("_", "-") for name in (option[2:], NAMED_AS.get(option, option)))
        if not is_named and (after == before or after is None) and (before, after) != (None, None):
            ignored.append(f"{option}: {said}")
    assert not ignored, "\n".join(ignored)
