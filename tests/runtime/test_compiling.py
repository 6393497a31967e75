"""What makes compiling quicker changes no result, and yields to the user's own settings."""

import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.linalg.voxelwise import accurate_sum
from teusqa_jax.runtime import programs, xla_options
from teusqa_jax.runtime.single_precision import call_in_single_precision
from teusqa_jax.workflows.compression.compressor import table_for_voxel_fits

# Equal terms all round the same way, which is the worst case of a plain sum.
TERMS = np.full(2**20, 0.1, np.float32)
EXACT, EPS = TERMS.astype(float).sum(), float(np.finfo(np.float32).eps)


def test_long_sums_keep_their_digits_in_a_callers_float32():
    with jax.enable_x64(False):
        total = float(programs.compiled(jnp.sum)(TERMS))
    # Four levels of 32 terms, each of which rounds by half an eps at most.
    assert total == pytest.approx(EXACT, rel=4 * 32 * EPS / 2)


def test_a_fits_cost_keeps_its_digits_without_trees_of_sums():
    values = np.random.default_rng(0).uniform(0, 1e4, 2**16).astype(np.float32)
    values = np.concatenate([values, 1 - values])
    total = call_in_single_precision(programs.compiled(accurate_sum), values)
    # What whole multiples leave over is below eps times the terms' size, and is then summed plainly.
    assert total == pytest.approx(
        values.astype(float).sum(), abs=len(values) * EPS**2 * float(np.abs(values).sum())
    )


@pytest.mark.parametrize(("flags", "level"), [("", 2), ("--xla_backend_optimization_level=0", None)])
def test_the_users_level_of_optimisation_goes_first(monkeypatch, flags, level):
    monkeypatch.setenv("XLA_FLAGS", flags)
    options = xla_options.options_to_try([xla_options.TREE_SUMS_PASS])[0]
    assert options.get("xla_backend_optimization_level") == level


@pytest.mark.parametrize("flags", ["--xla_backend_extra_options=xla_cpu_optimize_for_size", "flags.txt"])
def test_the_users_extra_options_and_file_of_flags_stay(monkeypatch, flags):
    monkeypatch.setenv("XLA_FLAGS", flags)
    xla_options.compile_without_unrolling()
    assert os.environ["XLA_FLAGS"] == flags


def test_xla_takes_our_flag_beside_the_users():
    program = """
from teusqa_jax.runtime.xla_options import compile_without_unrolling
import jax
compile_without_unrolling()
print(jax.jit(jax.numpy.sum)(jax.numpy.arange(5)), jax.device_count("cpu"))
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment).split() == [b"10", b"3"]


def test_modules_are_imported_only_during_a_long_wait_for_the_compiler(tmp_path, monkeypatch):
    (tmp_path / "needed_later.py").write_text("import teusqa_jax\nteusqa_jax.finish_compiling()\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(programs, "_needed_later", [])
    ready, slow, code = Future(), Future(), programs._Code("code", True)
    ready.set_result(code)
    monkeypatch.setattr("teusqa_jax.finish_compiling", lambda: slow.set_result(code), raising=False)
    programs.import_while_compiling("needed_later")
    assert programs.Program(ready, None).executable == "code" and not slow.done()
    giving_up = threading.Timer(30, slow.cancel)
    giving_up.start()
    assert programs.Program(slow, None).executable == "code"
    giving_up.cancel()


@pytest.mark.parametrize("was_enabled", [True, False])
def test_garbage_collection_is_as_it_was_after_tracing_that_fails(was_enabled):
    def fails(value):
        raise KeyError(gc.isenabled())

    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(KeyError, match="False"):
            programs.compiled(fails)(TERMS)
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()


def test_only_a_program_with_a_table_goes_without_hoisting():
    model = tq.FSE().with_pulses(time_bandwidth=2)
    table = table_for_voxel_fits(model, None, 10**4)
    with_table, without = (jax.tree.structure(({"model": one}, TERMS)) for one in (table, model))
    assert programs._has_table(with_table) and not programs._has_table(without)
