"""The folder in which commands keep their compiled code."""

import contextlib
import os
import re
from pathlib import Path

import jax

MAX_BYTES = 500 * 10**6
_ENTRY_ENDING = "-cache"
_READ_ERROR = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")


def keep_compiled_code() -> None:
    """Turn JAX's cache on. A folder that the user named may serve other programs, and is not trimmed."""
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if named is None:
        trim(_folder(), MAX_BYTES)
    jax.config.update("jax_compilation_cache_dir", named or str(_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def trim(folder: Path, max_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    # Another command may be deleting entries too, and a cache that cannot be trimmed only costs space.
    with contextlib.suppress(OSError):
        entries = [(entry.stat(), entry) for entry in folder.glob(f"*{_ENTRY_ENDING}")]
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
                if entry.name.startswith(f"{damaged[1]}-") and entry.name.endswith(_ENTRY_ENDING):
                    entry.unlink(missing_ok=True)
    return "persistent compilation cache" in warning


def _folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "teusqa_jax"
    return Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or default)
