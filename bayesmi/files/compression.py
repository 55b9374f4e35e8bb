"""A file's bytes, packed and unpacked, and the limits on its size."""

import bz2
import contextlib
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import pyarrow as pa

from bayesmi.errors import BayesmiError, listed

MAX_BYTES = 2_000_000_000
MAX_TEXT_CELLS = 250_000_000
MAX_SHEET_CELLS = 50_000_000
ZIP = b"PK\x03\x04"
_READ_UNMEASURED = 200_000_000  # a longer stream is measured before it is held in memory
_PIECE = 1 << 24
_ADVICE = "Save only the rows and columns that you need, or pass a data frame."
_COMPRESSORS: dict[str, Callable[[BinaryIO, str], Any]] = {
    ".gz": lambda stream, name: gzip.GzipFile(name, "wb", fileobj=stream),
    ".bz2": lambda stream, _: bz2.BZ2File(stream, "wb"),
    ".xz": lambda stream, _: lzma.LZMAFile(stream, "wb"),  # noqa: SIM115
    ".zst": lambda stream, _: pa.CompressedOutputStream(stream, "zstd"),
}


def check_bytes(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise BayesmiError(
            f"{path} is past the limit of {MAX_BYTES / 1e9:g} GB when unpacked. {_ADVICE}"
        )


def check_cells(rows: int, columns: int, most: int, where: str) -> None:
    if rows * columns > most:
        raise BayesmiError(
            f"{where} spans {rows:,} rows and {columns:,} columns, past the limit of {most:,} "
            f"cells. {_ADVICE}"
        )


def is_workbook(raw: bytes) -> bool:
    if not raw.startswith(ZIP):
        return raw.startswith(b"\xd0\xcf\x11\xe0")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return not {"[Content_Types].xml", "content.xml"}.isdisjoint(archive.namelist())


def unpack(path: Path) -> bytes:
    """The text or workbook that the file holds. Its first bytes say how it is packed."""
    check_bytes(path.stat().st_size, path)
    raw = _decompressed(path.read_bytes(), path)
    return _tar_member(raw, path) if raw[257:263] in (b"ustar\0", b"ustar ") else raw


def _decompressed(raw: bytes, path: Path) -> bytes:
    if raw.startswith(b"\x1f\x8b"):
        return _read_stream(lambda: gzip.GzipFile(fileobj=io.BytesIO(raw)), path)
    if raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
        return _read_stream(lambda: bz2.BZ2File(io.BytesIO(raw)), path)
    if raw.startswith(b"\xfd7zXZ\0"):
        return _read_stream(lambda: lzma.LZMAFile(io.BytesIO(raw)), path)
    if raw.startswith(b"\x28\xb5\x2f\xfd"):
        return _read_stream(lambda: pa.CompressedInputStream(pa.BufferReader(raw), "zstd"), path)
    if raw.startswith(ZIP) and not is_workbook(raw):
        return _zip_member(raw, path)
    return raw


def _read_stream(opened: Callable[[], io.BufferedIOBase], path: Path) -> bytes:
    with opened() as stream:
        content = stream.read(_READ_UNMEASURED)
        size = len(content)
        if size < _READ_UNMEASURED:
            return content
        del content
        while more := len(stream.read(_PIECE)):
            size += more
            check_bytes(size, path)
    with opened() as stream:
        return stream.read()


def _only_name(names: Iterable[str], path: Path) -> str:
    shown = [name for name in names if not PurePosixPath(name).name.startswith("._")]
    if len(shown) > 1:
        shown = [name for name in shown if not PurePosixPath(name).name.startswith(".")]
    if len(shown) != 1:
        raise BayesmiError(
            f"{path} holds {listed(shown) or 'no file'}. Unpack it, and name the file of data."
        )
    return shown[0]


def _zip_member(raw: bytes, path: Path) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        name = _only_name((own.filename for own in archive.infolist() if not own.is_dir()), path)
        check_bytes(archive.getinfo(name).file_size, path)
        return archive.read(name)


def _tar_member(raw: bytes, path: Path) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(raw), mode="r:") as archive:
        member = archive.getmember(_only_name((own.name for own in archive if own.isfile()), path))
        return raw[member.offset_data : member.offset_data + member.size]


@contextlib.contextmanager
def packing(path: Path, name: str) -> Iterator[BinaryIO]:
    """A stream into ``path``, packed as the ending of ``name`` says."""
    inner, suffix = PurePosixPath(name).stem, PurePosixPath(name).suffix.lower()
    with contextlib.ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("wb"))
        if suffix == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED))
            stream = stack.enter_context(archive.open(inner, "w", force_zip64=True))
        elif suffix in _COMPRESSORS:
            stream = stack.enter_context(_COMPRESSORS[suffix](stream, inner))
        if suffix != ".tar":
            yield stream
            return
        yield (content := io.BytesIO())
        member = tarfile.TarInfo(inner)
        member.size = content.tell()
        content.seek(0)
        with tarfile.open(fileobj=stream, mode="w") as tar:
            tar.addfile(member, content)
