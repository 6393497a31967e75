"""Progress and the time left, on standard error, for work that takes more than a moment.

A terminal or a notebook gets a bar, which `TQDM_DISABLE=1` turns off. Work inside other work has no bar of
its own: it moves the outer bar through one step.
"""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator

import jax

from .devices import resident_bytes

# Called with the work done and the total.
Progress = Callable[[int, int], None] | None

QUIET_S = 2.0
_REDRAW_S = 0.25
# Where the share that is done falls by this much, the work has grown, and its pace is taken anew.
_SETBACK = 0.3
_NOTABLE_BYTES = 5e8


class Task:
    """Some work. Call it with the steps that are done, and their total as far as it is known."""

    def __init__(self, description: str, total: int, on_progress: Progress, outer: "Task | None") -> None:
        self.description, self.share = description, 0.0
        self._done, self._total, self._on_progress, self._outer = 0, total, on_progress, outer
        self.memory_bytes = 0
        self._began = time.monotonic()
        # The pace is taken from the first step on, since compiling and resuming say nothing about it.
        self._first_step: tuple[float, float] | None = None
        self._ends_at: float | None = None

    def __call__(self, done: int, total: int) -> None:
        self._done, self._total = done, total
        if self._on_progress:
            self._on_progress(done, total)
        self._move_within_step(0)

    def times(self) -> str:
        """The time gone and the time left, in words; and the memory, if that is notable."""
        now = time.monotonic()
        left = "?" if self._ends_at is None else _clock(max(self._ends_at - now, 1))
        memory = f", in {self.memory_bytes / 1e9:.1f} GB" * (self.memory_bytes >= _NOTABLE_BYTES)
        return f"{_clock(now - self._began)} gone, {left} left{memory}"

    def _move_within_step(self, part: float) -> None:
        if not self._total:
            return
        now, before, self.share = time.monotonic(), self.share, min((self._done + part) / self._total, 1)
        if self.share < before - _SETBACK:
            self._first_step = self._ends_at = None
        if self._first_step and self.share > self._first_step[1]:
            since, share_then = self._first_step
            self._ends_at = now + (now - since) * (1 - self.share) / (self.share - share_then)
        elif self.share > 0:
            self._first_step = now, self.share
        if self._outer:
            self._outer._move_within_step(self.share)


_current = contextvars.ContextVar[Task | None]("task", default=None)
_in_logs = contextvars.ContextVar("in_logs", default=False)


@contextlib.contextmanager
def progress(description: str, total: int = 0, on_progress: Progress = None) -> Iterator[Task]:
    """A task of `total` steps, or of a length not yet known. `on_progress` takes the place of its bar."""
    outer = _current.get()
    task, finished = Task(description, total, on_progress, outer), threading.Event()
    display = None if outer or on_progress else _display()
    with contextlib.ExitStack() as on_leaving:
        on_leaving.callback(_current.reset, _current.set(task))
        if display:
            # A thread keeps the clock going while the work waits for the compiler or a device.
            thread = threading.Thread(target=lambda: finished.wait(QUIET_S) or display(task, finished))
            thread.start()
            on_leaving.callback(thread.join)
            on_leaving.callback(finished.set)
        yield task


def note_memory(size_bytes: int) -> None:
    """Tell the work that is going on what its next step will take, on top of what the process holds."""
    task = _current.get()
    if task and size_bytes >= _NOTABLE_BYTES:
        size_bytes += resident_bytes()
    while task:
        task.memory_bytes, task = max(task.memory_bytes, size_bytes), task._outer


@contextlib.contextmanager
def progress_in_logs() -> Iterator[None]:
    """Where standard error is a file or a pipe, write a line for each tenth of the work."""
    token = _in_logs.set(True)
    try:
        yield
    finally:
        _in_logs.reset(token)


def _display() -> Callable[[Task, threading.Event], None] | None:
    if sys.stderr is None or jax.process_index() != 0:
        return None
    if sys.stderr.isatty() or type(sys.stderr).__module__.startswith(("ipykernel", "google.colab")):
        return _draw_bar
    return _write_lines if _in_logs.get() else None


def _draw_bar(task: Task, finished: threading.Event) -> None:
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar:24}|{postfix}"
    with tqdm(desc=task.description, total=1, bar_format=layout, postfix=task.times(), leave=False) as bar:
        while not finished.is_set():
            bar.n, bar.desc = task.share, task.description
            bar.set_postfix_str(task.times())
            finished.wait(_REDRAW_S)


def _write_lines(task: Task, finished: threading.Event) -> None:
    written = -1
    while not finished.is_set():
        tenths = int(10 * task.share)
        if tenths > written or task.share < written / 10 - _SETBACK:
            written = tenths
            print(f"{task.description}: {task.share:.0%}, {task.times()}", file=sys.stderr, flush=True)
        finished.wait(_REDRAW_S)


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes}:{seconds:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
