import gc
import json
import os
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
# Most of the suite's time is compilation, which workers and subprocesses can share.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
# Looking up the source line of each operation is slow in a stack as deep as pytest's.
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_enable_x64", True)

# This compiles four times faster than what users run, and runs three times slower.
UNOPTIMISED = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
# All of XLA's passes, as for users. LLVM skips its unrolling and scheduling, which halves the compiling.
OPTIMISED = (
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer,"
    "-force-vector-interleave=1,-enable-epilogue-vectorization=false,-fast-isel=true,-enable-misched=false,"
    "-disable-lsr"
)


def pytest_addoption(parser):
    parser.addoption(
        "--optimised", action="store_true", help="let XLA optimise the code, as it does for users"
    )


def pytest_configure(config):
    is_optimised, version = config.getoption("optimised"), jax.__version_info__[:2]
    flags = [OPTIMISED if is_optimised else UNOPTIMISED, "--xla_cpu_parallel_codegen_split_count=1"]
    if version == (0, 10) and not is_optimised:
        flags.append("--xla_cpu_use_fusion_emitters=false")
    # XLA stops at a flag that it does not know.
    if version <= (0, 12):
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def pytest_collection_finish():
    # Tracing makes millions of objects that stay alive, which Python would search again and again.
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """The package frees its own when it has to, but not what tests compile with `jax.jit`."""
    from teusqa_jax.runtime import devices, programs

    if devices.share_of_mappings() > programs.MAX_SHARE_OF_MAPPINGS:
        jax.clear_caches()
        programs.forget_programs()


@pytest.fixture(scope="session")
def data():
    if "TEUSQA_DATA" not in os.environ:
        pytest.skip("needs the public data: set TEUSQA_DATA (see docs/development.md)")
    return Path(os.environ["TEUSQA_DATA"])


class Command:
    """`teusqa`, run in this process."""

    def __init__(self, capsys):
        self.capsys = capsys

    def run(self, *words):
        from teusqa_jax.cli import main

        with pytest.raises(SystemExit) as stop:
            main(
                [part for word in words for part in (word.split() if isinstance(word, str) else [str(word)])]
            )
        return stop.value.code, *self.capsys.readouterr()

    def json(self, *words):
        status, out, err = self.run(*words, "--json")
        assert status == 0, err
        return json.loads(out)

    def refusal(self, *words):
        status, out, err = self.run(*words)
        assert (status, out) == (2, "")
        return err


@pytest.fixture
def teusqa(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
