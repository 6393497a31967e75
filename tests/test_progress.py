import io
import sys
import time
from types import SimpleNamespace

import pytest

import teusqa_jax as tq
from teusqa_jax import progress as module
from teusqa_jax.progress import progress, progress_in_logs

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
