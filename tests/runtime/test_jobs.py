"""Jobs on cores and devices, and the store of traced programs."""

import functools
import json
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import teusqa_jax as tq
from teusqa_jax.models import spin_echo
from teusqa_jax.models.linearisation import unit_signals
from teusqa_jax.runtime import devices, program_store, programs
from teusqa_jax.runtime.executor import run_jobs
from teusqa_jax.runtime.program_store import storing_programs
from teusqa_jax.runtime.progress import note_memory, progress


def scaled(item, factor, power):
    return {"value": (factor * item) ** power, "bytes": jnp.array(item.dtype.itemsize)}


@pytest.fixture(params=["cpu", "gpu"])
def backend(request, monkeypatch):
    monkeypatch.setattr(devices, "is_accelerator", lambda: request.param == "gpu")


@pytest.mark.parametrize("single", [False, True])
def test_results_come_in_order_and_in_the_callers_precision(backend, single):
    items = np.arange(14.0).reshape(7, 2)
    found = list(run_jobs(scaled, items, np.asarray(0.5), 2, count=3, item_bytes=1, single_precision=single))
    np.testing.assert_array_equal([one["value"] for one in found], items**2 / 4)
    assert {(one["value"].dtype.name, int(one["bytes"])) for one in found} == {
        ("float64", 4 if single else 8)
    }


def test_items_are_fetched_only_as_they_are_needed(backend):
    items = iter(np.ones((10_000, 2)))
    next(run_jobs(scaled, items, np.asarray(0.5), 2, count=3, item_bytes=1))
    assert 10_000 - len(list(items)) <= max(3, 2 * devices.cores())


def test_only_programs_without_batched_lapack_run_side_by_side():
    """Such a call waits for XLA's threads, so two at once can hang."""
    one, many = (
        programs.program_for(jnp.linalg.eigvalsh, (np.ones(shape),), for_one_thread=True)
        for shape in ((3, 3), (5, 3, 3))
    )
    assert (one.is_single_threaded, many.is_single_threaded) == (True, False)


def outer_sum(item):
    return jnp.sort(jnp.outer(item, item).ravel())[1]


def test_a_job_states_its_memory_and_is_refused_if_that_cannot_fit(monkeypatch):
    with progress("Sorting") as task:
        next(run_jobs(outer_sum, [np.ones(100)], count=1, item_bytes=1))
    assert 8 * 100**2 <= task.memory_bytes < 4 * 8 * 100**2
    monkeypatch.setattr(devices, "memory_bytes", lambda: 10**9)
    for too_large in (
        lambda item: next(run_jobs(outer_sum, [item], count=1, item_bytes=1)),
        programs.compiled(outer_sum),
    ):
        with pytest.raises(tq.InputError, match="the machine has 1 GB"):
            too_large(np.ones(12_000))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux tells a process's memory")
def test_a_large_step_states_its_memory_with_what_the_process_holds():
    def stated():
        with progress("Sorting") as task:
            note_memory(10**9)
        return task.memory_bytes

    before, held = stated(), np.ones(25_000_000)
    assert stated() - before == pytest.approx(held.nbytes, rel=0.5)


def test_blas_gets_its_threads_back():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    limit = devices.one_blas_thread
    with threadpoolctl.threadpool_limits(2):
        with limit:
            with limit:
                assert counts() == {1}
            assert counts() == {1}
        assert counts() == {2}


def test_batches_follow_device_memory(monkeypatch):
    for gigabytes, expected in ((8, 20), (80, 200)):
        stats = {"bytes_limit": gigabytes * 1e9}
        device = SimpleNamespace(platform="gpu", memory_stats=stats.copy)
        monkeypatch.setattr(devices, "first_device", lambda device=device: device)
        assert devices.batching().size(1e8, 1000) == expected


def test_results_can_stay_on_the_device(backend):
    found = run_jobs(scaled, np.ones((3, 2)), np.asarray(0.5), 2, count=3, item_bytes=1, to_host=False)
    assert [isinstance(one["value"], jax.Array) for one in found] == [True] * 3


@pytest.mark.parametrize("given", [[], "cpu", [0], jax.devices() * 2])
def test_an_executor_refuses_what_is_no_list_of_distinct_devices(given):
    with pytest.raises(tq.InputError, match="Executor"):
        tq.Executor(given)


def in_a_new_process(model, folder):
    """The model's signal, from a program that only the store can remember."""
    programs._program.cache_clear()
    with storing_programs(folder):
        return programs.compiled(unit_signals)(model, np.log([[80.0]]))[0]


def test_a_stored_program_is_not_traced_again_and_takes_new_values(tmp_path, monkeypatch):
    in_a_new_process(tq.FSE(etl=3), tmp_path)
    monkeypatch.setattr(spin_echo, "cpmg", lambda *_, **__: json.loads("traced"))
    found = in_a_new_process(tq.FSE(etl=3, esp_ms=20), tmp_path)
    np.testing.assert_allclose(found, np.exp(-np.array([20, 40, 60]) / 80))
    with pytest.raises(json.JSONDecodeError):
        in_a_new_process(tq.FSE(etl=4), tmp_path)


def test_a_users_model_is_never_stored(tmp_path):
    class Halved(tq.FSE):
        def signal(self, t2_ms):
            return super().signal(t2_ms) / 2

    np.testing.assert_allclose(in_a_new_process(Halved(etl=1), tmp_path), np.exp(-10 / 80) / 2)
    assert not list(tmp_path.iterdir())


def test_nothing_is_stored_once_the_source_is_younger_than_the_running_code(tmp_path, monkeypatch):
    monkeypatch.setattr(program_store, "IMPORTED_AT", 0.0)
    monkeypatch.setattr(program_store, "_surroundings", program_store._surroundings.__wrapped__)
    np.testing.assert_allclose(in_a_new_process(tq.FSE(etl=1), tmp_path), np.exp(-10 / 80))
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory mappings")
def test_old_programs_are_freed_before_the_process_runs_out_of_mappings(monkeypatch):
    # The test has a cache of its own, so that the others keep their programs.
    monkeypatch.setattr(programs, "_program", functools.lru_cache(programs._program.__wrapped__))
    sine = programs.compiled(jnp.sin)
    for size in range(1, 2 * programs._PROGRAMS_BETWEEN_COUNTS):
        sine(np.ones(size))
    full = devices.share_of_mappings()
    monkeypatch.setattr(programs, "MAX_SHARE_OF_MAPPINGS", 0)
    assert sine(np.zeros(size + 1)).sum() == 0
    assert 0 < devices.share_of_mappings() < full and programs._program.cache_info().currsize == 1
