"""Whole commands, as a user runs them."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import teusqa_jax as tq

from .measuring import IN_VIVO, Row, once, peak_gb, row, teusqa, warm


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        cold = once(lambda: teusqa("evaluate", JAX_COMPILATION_CACHE_DIR=cache))
        cached, usage, bare = warm(
            lambda: teusqa("evaluate", JAX_COMPILATION_CACHE_DIR=cache),
            lambda: teusqa("--help"),
            lambda: (
                subprocess.run([sys.executable, "-c", "import jax, equinox, optax"], check=True).returncode
            ),
            repeats=3,
        )
    yield row("teusqa --help", usage, "s", bare, "importing jax, equinox and optax")
    yield row("teusqa evaluate, with the compilation cache", cached, "s", cold, "the first time")


def in_vivo() -> Iterator[Row]:
    """The paper's in-vivo geometry. Set BENCHMARK_KEEP to a folder to keep the maps and figures."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("BENCHMARK_KEEP", scratch))
        teusqa("simulate", *IN_VIVO.split(), "--out", folder / "scan")
        outputs = []
        seconds = once(
            lambda: outputs.append(
                teusqa("reconstruct", folder / "scan/raw.h5", "--out", folder / "maps", "--json")
            )
        )
        summary = json.loads(outputs[0])
        truth, found = (tq.io.load_result(folder / name)["maps"] for name in ("scan", "maps"))
    yield row("teusqa reconstruct, 128×96×76, Q = 128, R = 32", seconds, "s")
    yield row("peak memory of simulate and reconstruct", peak_gb(resource.RUSAGE_CHILDREN), "GB")
    yield row("slices converged", summary["converged"], "", 128, "all")
    for label, tissue in enumerate(("white matter", "grey matter", "deep grey matter"), 1):
        for name in ("T1", "T2"):
            medians = [
                np.median(maps[truth["roi"] == label]) for maps in (found[name], truth[f"true_{name}"])
            ]
            yield row(f"{tissue}: median {name}", medians[0], "ms", medians[1], "the truth")
    for name in ("T1", "T2"):
        errors, sd = (
            maps[truth["roi"] > 0] for maps in (found[name] - truth[f"true_{name}"], found[f"{name}_sd"])
        )
        yield row(
            f"RMS error of {name}", np.sqrt(np.mean(errors**2)), "ms", np.sqrt(np.mean(sd**2)), "its SD map"
        )
