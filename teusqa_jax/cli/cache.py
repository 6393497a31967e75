"""The folder in which commands keep their compiled code."""

import contextlib
import os
import re
from pathlib import Path

import jax

from ..runtime.program_store import ENTRY_ENDING, storing_programs

MAX_BYTES = 500 * 10**6
_READ_ERROR = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")


def keep_compiled_code() -> None:
    """Turn JAX's cache on. A folder that the user named may serve other programs, and is not trimmed."""
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named is None:
        trim(_folder(), MAX_BYTES)
    jax.config.update("jax_compilation_cache_dir", named or str(_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def keeping_traced_programs() -> contextlib.AbstractContextManager[None]:
    """Keep them beside the compiled code, unless that is turned off or lies on a server."""
    is_remote = "://" in os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    is_on = jax.config.values["jax_enable_compilation_cache"]
    return storing_programs(_folder() if is_on and not is_remote else None)


def trim(folder: Path, max_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    # Another command may be deleting entries too, and a cache that cannot be trimmed only costs space.
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in folder.glob(f"*{ENTRY_ENDING}")]
        kept = 0
        for about, entry in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
            kept += about.st_size
            if kept > max_bytes:
                entry.unlink(missing_ok=True)


def heal(warning: str) -> bool:
    """If JAX warns that an entry is damaged, delete it. Returns whether the warning was about the cache.

    JAX compiles the program anew, but stores it only where there is no entry yet. The warning names the
    program and not the entry, so all entries of that program go.
    """
    if damaged := _READ_ERROR.match(warning):
        with contextlib.suppress(OSError):
            for entry in _folder().iterdir():
                if entry.name.startswith(f"{damaged[1]}-") and entry.name.endswith(ENTRY_ENDING):
                    entry.unlink(missing_ok=True)
    return "persistent compilation cache" in warning


def _folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "teusqa_jax"
    return Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or default)
