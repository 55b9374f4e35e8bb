"""Whether the package's source on disk is still the code in memory."""

import functools
import hashlib
from pathlib import Path

_FOLDER = Path(__file__).parent


def _stamps() -> dict[Path, tuple[int, ...]]:
    """Empty if the source is not in a folder, as in a zip file."""
    try:
        found = {path: path.stat() for path in sorted(_FOLDER.rglob("*.py"))}
    except OSError:
        return {}
    return {path: (own.st_size, own.st_mtime_ns, own.st_ctime_ns) for path, own in found.items()}


# Modules load at any time after the package does, so none may have changed since then.
_AT_IMPORT = _stamps()


def source_digest() -> str | None:
    """None if the source cannot be read, or has changed since bayesmi was imported."""
    if not _AT_IMPORT:
        return None
    digest = _digest()
    return digest if _stamps() == _AT_IMPORT else None


@functools.cache
def _digest() -> str | None:
    try:
        return hashlib.sha256(b"\0".join(path.read_bytes() for path in _AT_IMPORT)).hexdigest()
    except OSError:
        return None
