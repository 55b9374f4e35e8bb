"""The cores that we may use, and the linear-algebra library's threads."""

import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Iterator

from threadpoolctl import LibController, ThreadpoolController

from bayesmi import cgroups


def count_cores() -> int:
    """The cores that this process may run on, or as many as its quota of time would fill."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(own, cgroups.cores()))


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
