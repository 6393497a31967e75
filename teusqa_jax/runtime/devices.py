"""The devices that work is spread over, and their cores and memory.

A process's CPU devices share one thread pool. In jaxlib 0.10 an FFT or a batched LAPACK call that runs on
a pool thread hands its parts to that same pool and waits, so once every thread waits, nothing goes on.
Each CPU device at work therefore needs a spare thread.
"""

import contextlib
import contextvars
import functools
import importlib
import os
import re
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import jax
import threadpoolctl

from ..errors import InputError
from ..linalg.batching import Batching

_THREADS_PER_DEVICE = 2
# The sizes of jobs are estimates, and the caller has arrays of its own.
_MEMORY_SHARE = 0.25
_ASSUMED_MEMORY_BYTES = 8e9


class Executor:
    """Chooses the devices on which the package works, for all calls inside a `with` block.

    Without one, slices, Monte Carlo runs and solves are spread over all devices of all hosts. Under a JAX
    transform the caller places the work, and the devices only tell how large a batch may be.

    Args:
        devices: Some of `jax.devices()`, all of one kind. With several hosts, each passes the same list,
            which has some of every host's own.

    Attributes:
        devices: As a tuple.

    Raises:
        InputError: If the devices cannot work together.
    """

    def __init__(self, devices: Iterable[jax.Device]) -> None:
        self.devices = tuple(devices) if isinstance(devices, Iterable) else (devices,)
        self._exits: list[contextlib.ExitStack] = []
        if not self.devices or not all(isinstance(device, jax.Device) for device in self.devices):
            raise InputError("An Executor needs a list of JAX devices, such as jax.devices()[:2].")
        if len(set(self.devices)) < len(self.devices) or len({one.platform for one in self.devices}) > 1:
            raise InputError("An Executor's devices must be of one kind, and each must be listed once.")
        if len({device.process_index for device in self.devices}) < jax.process_count():
            raise InputError("An Executor needs a device of every host. Pass the same list on each.")
        local = len(_local(self.devices))
        if self.devices[0].platform == "cpu" and local > _served_cpu_devices():
            raise InputError(
                f"JAX can hang when {local} CPU devices share so few threads. Pass fewer, or set "
                f"PJRT_NPROC={_THREADS_PER_DEVICE * local} before JAX starts."
            )

    def __enter__(self) -> Self:
        self._exits.append(contextlib.ExitStack())
        self._exits[-1].callback(_chosen.reset, _chosen.set(self.devices))
        self._exits[-1].enter_context(jax.default_device(_local(self.devices)[0]))
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.pop().close()


_chosen = contextvars.ContextVar[tuple[jax.Device, ...]]("devices", default=())


def working_devices() -> tuple[jax.Device, ...]:
    """The `Executor`'s, or else those of all hosts. Of CPU devices, as many as the thread pool can serve."""
    if _chosen.get() or jax.devices()[0].platform != "cpu":
        return _chosen.get() or tuple(jax.devices())
    by_host = ([d for d in jax.devices() if d.process_index == host] for host in range(jax.process_count()))
    return tuple(device for own in by_host for device in own[: _served_cpu_devices()])


def first_device() -> jax.Device:
    """This host's first working device, where work goes that is not spread."""
    return _local(working_devices())[0]


def is_accelerator() -> bool:
    """Whether the work goes to GPUs or TPUs."""
    return first_device().platform != "cpu"


def is_one_cpu() -> bool:
    """Whether the work goes to a CPU that JAX sees as one device. Its cores then take whole jobs."""
    return not is_accelerator() and jax.device_count("cpu") == 1


def batching() -> Batching:
    """An accelerator wants all the items that it can hold. A CPU gains from no more than fit its cache."""
    return Batching(memory_budget(), is_wide=True) if is_accelerator() else Batching()


def cores() -> int:
    """How many cores this process may use. `PJRT_NPROC` or `NPROC` overrides it, as for JAX itself."""
    return max(1, _pool_size(_cores()))


def memory_budget() -> float:
    """The bytes that the jobs on one device may take together."""
    return _MEMORY_SHARE * (memory_bytes() or _ASSUMED_MEMORY_BYTES)


def memory_bytes() -> int | None:
    """All the memory of one device, if that is known."""
    limit = (first_device().memory_stats() or {}).get("bytes_limit")
    if not limit and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit


def resident_bytes() -> int:
    """The memory that this process holds now, on Linux; elsewhere 0."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def share_of_mappings() -> float:
    """Of the memory mappings that Linux allows a process, the share that is in use; elsewhere 0."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def widen_thread_pool() -> None:
    """Let every CPU device that was asked for work. It has to run before JAX starts its devices."""
    flag = re.search(r"xla_force_host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    asked = max(int(os.environ.get("JAX_NUM_CPU_DEVICES") or 1), int(flag[1]) if flag else 1)
    if asked > 1:
        os.environ["PJRT_NPROC"] = str(max(_pool_size(_cores()), _THREADS_PER_DEVICE * asked))


class _OneBlasThread(contextlib.ContextDecorator):
    """While any thread is inside this context, LAPACK and BLAS start no threads of their own.

    When all cores are busy, those spin as they wait for each other, and a 1 ms call takes 100 ms. They also
    spin after a call, and so slow the compiled code that follows.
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


one_blas_thread = _OneBlasThread()


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    # JAX calls SciPy's LAPACK, and only libraries that are loaded are found.
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


def _local(devices: Iterable[jax.Device]) -> list[jax.Device]:
    return [device for device in devices if device.process_index == jax.process_index()]


def _served_cpu_devices() -> int:
    # Hosts must agree on the number, and may differ in their cores.
    pool = _pool_size(_cores() if jax.process_count() == 1 else 0)
    return max(1, max(jax.local_device_count("cpu"), pool) // _THREADS_PER_DEVICE)


def _pool_size(default: int) -> int:
    settings = (os.environ.get(name, "") for name in ("PJRT_NPROC", "NPROC"))
    return next((int(text) for text in settings if text.isdigit()), default)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
