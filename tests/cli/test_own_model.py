"""A user's model on the command line, in protocol files and in exports."""

import csv
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from tests import bounds, measured

RECOVERY = """\
import jax
import jax.numpy as jnp

import teusqa_jax as tq


class Recovery(tq.SignalModel):
    tr_ms: jax.Array
    parameters = (tq.Parameter("T1", "ms", typical=1000, spread=10),)

    def signal(self, t1_ms):
        return 1 - jnp.exp(-self.tr_ms / t1_ms)

    def shots(self):
        return [tq.Shot(tr, [q]) for q, tr in enumerate(self.tr_ms)]
"""
MODEL = "--model recovery.py:Recovery --set tr_ms=300,1000,4000"
SUBJECT = "--matrix 8x8 --channels 4 --acceleration 2"


@pytest.fixture(autouse=True)
def recovery(tmp_path):
    (tmp_path / "recovery.py").write_text(RECOVERY)


def test_the_command_gives_what_python_gives_and_records_the_model(teusqa):
    result = teusqa.json("evaluate", MODEL, SUBJECT, "--map T1=700 --out r")
    model = measured.SaturationRecovery(jnp.array([300.0, 1000, 4000]))
    tissue = tq.phantoms.head((8, 8)).replace(T1=700)
    scan = tq.Scan(model, tissue, tq.phantoms.coils((8, 8), 4), tq.Pattern("halton", 2))
    assert result["eta"] == pytest.approx(tq.evaluate(scan).eta)
    assert tq.io.load_result("r")["settings"]["protocol"] == {"model": "Recovery", "tr_ms": [300, 1000, 4000]}


def test_an_export_reads_back(teusqa):
    planned = teusqa.json("pattern", MODEL, "--matrix 8x8 --acceleration 2 --out p")
    assert planned["scan_time_s"] == pytest.approx(32 * 5.3)
    assert tq.io.read_protocol("p/protocol.toml").tr_ms.tolist() == [300, 1000, 4000]
    again = teusqa.json(
        "pattern --model recovery.py:Recovery --protocol p/protocol.toml --matrix 8x8 --mask p/mask.npy"
    )
    assert again["scan_time_s"] == planned["scan_time_s"]


@pytest.mark.parametrize("name", ["Unloaded", "unloaded.py:Unloaded", "unloaded.Unloaded"])
def test_a_protocol_file_runs_no_code(teusqa, name):
    Path("unloaded.py").write_text("open('ran', 'w').close()")
    Path("p.toml").write_text(f'model = "{name}"')
    assert "--model" in teusqa.refusal("pattern --protocol p.toml")
    assert not Path("ran").exists()


def test_set_and_known_serve_the_built_in_sequences(teusqa):
    sequence = "--ti-ms 2000,50,500 --tr-ms 2500 --set etl=4 --set esp-ms=25"
    free, known = (
        teusqa.json("evaluate", sequence, SUBJECT, "--map T1=900", more) for more in ("", "--known T1=900")
    )
    assert list(known["eta"]) == ["T2"]
    assert known["eta"]["T2"] > free["eta"]["T2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model recovery.py", "FILE.py:Class"),
        ("--model missing.py:Recovery", "Cannot open"),
        ("--model recovery.py:Recover", "Did you mean 'Recovery'"),
        ("--model recovery.py:Recovery", "--set tr_ms="),
        ("--model slip.py:Recovery --set tr_ms=300,900", "slip.py, line 12"),
        ("--model plain.py:Recovery --set tr_ms=300,900", "use jax.numpy"),
        (f"{MODEL} --set te_ms=5", "tr_ms"),
        (f"{MODEL} --sequence fse", "Give one"),
        (f"{MODEL} --known T2=70", "T1"),
        (f"{MODEL} --map T1", "NAME=VALUE"),
    ],
)
def test_mistakes_are_named(teusqa, options, message):
    Path("slip.py").write_text(RECOVERY.replace("jnp.exp", "jnp.expp"))
    Path("plain.py").write_text(RECOVERY.replace("import jax.numpy", "import numpy"))
    assert message in teusqa.refusal("evaluate", SUBJECT, options)


def test_a_shot_that_reads_several_lines(tmp_path):
    class Segmented(measured.SaturationRecovery):
        def shots(self):
            return [tq.Shot(tr, [q], lines=3) for q, tr in enumerate(self.tr_ms)]

    model, mask = Segmented(jnp.array([500.0, 2000])), tq.patterns.halton((4, 5), 2, 2)
    assert tq.scan_time(model, mask) == pytest.approx(4 * 0.5 + 4 * 2)
    tq.io.export(tmp_path / "out", model, mask)
    with (tmp_path / "out/schedule.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (
        sorted([int(row[key]) for key in ("contrast", "k1", "k2")] for row in rows)
        == np.argwhere(mask).tolist()
    )
    assert sorted(np.bincount([int(row["shot"]) for row in rows])) == [2, 2, 2, 2, 3, 3, 3, 3]


@pytest.mark.release
def test_the_rat_from_the_command_line(teusqa, data):
    assert len(RECOVERY.splitlines()) < 25
    file = data / "rat" / "saturation_recovery.npz"
    result = teusqa.json(
        "reconstruct", f"{file}:kspace", f"--model recovery.py:Recovery --set tr_ms={file}:tr_ms --out r"
    )
    maps = tq.io.load_result("r")["maps"]
    assert "poor_fit" not in result["status"]

    from scipy.optimize import least_squares

    stored = np.load(file)
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(stored["kspace"][:, 0], (1, 2))), (1, 2))
    voxels = np.argwhere(np.squeeze(maps["support"]) > 0)[::100]

    def t1_of(curve):
        def misfit(log_t1):
            shape = 1 - np.exp(-stored["tr_ms"] / np.exp(log_t1))
            return np.abs(curve - shape * (shape @ curve) / (shape @ shape)) / np.abs(curve).max()

        return np.exp(least_squares(misfit, [7.0]).x[0])

    t1, sd = (np.squeeze(maps[name])[tuple(voxels.T)] for name in ("T1", "T1_sd"))
    scores = (t1 - [t1_of(images[:, x, y]) for x, y in voxels]) / sd
    # The same data, so the two differ far less than two scans would.
    assert np.median(np.abs(scores)) < 0.1
    assert abs(np.median(scores)) < bounds.of_median(len(scores))
