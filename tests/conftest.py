import json
import os
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
# Most of the suite's time is compilation, which workers and subprocesses can share.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
# Unoptimised code compiles four times faster. `make test-release` clears this, to run what users run. XLA
# stops at a flag that it does not know, so the second is set only for the version known to have it.
_QUICK = "--xla_backend_optimization_level=0" + " --xla_cpu_use_fusion_emitters=false" * (
    jax.__version_info__[:2] == (0, 10)
)
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_enable_x64", True)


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
