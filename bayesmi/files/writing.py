"""Files are written whole or not at all, and users' text stays text."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayesmi.errors import BayesmiError
from bayesmi.files.compression import packing
from bayesmi.files.spreadsheet_formulas import guarded

PathLike: TypeAlias = str | os.PathLike[str]


@contextlib.contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary path beside the target, which takes the target's name only on success.

    A link is followed. A file that is replaced keeps its mode and, where allowed, its owners.
    """
    named = Path(path).expanduser()
    target = Path(os.path.realpath(named))
    temporary = target.parent / f".{uuid.uuid4().hex}{named.suffix}"
    try:
        old = _existing(target, named, overwrite)
        # The file that is replaced may be private, so its successor is until it is whole.
        temporary.touch(0o600 if old else 0o666)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if old:
            _copy_permissions(old, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise BayesmiError(f"Cannot write {named}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _existing(target: Path, named: Path, overwrite: bool) -> os.stat_result | None:
    try:
        found = target.stat()
    except FileNotFoundError:
        return None
    if not overwrite:
        raise BayesmiError(f"{named} exists. Choose another name, or pass overwrite=True.")
    if not stat.S_ISREG(found.st_mode):
        raise BayesmiError(f"Cannot write {named}: it is not an ordinary file. Name a file.")
    return found


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """Only root may give a file away, and some file systems have no owners or modes."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def spell_booleans(table: pd.DataFrame, true: str, false: str) -> pd.DataFrame:
    """A copy with words in each column of booleans, whatever its dtype."""
    table = table.copy(deep=False)
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind in "bO":
            cells = table.iloc[:, j].astype(object)
            if pd.api.types.infer_dtype(cells.dropna()) == "boolean":
                table.isetitem(j, cells.map({True: true, False: false}))
    return table


def write_csv(table: pd.DataFrame, path: PathLike, overwrite: bool, escape: bool = True) -> None:
    """With ``escape``, text that a spreadsheet would run gets a leading apostrophe."""
    # R reads True as a label.
    table = spell_booleans(table, true="TRUE", false="FALSE")
    if escape:
        table = table.rename(columns=guarded)
        for j, dtype in enumerate(table.dtypes):
            if dtype.kind in "OU":
                cells = table.iloc[:, j].astype(object)
                table.isetitem(j, pd.Series(map(guarded, cells), table.index, dtype=object))
    # Python quotes a carriage return in a cell only if lines end in one.
    ending = "\r\n" if _has_carriage_return(table) else os.linesep
    with atomic(path, overwrite) as temporary, packing(temporary, Path(path).name) as stream:
        table.to_csv(stream, index=False, mode="wb", lineterminator=ending)


def _has_carriage_return(table: pd.DataFrame) -> bool:
    texts = [
        column.dropna().astype(str) for _, column in table.items() if column.dtype.kind in "OU"
    ]
    return any("\r" in "".join(own) for own in (map(str, table.columns), *texts))
