"""A file's bytes, unpacked if it is compressed, and the limits on its size."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path, PurePosixPath

from bayesmi.errors import BayesmiError, listed

MAX_BYTES = 2_000_000_000
MAX_TEXT_CELLS = 250_000_000
MAX_SHEET_CELLS = 50_000_000
ZIP = b"PK\x03\x04"
_READ_UNMEASURED = 200_000_000  # a longer stream is measured before it is held in memory
_ADVICE = "Save only the rows and columns that you need, or pass a data frame."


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
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        return _read_stream(gzip.GzipFile(fileobj=io.BytesIO(raw)), path)
    if raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
        return _read_stream(bz2.BZ2File(io.BytesIO(raw)), path)
    if raw.startswith(b"\xfd7zXZ\0"):
        return _read_stream(lzma.LZMAFile(io.BytesIO(raw)), path)
    if raw.startswith(ZIP) and not is_workbook(raw):
        return _only_member(raw, path)
    return raw


def _read_stream(stream: io.BufferedIOBase, path: Path) -> bytes:
    with stream:
        content = stream.read(_READ_UNMEASURED)
        if len(content) < _READ_UNMEASURED:
            return content
        del content
        check_bytes(stream.seek(MAX_BYTES + 1), path)
        stream.seek(0)
        return stream.read()


def _only_member(raw: bytes, path: Path) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
        ]
        if len(members) != 1:
            names = listed(member.filename for member in members) or "no file"
            raise BayesmiError(f"{path} holds {names}. Unpack it, and name the file of data.")
        check_bytes(members[0].file_size, path)
        return archive.read(members[0])
