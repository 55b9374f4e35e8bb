"""Compiled code, kept between processes. It holds array sizes and operations, never data.

JAX's own cache is a global setting, and is keyed by the traced program, so it cannot save the
tracing. Here the key is whatever decides the trace, this package's source included. There is
no cache once that has changed under a running process, or where a folder's owner cannot be checked.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import tempfile
from pathlib import Path

import jax
import jaxlib
import numpy as np
import numpyro

from bayesmi.installation import source_digest

MOST_BYTES = 200_000_000
SUFFIX = ".compiled"
_DIGEST = hashlib.sha256().digest_size


def folder() -> Path | None:
    """``BAYESMI_CACHE``, where empty means none. What it holds is run, so it must be private."""
    with contextlib.suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
        name = os.environ.get("BAYESMI_CACHE", str(home / "bayesmi"))
        if name and hasattr(os, "getuid"):
            # Only our own subfolder is made private, since the one named may be shared.
            found = Path(name).expanduser() / f"compiled-{os.getuid()}"
            found.mkdir(parents=True, exist_ok=True, mode=0o700)
            return found if _is_private(found.lstat()) else None
    return None


def _is_private(status: os.stat_result) -> bool:
    is_open = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not is_open


def read(description: str) -> bytes | None:
    """What was stored under this description, unless it is absent or damaged."""
    with contextlib.suppress(OSError):
        if (path := _path(description)) is None:
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST), file.read()
        if digest == hashlib.sha256(content).digest():
            with contextlib.suppress(OSError):
                os.utime(path)
            return content
    return None


def write(description: str, content: bytes) -> None:
    """An entry appears whole or not at all. Those unused for longest make room for it."""
    with contextlib.suppress(OSError):
        if (path := _path(description)) is None:
            return
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=SUFFIX, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(file.name).replace(path)
        _trim(path.parent)


def _trim(where: Path) -> None:
    entries = []
    for path in where.glob(f"*{SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # Another process may have removed it.
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _path(description: str) -> Path | None:
    where, source = folder(), source_digest()
    if where is None or source is None:
        return None
    settings = sorted((name, str(value)) for name, value in jax.config.values.items())
    about = [source, _libraries(), settings, os.environ.get("XLA_FLAGS"), description]
    return where / (hashlib.sha256(repr(about).encode()).hexdigest() + SUFFIX)


@functools.cache
def _libraries() -> list[object]:
    """With the processor, since a home folder may serve several machines."""
    versions = [own.__version__ for own in (jax, jaxlib, np, numpyro)]
    machine = [platform.python_version(), platform.machine(), jax.default_backend(), _processor()]
    return [versions, machine]


def _processor() -> object:
    """Its instructions, where Linux lists them; or else the machine's name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
