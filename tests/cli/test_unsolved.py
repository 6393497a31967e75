"""A scan that was not solved gets no CV, in any command."""

from pathlib import Path

import pytest

from teusqa_jax.workflows.prediction import full_size, solve

pytestmark = [pytest.mark.release, pytest.mark.unoptimised]
SCAN = "--sequence fse --etl 6 --matrix 48x40 --channels 2 --acceleration 3"


@pytest.fixture(autouse=True)
def one_step(monkeypatch):
    limits = solve.StepLimits(per_solve=1)
    monkeypatch.setattr(solve, "StepLimits", lambda: limits)
    monkeypatch.setattr(full_size, "_LIMITS", limits)


def test_evaluate_gives_only_a_bound(teusqa, monkeypatch):
    result = teusqa.json("evaluate", SCAN, "--grid full --mismatch B1=0.9 --out e")
    assert result["cv"] == result["eta"] == {"T2": None} and "not_converged" in result["status"]
    checked = teusqa.json("evaluate", SCAN, "--grid 8x8")
    assert checked["cv"]["T2"] > 0
    monkeypatch.undo()
    solved = teusqa.json("evaluate", SCAN, "--grid full")
    low, high = result["eta_interval"]["T2"]
    assert low == 0 < solved["eta"]["T2"] < high


@pytest.mark.parametrize(
    "command",
    [
        f"evaluate {SCAN} --grid full --mismatch B1=0.9",
        f"compare {SCAN} --grid full --pattern halton",
        f"compare {SCAN.replace('fse --etl 6', 'spgr,mp2rage')}",
    ],
)
def test_no_table_shows_one(teusqa, command):
    status, out, err = teusqa.run(command, "--out r")
    assert status == 0, err
    tables = [block for block in out.split("\n\n")[1:] if not block.startswith(("Warning", "mismatch"))]
    assert "converge" in out and "nan" not in out and "%" not in "".join(tables)
    assert Path("r/result.json").exists()


def test_a_design_says_why_its_start_has_none(teusqa):
    # The designed mask repeats, so it is solved exactly. It clearly beats even the bound of a random start.
    status, out, err = teusqa.run("design", SCAN, "--pattern random --effort 0.01 --out r")
    assert status == 0, err
    (start,) = (line for line in out.splitlines() if line.startswith("start"))
    assert "%" not in start and "nan" not in out
    assert "at least" in out and "The start's solves did not converge" in out
