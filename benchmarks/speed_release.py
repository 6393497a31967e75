"""Against the last release: single calls, and long commands with an empty compilation cache."""

import compileall
import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

import teusqa_jax as tq

from .measuring import IN_VIVO, Row, Skipped, data_folder, row, teusqa
from .warm_calls import CALLS, JOBS, LONG_TRAINS

_RELEASE = "fbc00a4"
_ROOT = Path(__file__).parent.parent


def monte_carlo() -> Iterator[Row]:
    command = "montecarlo --phantom head --matrix 64x128 --grid full --runs 100"
    (today, released), times = _in_both(*command.split())
    yield row("100 Monte Carlo runs, head 64×128", times[0], "s", times[1], "the release")
    for name, ratio in today["ratio"].items():
        yield row(
            f"measured CV of {name}",
            today["measured"]["cv"][name],
            "",
            released["measured"]["cv"][name],
            "its",
        )
        yield row(f"median ratio of η {name}", ratio["median"], "", released["ratio"][name]["median"], "its")


def volume() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        teusqa("simulate", *IN_VIVO.split(), "--out", scratch)
        (today, released), times = _in_both("reconstruct", Path(scratch, "raw.h5"))
    yield row("the in-vivo volume", times[0], "s", times[1], "the release")
    yield row("slices converged", today["converged"], "", released["converged"], "its")
    for name, sd in today["median_sd"].items():
        yield row(f"median SD of {name}", sd, "ms", released["median_sd"][name], "its")


def design() -> Iterator[Row]:
    (today, released), times = _in_both("design", *_vials())
    yield row("a default design on the vials", times[0], "s", times[1], "the release")
    yield row("its gain", today["gain"], "", released["gain"], "its")


def sreg() -> Iterator[Row]:
    (today, released), times = _in_both("evaluate", *_vials(), "--pattern", "sreg", "--grid", "full")
    yield row("Sreg 8×4 on the vials, 128×128", times[0], "s", times[1], "the release")
    for name in today["eta"]:
        yield row(f"η {name}", today["eta"][name], "/s", released["eta"][name], "its")
        ours, theirs = (
            100 * (one["eta_interval"][name][1] / one["eta"][name] - 1) for one in (today, released)
        )
        yield row("  half its interval", ours, "%", theirs, "its")


def _vials() -> list[object]:
    data = data_folder().resolve()
    maps = [[f"--{name}", data / "vials" / f"{name}.nii.gz"] for name in ("t1", "t2", "m0", "roi")]
    return [*(word for pair in maps for word in pair), "--coils", data / "coils8" / "sens.cfl"]


def warm_calls() -> Iterator[Row]:
    return _taking_turns(CALLS, repeats=3)


def long_trains() -> Iterator[Row]:
    return _taking_turns(LONG_TRAINS, repeats=1)


def jobs() -> Iterator[Row]:
    return _taking_turns(JOBS, repeats=1)


def _taking_turns(names: Iterable[str], repeats: int) -> Iterator[Row]:
    """For each call of `warm_calls.py`, pairs of new processes take turns: today's and the release's."""
    with _checked_out() as released:
        for name in names:
            firsts, later = [], []
            for _ in range(repeats):
                with _worker(_ROOT) as ours, _worker(released) as theirs:
                    firsts.append([ours(name), theirs(name)])
                    later.append([ours(name), theirs(name)])
            for label, against, turns in ((name, "the release", later), ("  the first call", "its", firsts)):
                today, before = np.median([[seconds for seconds, _ in both] for both in turns], 0)
                yield row(label, today, "s", before, against)
            if (accuracy := later[0][0][1]) is not None:
                yield row("  the RMS error, or η", accuracy, "", later[0][1][1], "its")


@contextlib.contextmanager
def _worker(folder: Path | str) -> Iterator[Callable[[str], list]]:
    """From a call's name to its seconds and its accuracy, with the package that is in this folder."""
    with subprocess.Popen(
        [sys.executable, "-m", "benchmarks.warm_calls"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(_ROOT)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def timed(name: str) -> list:
            print(name, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield timed


@contextlib.contextmanager
def _checked_out() -> Iterator[str]:
    """A folder with the release's package."""
    archive = subprocess.run(["git", "archive", _RELEASE, "teusqa_jax"], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise Skipped(f"needs a git clone that has commit {_RELEASE}")
    with tempfile.TemporaryDirectory() as released:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(released, filter="data")
        compileall.compile_dir(released, quiet=2)
        yield released


def fingerprinting_design() -> Iterator[Row]:
    """Both trains are made for one head, and scored today on another."""
    shape = (32, 32)
    for acceleration in (64, 256):
        command = f"design --sequence mrf --vary sequence --matrix 32x32 --acceleration {acceleration}"
        (today, released), times = _in_both(*command.split())
        yield row(f"R = {acceleration}: time to design", times[0], "s", times[1], "the release")
        pattern = tq.Pattern("halton", acceleration)
        unseen = tq.Scan(tq.MRF(), tq.phantoms.head(shape, 1), tq.phantoms.coils(shape), pattern)
        new, old = (
            tq.evaluate(unseen.replace(model=tq.preset(**one["protocol"])), "full", tolerance=0.003).eta
            for one in (today, released)
        )
        for name, eta in new.items():
            yield row(f"R = {acceleration}, on another head: η {name}", eta, "/s", old[name], "the release's")


def _in_both(*arguments: object) -> tuple[list[dict], list[float]]:
    """The results and the seconds of a command: today's, and the release's."""
    results, times = [], []
    with _checked_out() as released:
        # Python finds the package in the working folder before the installed one.
        for folder in (_ROOT, released):
            with tempfile.TemporaryDirectory() as cache:
                start = time.perf_counter()
                printed = subprocess.check_output(
                    [sys.executable, "-m", "teusqa_jax", *map(str, arguments), "--json"],
                    cwd=folder,
                    env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
                )
                times.append(time.perf_counter() - start)
            results.append(json.loads(printed))
    return results, times
