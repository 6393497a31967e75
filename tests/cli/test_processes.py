"""What needs real processes: being killed, several devices, several hosts."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import teusqa_jax as tq

SEQUENCE = "--ti-ms 2000,50,500 --tr-ms 2500 --etl 4 --esp-ms 25 --channels 4"
MONTE_CARLO = f"montecarlo {SEQUENCE} --phantom checkerboard --matrix 16x16 --acceleration 2x2"
SCAN = f"simulate {SEQUENCE} --acceleration 3 --calibration 12x12 --calibration-contrast 0 --snr 100"


def start(command, **environment):
    words = [sys.executable, "-m", "teusqa_jax", *command.split(), "--json"]
    return subprocess.Popen(words, stdout=subprocess.PIPE, env=os.environ | environment)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return json.loads(b"".join(outputs))


def kill_when(process, path):
    deadline = time.monotonic() + 600
    while not path.exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    process.kill()
    process.communicate()


def on_three_devices(command):
    return finish(start(command, JAX_NUM_CPU_DEVICES="3"))


def on_two_hosts(command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return finish(
        *(start(f"--coordinator 127.0.0.1:{port} --processes 2 --process-id {i} {command}") for i in (0, 1))
    )


@pytest.mark.release
def test_a_killed_monte_carlo_resumes_to_the_same_result(teusqa, tmp_path):
    kill_when(start(f"{MONTE_CARLO} --runs 200 --out m"), tmp_path / "m/checkpoints/runs.npz")
    assert 0 < tq.io.load_tally("m/checkpoints/runs.npz").done < 200
    assert "other inputs" in teusqa.refusal(MONTE_CARLO, "--runs 200 --snr 20 --out m")
    resumed, whole = (
        teusqa.json(MONTE_CARLO, "--runs 200", out)["measured"]["eta"] for out in ("--out m", "")
    )
    assert resumed == pytest.approx(whole, rel=1e-9)


@pytest.mark.release
def test_a_killed_reconstruction_resumes_with_its_slices_intact(teusqa, tmp_path):
    teusqa.json(SCAN, "--matrix 40x24x20 --out s")
    first = tmp_path / "r/checkpoints/slice-00000.npz"
    kill_when(start("reconstruct s/raw.h5 --out r"), first)
    assert 0 < len(tq.io.SliceFolder("r/checkpoints")) < 40
    written = first.stat().st_mtime_ns
    for out in ("r", "whole"):
        teusqa.json("reconstruct s/raw.h5 --out", out)
    assert first.stat().st_mtime_ns == written
    np.testing.assert_array_equal(*(tq.io.load_result(out)["maps"]["T1"] for out in ("r", "whole")))


@pytest.mark.release
@pytest.mark.unoptimised
@pytest.mark.parametrize("spread", [pytest.param(on_three_devices, marks=pytest.mark.long), on_two_hosts])
def test_many_devices_give_the_one_device_result(teusqa, spread):
    runs = f"{MONTE_CARLO} --runs 7"
    assert spread(runs)["measured"]["eta"] == pytest.approx(teusqa.json(runs)["measured"]["eta"], rel=1e-4)

    sweep = f"compare {SEQUENCE} --matrix 16x16 --pattern halton --acceleration 1,2,3,4,5"
    many, one = (
        [row["eta"]["T1"] for row in result["results"]] for result in (spread(sweep), teusqa.json(sweep))
    )
    assert many == pytest.approx(one, rel=1e-9)

    teusqa.json(SCAN, "--matrix 5x24x20 --out s")
    spread("reconstruct s/raw.h5 --out many")
    teusqa.json("reconstruct s/raw.h5 --out one")
    many, one, roi = (tq.io.load_result(out)["maps"] for out in ("many", "one", "s"))
    # Rounding can tip a voxel at the limit of emptiness. Its slice then agrees to the fit's own 0.1 SD.
    inside, tipped = roi["roi"] > 0, many["held"] != one["held"]
    is_alike = inside & ~tipped.any((1, 2), keepdims=True)
    assert tipped.mean() < 0.01 and is_alike.any()
    for name in ("T1", "T2", "T2_sd"):
        np.testing.assert_allclose(many[name][is_alike], one[name][is_alike], rtol=1e-3)
    for name in ("T1", "T2"):
        assert np.sqrt(np.mean(((many[name] - one[name]) / one[f"{name}_sd"])[inside] ** 2)) < 0.1


@pytest.mark.parametrize("widen, expected", [("", 2), ("devices.widen_thread_pool()", 4)])
def test_every_working_cpu_device_has_a_spare_thread(widen, expected):
    program = f"from teusqa_jax.runtime import devices\n{widen}\nprint(len(devices.working_devices()))"
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "PJRT_NPROC": "2"}
    assert int(subprocess.check_output([sys.executable, "-c", program], env=environment)) == expected


def test_a_damaged_cache_heals_itself(tmp_path):
    def run():
        return finish(start("pattern --matrix 8x8 --acceleration 2", JAX_COMPILATION_CACHE_DIR=str(tmp_path)))

    expected, entries = run(), {path: path.stat().st_size for path in tmp_path.iterdir()}
    assert entries
    for path in entries:
        path.write_bytes(path.read_bytes()[:20])
    assert run() == expected
    assert all(path.stat().st_size > size / 2 for path, size in entries.items())
