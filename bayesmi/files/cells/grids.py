"""A grid of cells, and the table within it: below any title, and above any notes."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Ints
from bayesmi.errors import BayesmiError, DataWarning, check_count, listed, warn
from bayesmi.files.cells.spelling import is_missing, is_value, tidy_text

TOP = 200  # the rows that decide where the header is, and what each column is like
MOST_NOTES = 50


class GridRow(NamedTuple):
    line: int
    cells: Sequence[object]


Grid: TypeAlias = list[GridRow]
"""The rows that are not blank."""


@dataclass(frozen=True)
class CellTable:
    """Columns of untyped cells, and the line of the file that each row is on."""

    lines: Ints
    columns: dict[str, pd.Series]

    def keep(self, rows: Bools) -> "CellTable":
        kept = {name: cells[rows].reset_index(drop=True) for name, cells in self.columns.items()}
        return CellTable(self.lines[rows], kept)


@dataclass(frozen=True)
class Window:
    """Where the user says that the table is. ``exact`` if all that lies within it is data."""

    skip: int | None = None
    last_line: int | None = None
    columns: range | None = None
    exact: bool = False

    def crop(self, rows: Iterable[GridRow]) -> Grid:
        grid = []
        for line, cells in rows:
            if self.last_line is not None and line > self.last_line:
                break
            if self.columns is not None:
                cells = cells[self.columns.start : self.columns.stop]
            if line > (self.skip or 0) and any(str(cell).strip() for cell in cells):
                grid.append(GridRow(line, cells))
        return grid


def column_number(letters: str) -> int:
    """1 for A, and 27 for AA."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def read_window(skip: int | None, cells: str | None) -> Window:
    if skip is not None:
        check_count("skip", skip, least=0)
    if cells is None:
        return Window(skip)
    if skip is not None:
        raise BayesmiError("Give skip or cells, not both: cells says where the header is.")
    pattern = r"(?P<left>[A-Z]{1,3})(?P<top>[1-9]\d*):(?P<right>[A-Z]{1,3})(?P<bottom>[1-9]\d*)?"
    found = re.fullmatch(pattern, re.sub(r"[\s$]", "", str(cells)).upper())
    if found:
        top, bottom = int(found["top"]), int(found["bottom"]) if found["bottom"] else None
        columns = range(column_number(found["left"]) - 1, column_number(found["right"]))
        if columns and (bottom is None or bottom > top):
            return Window(top - 1, bottom, columns, exact=bottom is not None)
    raise BayesmiError(
        "cells must run from the first column's name to the last cell of data, as in 'A4:F120', "
        f"or 'A4:F' for every row; not {cells!r}."
    )


@dataclass(frozen=True)
class Search:
    """What helps to find the table: the user's window, column names and missing codes."""

    path: Path
    window: Window
    wanted: Collection[str]
    na: Collection[str]


def filled(cells: Iterable[object]) -> int:
    return len([cell for cell in cells if str(cell).strip()])


def usual_width(grid: Grid) -> int:
    # Counted from below, so that the data's width wins a tie with a title's.
    widths = Counter(len(row.cells) for row in reversed(grid[:TOP]))
    return max(widths, key=lambda width: widths[width])


def _is_word(cell: object, na: Collection[str]) -> bool:
    """Text that is no number, date or missing code."""
    if not isinstance(cell, str):
        return False
    text = tidy_text(cell)
    return any(map(str.isalpha, text)) and not is_missing(text, na) and not is_value(text)


def _column(rows: Grid, j: int) -> list[str]:
    cells = (tidy_text(str(row.cells[j])) for row in rows if j < len(row.cells))
    return [cell for cell in cells if not is_missing(cell, ())]


def _holds_values(cells: Sequence[str]) -> bool:
    return sum(map(is_value, cells)) > 0.8 * len(cells)


def words_over_values(row: GridRow, below: Grid, na: Collection[str]) -> int:
    """In how many columns of numbers or dates the row has a word, as a header would."""
    words = [j for j, cell in enumerate(row.cells) if _is_word(cell, na)]
    return sum(_holds_values(_column(below[:20], j)) for j in words)


def all_words(row: GridRow, na: Collection[str]) -> bool:
    return all(_is_word(cell, na) for cell in row.cells if str(cell).strip())


def _could_be_header(cells: Sequence[object], most: int) -> bool:
    """A header names every column, but perhaps not a first one of row numbers."""
    first_is_blank = not str(cells[0]).strip()
    may_lack_one = most > 4 or (most > 2 and first_is_blank)
    return filled(cells) >= (most - 1 if may_lack_one else most)


def _names_found(row: GridRow, wanted: Collection[str]) -> int:
    names = {tidy_text(str(cell)).casefold() for cell in row.cells}
    return sum(tidy_text(name).casefold() in names for name in wanted)


