"""Every size has a limit, which is checked before anything is allocated."""

import tracemalloc

import pytest

HUGE = 999_999_998
SCAN = "--sequence fse --etl 4 --matrix 8x8 --acceleration 2"
SPOKES = "--sequence spgr --matrix 8x8 --pattern radial"


@pytest.mark.parametrize(
    "command",
    [
        *(f"{name} {SCAN} --matrix {HUGE}x8" for name in ("evaluate", "pattern", "compare", "design")),
        f"simulate {SCAN} --matrix {HUGE}x8x8",
        f"simulate {SCAN} --matrix 30000x30000",
        *(f"evaluate {SCAN} --{name} {HUGE}" for name in ("channels", "etl", "time-bandwidth", "falloff")),
        *(f"evaluate {SCAN} --{name} {HUGE}x{HUGE}" for name in ("calibration", "acceleration")),
        f"pattern --sequence grase --etl {HUGE}",
        f"pattern --sequence ipfse --etl {HUGE}",
        f"pattern --sequence mrf --etl {HUGE}",
        f"pattern --sequence mrf --set states={HUGE}",
        *(f"pattern --sequence {name} --set lines={HUGE}" for name in ("look-locker", "mp2rage", "qalas")),
        f"pattern {SCAN} --time-bandwidth 2 --set positions={HUGE}",
        f"pattern {SPOKES} --spokes {HUGE}",
        f"pattern {SPOKES} --acceleration 1e-9",
        f"pattern {SPOKES} --matrix {HUGE}x{HUGE} --spokes 8",
        f"pattern {SPOKES} --matrix {HUGE}x8x8 --spokes 8",
        f"pattern {SPOKES} --pattern spiral --spokes {HUGE}",
        f"pattern {SPOKES} --pattern spiral --matrix 100000x100000 --spokes 1",
        f"pattern {SCAN} --pulseq --readout {HUGE} --fov-mm 32x192x160",
        f"montecarlo {SCAN} --finer {HUGE}",
        f"montecarlo {SCAN} --runs {HUGE}",
        f"design {SCAN} --effort {HUGE}",
        f"design {SCAN} --effort {HUGE} --vary sequence",
    ],
)
def test_a_size_past_its_limit_is_refused_at_once(teusqa, command):
    tracemalloc.start()
    try:
        assert teusqa.refusal(command, "--out o").startswith("Error: ")
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()
