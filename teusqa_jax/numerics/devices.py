"""Which devices work is spread over.

A process's CPU devices share one thread pool. In jaxlib 0.10 an FFT or a batched LAPACK call that runs on
a pool thread hands its parts to that same pool and waits, so once every thread waits, nothing goes on.
Each CPU device at work therefore needs a spare thread.
"""

import contextlib
import functools
import importlib
import os
import re
import threading

import jax
import threadpoolctl

_THREADS_PER_DEVICE = 2
# The sizes of jobs are estimates, and the caller has arrays of its own.
_MEMORY_SHARE = 0.25
_ASSUMED_MEMORY_BYTES = 8e9


def is_accelerator() -> bool:
    """Whether JAX computes on a GPU or a TPU."""
    return jax.default_backend() != "cpu"


def is_one_cpu() -> bool:
    """Whether JAX has only a CPU, which it sees as one device."""
    return not is_accelerator() and jax.device_count() == 1


def cores() -> int:
    """How many cores this process may use. `PJRT_NPROC` or `NPROC` overrides it, as for JAX itself."""
    return max(1, _pool_size(_cores()))


def memory_budget() -> float:
    """The bytes that the jobs on one device may take together."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if not limit and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _MEMORY_SHARE * (limit or _ASSUMED_MEMORY_BYTES)


def working_devices() -> list[jax.Device]:
    """All devices of all hosts; of CPU devices, as many as the thread pool can serve."""
    local = jax.local_devices()
    if local[0].platform != "cpu":
        return jax.devices()
    # Hosts must agree on the list, and may differ in their cores.
    threads = max(len(local), _pool_size(_cores() if jax.process_count() == 1 else 0))
    count = max(1, threads // _THREADS_PER_DEVICE)
    return [d for host in range(jax.process_count()) for d in _devices_of(host)[:count]]


def widen_thread_pool() -> None:
    """Let every CPU device that was asked for work. It has to run before JAX starts its devices."""
    flag = re.search(r"xla_force_host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    asked = max(int(os.environ.get("JAX_NUM_CPU_DEVICES") or 1), int(flag[1]) if flag else 1)
    if asked > 1:
        os.environ["PJRT_NPROC"] = str(max(_pool_size(_cores()), _THREADS_PER_DEVICE * asked))


class OneBlasThread:
    """While any thread is inside this context, LAPACK and BLAS start no threads of their own.

    When all cores are busy, those spin as they wait for each other, and a 1 ms call takes 100 ms.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.close()


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    # JAX calls SciPy's LAPACK, and only libraries that are loaded are found.
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


def _devices_of(host: int) -> list[jax.Device]:
    return [device for device in jax.devices() if device.process_index == host]


def _pool_size(default: int) -> int:
    settings = (os.environ.get(name, "") for name in ("PJRT_NPROC", "NPROC"))
    return next((int(text) for text in settings if text.isdigit()), default)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