def find_header(grid: Grid, search: Search) -> int:
    """The first row that is wide enough, unless it proves to be a note above the real one."""
    if len(grid) < 2:
        raise BayesmiError(f"{search.path} has no rows of data.")
    if search.window.skip is not None:
        return 0
    width = usual_width(grid)
    most = max(filled(row.cells) for row in grid[:TOP] if len(row.cells) == width)
    wide = (i for i, row in enumerate(grid) if _could_be_header(row.cells, most))
    start = next(wide)
    for later in wide:
        header, row = grid[start], grid[later]
        if later > MOST_NOTES or not all_words(row, search.na):
            break
        distinct = len({cell for cell in row.cells if str(cell).strip()}) == filled(row.cells)
        heads_values = distinct and words_over_values(row, grid[later + 1 :], search.na) >= 2
        if search.wanted and _names_found(header, search.wanted):
            break
        if heads_values and (row.line > header.line + 1 or _names_found(row, search.wanted)):
            start = later
    return start


def _is_note(row: GridRow, set_apart: bool, data: Grid, width: int, na: Collection[str]) -> bool:
    """A nearly empty row that starts with text unlike anything in its column."""
    j, cell = next((j, cell) for j, cell in enumerate(row.cells) if str(cell).strip())
    count, set_apart = filled(row.cells), set_apart or len(row.cells) < width
    if not _is_word(cell, na) or (count > 1 and not (set_apart and count <= (width + 1) // 2)):
        return False
    text, above = tidy_text(str(cell)), _column(data, j)
    marked = re.compile(r"^[*#†]|: |:$")
    if _holds_values(above) or not above:
        return set_apart or " " in text or bool(marked.search(text))
    if marked.search(text) and not any(map(marked.search, above)):
        return True
    return text.count(" ") >= 2 + max(other.count(" ") for other in above)


def _without_notes(body: Grid, width: int, search: Search) -> Grid:
    data = [row for row in body[:TOP] if filled(row.cells) > (width + 1) // 2]
    if search.window.exact or not data:
        return body
    tail = range(max(1, len(body) - MOST_NOTES), len(body))
    last_gap = max((i for i in tail if body[i].line > body[i - 1].line + 1), default=len(body))
    end = len(body)
    while end - 1 in tail and _is_note(body[end - 1], end > last_gap, data, width, search.na):
        end -= 1
    if end < len(body):
        notes = [" ".join(map(str, row.cells)).strip() for row in body[end:]]
        warn(
            f"From line {body[end].line}, {search.path.name} has notes, which are left out: "
            f"{listed(notes, 3)}. If they are data, give the table's range with --cells or cells=.",
            DataWarning,
        )
    return body[:end]


class GridLayout(NamedTuple):
    """A name for each column, which may be blank, and the rows of data."""

    names: list[str]
    body: Grid

    def cells(self) -> Iterable[tuple[object, ...]]:
        """Column by column."""
        width = len(self.names)
        padded = ([*row.cells[:width]] + [""] * (width - len(row.cells)) for row in self.body)
        return zip(*padded, strict=True)


def find_layout(grid: Grid, start: int, search: Search) -> GridLayout:
    path, (line, header), body = search.path, grid[start], grid[start + 1 :]
    names = [tidy_text(str(cell)) for cell in header]
    width = usual_width(grid)
    while not names[-1] and len(names) > width:
        names.pop()
    numeric = [name for name in names if re.fullmatch(r"[-+\d.,]+", name)]
    if not body or len(numeric) > len(names) / 2:
        raise BayesmiError(
            f"{path} needs a row of column names, then data. See line {line}. If the names are "
            "lower down, give the number of lines above them with --skip or skip=."
        )
    body = _without_notes(body, len(names), search)
    for number, row in body:
        if len(row) < min(width, len(names)) or filled(row[len(names) :]):
            raise BayesmiError(
                f"Line {number} of {path} has {len(row)} cells, but the header on line {line} has "
                f"{len(names)}. Look for a stray delimiter or quote. If the line is a note, give "
                "the table's range with --cells or cells=."
            )
    if all_words(body[0], search.na) and words_over_values(body[0], body[1:], search.na) >= 2:
        warn(
            f"Line {body[0].line} of {path.name} is read as data, but looks like names or units. "
            f"If it is the header, use --skip {body[0].line - 1} or skip={body[0].line - 1}.",
            DataWarning,
        )
    return GridLayout(names, body)


def name_columns(
    names: Sequence[str], columns: Iterable[pd.Series], lines: Iterable[int], path: Path
) -> CellTable:
    """A column with no name is numbered, or left out if it is empty too."""
    named = {}
    for j, (name, column) in enumerate(zip(names, columns, strict=True), 1):
        if name in named:
            raise BayesmiError(f"Two columns of {path} are called {name!r}. Rename one.")
        if name or any(str(cell).strip() for cell in column.dropna().unique()):
            named[name or f"column {j}"] = column
    return CellTable(np.asarray(lines), named)
