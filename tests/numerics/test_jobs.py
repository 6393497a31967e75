"""Jobs on cores and devices, and the store of traced programs."""

import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import teusqa_jax as tq
from teusqa_jax.models import spin_echo
from teusqa_jax.models.linearisation import unit_signals
from teusqa_jax.numerics import batching, devices, programs
from teusqa_jax.numerics.jobs import run_jobs
from teusqa_jax.numerics.program_store import storing_programs


def scaled(item, factor, power):
    return {"value": (factor * item) ** power, "bytes": jnp.array(item.dtype.itemsize)}


@pytest.fixture(params=["cpu", "gpu"])
def backend(request, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)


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


def test_a_rehearsal_runs_nothing_and_leaves_nothing_to_compile():
    doubled = programs.compiled(lambda values: 2 * values)

    def work():
        twice = doubled(np.arange(3.0))
        return next(run_jobs(scaled, [twice], np.asarray(1.0), 3, count=1, item_bytes=1))["value"]

    rehearsed = []
    programs.rehearse(lambda: rehearsed.append(work()))
    made = programs._program.cache_info().misses
    np.testing.assert_array_equal(rehearsed, [[0, 0, 0]])
    np.testing.assert_array_equal(work(), [0, 8, 64])
    assert programs._program.cache_info().misses == made


def test_blas_gets_its_threads_back():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    limit = devices.OneBlasThread()
    with threadpoolctl.threadpool_limits(2):
        with limit:
            with limit:
                assert counts() == {1}
            assert counts() == {1}
        assert counts() == {2}


def test_batches_follow_device_memory(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for gigabytes, expected in ((8, 20), (80, 200)):
        device = SimpleNamespace(memory_stats=lambda gigabytes=gigabytes: {"bytes_limit": gigabytes * 1e9})
        monkeypatch.setattr(jax, "local_devices", lambda device=device: [device])
        assert batching.batch_size(1e8, 1000) == expected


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
