"""What we tell XLA's compiler for a CPU, so that it is quick and its results are accurate."""

import os
from collections.abc import Sequence
from typing import Any

import jax

from .devices import cores

Options = dict[str, Any]

# XLA's passes that spread an operation over threads, and that split a long sum into a tree of short ones.
THREADS_PASS, TREE_SUMS_PASS = "cpu-parallel-task-assigner", "tree_reduction_rewriter"
# The one that moves out of a loop what is the same in each round.
HOISTING_PASS = "while-loop-invariant-code-motion"
# In JAX 0.10, a long chain of arithmetic that XLA hands to the YNN library together with a sum can come back
# wrong in the fifth digit. This leaves YNN only the matrix products.
_ACCURATE = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# XLA's older code generator compiles our programs in little over half the time, and they run as fast.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_LEVEL, _EXTRA = "xla_backend_optimization_level", "xla_backend_extra_options"
# XLA refuses an option that it does not know, and ends the process at such a flag.
_IS_KNOWN_VERSION = jax.__version_info__[:2] <= (0, 12)

ALWAYS_SAFE: Options | None = _ACCURATE if _IS_KNOWN_VERSION else None


def options_to_try(skipped_passes: Sequence[str]) -> list[Options]:
    """The best first, and then ever fewer, for a later XLA that may not know some."""
    basic: Options = {"xla_disable_hlo_passes": ",".join(skipped_passes)} if skipped_passes else {}
    if THREADS_PASS in skipped_passes:
        basic["xla_cpu_multi_thread_eigen"] = False
    # LLVM's second level saves an eighth of the time. It reorders sums, and in a caller's float32 that would
    # change the fingerprint of stored checkpoints.
    if TREE_SUMS_PASS in skipped_passes and _LEVEL not in _flags():
        basic[_LEVEL] = 2
    # Each of the parts that compile side by side has an overhead, so a few cores get fewer than XLA's 32.
    parts = {"xla_cpu_parallel_codegen_split_count": min(3 * cores(), 32)}
    return [basic | _ACCURATE | _QUICK_TO_COMPILE | parts, basic | _ACCURATE, basic]


def compile_without_unrolling() -> None:
    """Save a quarter of the time of compiling.

    No single program can be given this option. It holds for the whole process, if JAX has not started yet.
    """
    # Text that is no flag is the name of a file of flags.
    if _IS_KNOWN_VERSION and _EXTRA not in _flags() and _flags()[:2] in ("", "--"):
        os.environ["XLA_FLAGS"] = f"{_flags()} --{_EXTRA}=xla_cpu_disable_loop_unrolling=1".lstrip()


def _flags() -> str:
    """The user's own, which go before ours."""
    return os.environ.get("XLA_FLAGS", "").strip()
