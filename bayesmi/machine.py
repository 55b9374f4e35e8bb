"""The cores and the memory that we may use, and the linear-algebra library's threads.

In a container or a cluster's job, a process is bound by the limits of its Linux control group and
of every group above it. Version 1 has a tree of groups for each resource, and version 2 one tree.
"""

import collections
import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import TypeVar

import psutil
from threadpoolctl import LibController, ThreadpoolController

from bayesmi.errors import BayesmiError

MEMBERSHIP = Path("/proc/self/cgroup")
MOUNT = Path("/sys/fs/cgroup")

Item = TypeVar("Item")
Result = TypeVar("Result")


def _group_memory() -> float:
    """The tightest limit on memory, or infinity."""
    limits = [math.inf]
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def _group_cores() -> float:
    """The tightest quota of processor time, in cores, or infinity."""
    limits = [math.inf]
    for group in _groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        found = _numbers(group / "cpu.max") or version_1
        if len(found) == 2:
            quota, period = found
            limits.append(quota / period)
    return min(limits)


def _groups(resource: str) -> Iterator[Path]:
    """The folders of our group and of those above it.

    A container often has its own group mounted as the root, and then only the root exists.
    """
    yield from (MOUNT, MOUNT / resource)
    for line in _read(MEMBERSHIP).splitlines():
        _, _, entry = line.partition(":")
        resources, _, name = entry.partition(":")
        if not resources or resource in resources.split(","):
            own = PurePosixPath(name.lstrip("/"))
            yield from (MOUNT / resources / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[float]:
    """The positive whole numbers in a file. "max" and -1 mean that there is no limit."""
    return [float(word) for word in _read(file).split() if word.isdecimal() and int(word) > 0]


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def count_cores() -> int:
    """The cores that this process may run on, or as many as its quota of time would fill."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(own, _group_cores()))


def on_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``map`` on every core. Only a few items are under way at once, since they may be large."""
    cores = count_cores()
    with ThreadPoolExecutor(cores) as pool:
        running: collections.deque[Future[Result]] = collections.deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > cores:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@functools.cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: LibController, threads: int) -> None:
    """threadpoolctl 3.8 heeds only one Python thread, so the others call OpenBLAS themselves."""
    library.set_num_threads(threads)
    if library.internal_api == "openblas" and library.num_threads != threads:
        for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
            setter = getattr(library.dynlib, f"{prefix}openblas_set_num_threads{suffix}", None)
            if setter is not None:
                setter(threads)


class _SharedLimit:
    """BLAS has one setting for the process, so only the last caller to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.callers = threading.Lock(), 0
        self.before: list[int] = []

    def enter(self) -> None:
        with self.lock:
            if self.callers == 0:
                self.before = [library.num_threads for library in _libraries()]
            self.callers += 1
            # Every caller sets it, since a few builds of BLAS keep a setting for each thread.
            for library in _libraries():
                _set_threads(library, 1)

    def leave(self) -> None:
        with self.lock:
            self.callers -= 1
            if self.callers == 0:
                for library, threads in zip(_libraries(), self.before, strict=True):
                    _set_threads(library, threads)


_SERIAL = _SharedLimit()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread: faster on thin matrices, and the same sums on any machine size."""
    _SERIAL.enter()
    try:
        yield
    finally:
        _SERIAL.leave()


def memory_limit() -> float:
    """The machine's free memory, or its container's limit if that is lower."""
    return min(float(psutil.virtual_memory().available), _group_memory())


def require_memory(needs: dict[str, float]) -> None:
    """``needs`` maps what the user could change to the bytes that it governs."""
    total, limit = sum(needs.values()), memory_limit()
    if total > limit:
        raise BayesmiError(
            f"This needs an estimated {total / 1e9:,.1f} GB of memory, past the limit of "
            f"{limit / 1e9:,.1f} GB that is free. {max(needs, key=needs.__getitem__)}"
        )
