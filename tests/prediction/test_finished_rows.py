"""A comparison that is stopped keeps its rows, and goes on from them only with the same inputs."""

import dataclasses

import jax.numpy as jnp
import pytest

import teusqa_jax as tq
from tests.references import small_scan
from teusqa_jax.errors import Caveat, Status
from teusqa_jax.runtime.checkpoints import RowFolder
from teusqa_jax.runtime.progress import Task
from teusqa_jax.workflows.prediction import comparison, sequences
from teusqa_jax.workflows.prediction.finished_rows import FinishedRows
from teusqa_jax.workflows.scan.scan import with_compress

pytestmark = pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")


def stopping_at_second(module, monkeypatch):
    row, calls = module._row, []

    def stop(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return row(*arguments)

    monkeypatch.setattr(module, "_row", stop)
    return calls


def test_a_stopped_command_resumes_and_leaves_no_checkpoints(teusqa, monkeypatch, tmp_path):
    command = "compare --sequence fse --etl 4 --matrix 8x8 --pattern halton,regular --acceleration 2"
    whole, calls = teusqa.json(command), stopping_at_second(comparison, monkeypatch)
    assert teusqa.run(command, "--out kept")[0] != 0
    resumed = teusqa.json(command, "--out kept")
    assert len(calls) == 3 and (whole["reused"], resumed["reused"]) == (0, 1)
    assert resumed["results"] == whole["results"] and resumed["status"] == whole["status"]
    assert not (tmp_path / "kept/checkpoints").exists()


def test_sequences_keep_their_rows_and_name_the_one_in_work(monkeypatch):
    models = {"short": tq.FSE(etl=4), "long": tq.FSE(etl=4, esp_ms=20)}
    inputs = models, tq.phantoms.head((8, 8)), tq.phantoms.coils((8, 8)), tq.Pattern("halton", 2)
    whole, finished, named = tq.compare_sequences(*inputs), {}, []
    stopping_at_second(sequences, monkeypatch)
    monkeypatch.setattr(Task, "__call__", lambda task, *_: named.append(task.description))
    with pytest.raises(KeyboardInterrupt):
        tq.compare_sequences(*inputs, finished=finished)
    assert [row["sequence"] for row in finished.values()] == ["short"] and "Comparing long" in named
    resumed = tq.compare_sequences(*inputs, finished=finished)
    assert resumed.rows == whole.rows and "1 result(s) are taken from an earlier run" in str(resumed)
    assert tq.compare_sequences(*inputs, finished=finished, snr=400).to_dict()["reused"] == 0


def own_model(gain=1.0, tr_ms=1000.0):
    """Neither setting is a leaf, as after an edit of the class's code."""

    class Decay(tq.SignalModel):
        parameters = (tq.Parameter("T2", "ms", 70.0, 7.0),)

        def signal(self, t2_ms):
            return gain * jnp.exp(-10.0 * jnp.arange(1, 5) / t2_ms)

        def shots(self):
            return [tq.Shot(tr_ms, range(4))]

    return Decay()


def test_each_input_changes_the_key():
    tissue, coils, pattern = tq.phantoms.head((8, 8)), tq.phantoms.coils((8, 8)), tq.Pattern("halton", 2)
    usual = {"model": own_model(), "tissue": tissue, "coils": coils, "pattern": pattern, "sigma": 0.01}
    changes = [
        {},
        {"model": own_model(gain=2.0)},
        {"model": own_model(tr_ms=900.0)},
        {"tissue": tissue.replace(m0=2 * tissue.m0)},
        {"tissue": tissue.replace(T2=1.1 * tissue.maps["T2"])},
        {"tissue": tissue.replace(roi=tissue.roi * 2)},
        {"coils": coils[::-1]},
        {"pattern": dataclasses.replace(pattern, elliptical=True)},
        {"sigma": 0.02},
        {"prior": tq.Prior.default(own_model(), 7.0)},
        {"voxel_mm": 2.0},
    ]
    scans, kept = [tq.Scan(**usual | change) for change in changes], FinishedRows({})
    keys = [kept.key(scan) for scan in (*scans, with_compress(scans[0], False))]
    assert len(set(keys)) == len(keys) and kept.key(tq.Scan(**usual)) == keys[0]


def test_a_row_comes_back_from_disk_as_it_was(tmp_path):
    doubt = Caveat("Doubtful.", Status.APPROXIMATE | Status.NOT_CONVERGED)
    row = {"grid": (8, 8), "regions": {1: {"sd": [0.1, None]}}, "warnings": (doubt, "Plain.")}
    RowFolder(tmp_path)["key"] = row
    again = RowFolder(tmp_path)["key"]
    assert again == row and again["warnings"][0].status == doubt.status
    with pytest.raises(tq.InputError, match="must be a dictionary"):
        tq.compare(small_scan(), finished="rows")
