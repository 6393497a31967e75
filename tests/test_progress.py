import io
import sys
import time
import types
from types import SimpleNamespace

import equinox as eqx
import pytest

import teusqa_jax as tq
from teusqa_jax.runtime import progress as module
from teusqa_jax.runtime.progress import progress, progress_in_logs
from teusqa_jax.workflows.arrays import reconstruction

from .references import small_scan


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown_on(stream, monkeypatch, awaited):
    """What a task that is 40% done after 100 s writes there."""
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(module, "QUIET_S", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    with progress("Slices", 5) as advance:
        # The first step also compiles, and so says nothing about the pace.
        for clock.now, done in ((70, 1), (100, 2)):
            advance(done, 5)
        deadline = time.monotonic() + (60 if awaited else 0.5)
        while "left" not in stream.getvalue().partition("40%")[2] and time.monotonic() < deadline:
            time.sleep(0.01)
    return stream.getvalue()


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_terminal_and_a_notebook_get_a_bar_with_the_time_left(stream, monkeypatch):
    text = shown_on(stream(), monkeypatch, awaited=True)
    assert "\rSlices:  40%|" in text
    assert "1:40 gone, 1:30 left" in text


def test_a_log_gets_lines_from_the_command_line_only(monkeypatch):
    assert shown_on(io.StringIO(), monkeypatch, awaited=False) == ""
    with progress_in_logs():
        assert "Slices: 40%, 1:40 gone, 1:30 left\n" in shown_on(io.StringIO(), monkeypatch, awaited=True)


def test_quick_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(module, "QUIET_S", 600)
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress("Slices", 1) as advance:
        advance(1, 1)
    assert sys.stderr.getvalue() == ""


def test_a_single_slices_solves_move_the_bar(monkeypatch):
    shares, move = [], module.Task._move_within_step

    def recording(task, part):
        move(task, part)
        if task.description == "Predicting":
            shares.append(task.share)

    monkeypatch.setattr(module.Task, "_move_within_step", recording)
    tq.evaluate(small_scan(), "full", method="matrix-free", tolerance=0.1)
    assert len({share for share in shares if 0 < share < 1}) >= 8
    assert shares[-1] == 1


@pytest.mark.parametrize("estimator", ["map", "tissue"])
def test_a_long_reconstruction_moves_the_bar_and_its_pauses_change_nothing(estimator, monkeypatch):
    scan, shares, move = small_scan(), [], module.Task._move_within_step
    clean = tq.simulate(scan.model, scan.theta, scan.coils, scan.mask)
    arguments = scan.model, tq.add_noise(clean, scan.mask, scan.sigma, 0), scan.coils, scan.mask, scan.sigma
    in_one_go = tq.reconstruct(*arguments, estimator=estimator)
    monkeypatch.setattr(reconstruction, "_STRETCH_VALUES", 1)
    monkeypatch.setattr(
        module.Task, "_move_within_step", lambda task, part: move(task, part) or shares.append(task.share)
    )
    paused = tq.reconstruct(*arguments, estimator=estimator)
    assert in_one_go.converged
    assert eqx.tree_equal(paused, in_one_go)
    assert len(shares) >= paused.iterations - 2 > 0
    assert 0 < shares[0] < shares[-1] < 1


def test_work_that_turns_out_longer_takes_its_pace_anew(monkeypatch):
    clock = iter([0, 10, 20, 20, 30, 30])
    monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    task = module.Task("Drawing", 10, None, None)
    for done, total in ((5, 10), (10, 10), (1, 6), (2, 6)):
        task(done, total)
    assert task.times() == "0:30 gone, 0:40 left"
