"""Text files and spreadsheets as grids of cells, and the table within a grid."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bayesmi.errors import BayesmiError, DataWarning, check_choice, listed, warn
from bayesmi.files.cells import tidy_text

Grid: TypeAlias = list[tuple[int, list[Any]]]
"""Rows that are not blank, each with its line number."""

_END = "end"  # an added last line, which an open quotation would swallow
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _filled(row: list[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def _decode(raw: bytes, path: Path, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise BayesmiError(f"Unknown encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if not encoding and not raw.decode("utf-8", "ignore").isascii() and b"\0" not in raw:
            line = raw[: error.start].count(b"\n") + 1
            raise BayesmiError(
                f"{path} looks like UTF-8, but line {line} is not. Correct that line, or name the "
                "encoding with --encoding or encoding=."
            ) from error
        text = raw.decode("cp1252", "replace")
        if encoding or "\ufffd" in text:
            raise BayesmiError(
                f"{path} is not {encoding or 'UTF-8 or Windows-1252'} text. If it is a text file, "
                "name its encoding with --encoding or encoding=."
            ) from error
        word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
        warn(
            f"{path.name} is not UTF-8, so it is read as Windows-1252, which gives "
            f"{word[0] if word else ''!r}. If that is wrong, use --encoding or encoding=.",
            DataWarning,
        )
    if "\0" in text:
        raise BayesmiError(f"{path} is not a text table, nor another format that bayesmi reads.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def text_grid(path: Path, encoding: str | None) -> tuple[Grid, str]:
    """The grid, and the delimiter that splits its first lines most evenly."""
    text = _decode(path.read_bytes(), path, encoding)

    def evenness(delimiter: str) -> tuple[float, bool]:
        try:
            rows = list(csv.reader(io.StringIO(text[:50_000], newline=""), delimiter=delimiter))
        except csv.Error:
            return 0, False
        widths = Counter(len(row) for row in rows if _filled(row))
        width, count = (widths.most_common(1) or [(0, 0)])[0]
        return count * (width > 1), delimiter != ","

    declared = re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', text)
    delimiter = declared[1] if declared else max(",;\t|", key=evenness)
    body = io.StringIO(text[declared.end() if declared else 0 :] + f"\n{_END}", newline="")
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        *grid, (_, last) = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise BayesmiError(f"Cannot read line {reader.line_num} of {path}: {error}.") from error
    if last != [_END]:
        raise BayesmiError(
            f"A quotation mark after line {grid[-1][0] if grid else 0} of {path} is never closed, "
            "so it would swallow the rows below. Close or remove it."
        )
    return grid, delimiter


def sheet_grid(path: Path, sheet: str | None) -> Grid:
    with path.open("rb") as stream:
        sheets = pd.read_excel(stream, sheet_name=None, header=None, dtype=object, na_filter=False)
    used = [name for name, cells in sheets.items() if cells.shape[0] > 1 and cells.shape[1] > 1]
    if sheet is None and len(used) > 1:
        raise BayesmiError(f"{path} has tables on {listed(used)}. Choose with --sheet or sheet=.")
    sheet = (used or list(sheets))[0] if sheet is None else sheet
    check_choice("sheet", sheet, sheets)
    rows = enumerate(sheets[sheet].to_numpy().tolist(), 1)
    return [(line, row) for line, row in rows if _filled(row)]


def find_table(grid: Grid, path: Path) -> tuple[list[int], dict[str, tuple[Any, ...]]]:
    """The data's line numbers and columns, below a header that may have a title above it."""
    if len(grid) < 2:
        raise BayesmiError(f"{path} has no rows of data.")
    width = Counter(len(row) for _, row in reversed(grid[:200])).most_common(1)[0][0]
    most = max(_filled(row) for _, row in grid[:200] if len(row) == width)
    # A header names every column, but perhaps not a first one of row numbers.
    enough = [
        _filled(row) >= most - (most > 2 and (most > 4 or not str(row[0]).strip()))
        for _, row in grid
    ]
    start = enough.index(True)
    (line, header), body = grid[start], grid[start + 1 :]
    names = [tidy_text(str(cell)) for cell in header]
    while not names[-1] and len(names) > width:
        names.pop()
    if not body or sum(bool(re.fullmatch(r"[-+\d.,]+", name)) for name in names) > len(names) / 2:
        raise BayesmiError(f"{path} needs a row of column names, then data. See line {line}.")
    for number, row in body:
        if len(row) < min(width, len(names)) or _filled(row[len(names) :]):
            raise BayesmiError(
                f"Line {number} of {path} has {len(row)} cells, but the header on line {line} has "
                f"{len(names)}. Look for a stray delimiter or quote, or a note below the table."
            )
    cells = zip(*(row + [""] * (len(names) - len(row)) for _, row in body), strict=False)
    columns = {}
    for j, (name, column) in enumerate(zip(names, cells, strict=False), 1):
        if name in columns:
            raise BayesmiError(f"Two columns of {path} are called {name!r}. Rename one.")
        if name or _filled(list(column)):
            columns[name or f"column {j}"] = column
    return [number for number, _ in body], columns
