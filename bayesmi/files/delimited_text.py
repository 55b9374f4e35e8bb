"""Delimited text as a table of untyped cells.

Titles and notes lie at a file's ends, so Python's ``csv`` reads those row by row. Arrow reads the
long middle, if each of its lines is one full row; otherwise ``csv`` reads that too.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayesmi.arrays import Ints
from bayesmi.errors import BayesmiError
from bayesmi.files import compression
from bayesmi.files.cells import grids
from bayesmi.files.cells.grids import CellTable, Grid, GridRow, Search
from bayesmi.files.cells.spelling import MISSING, is_value
from bayesmi.files.spreadsheet_formulas import unguarded

_END = "end"  # an added last line, which an open quotation would swallow
_GAPS = sorted({spell(gap) for gap in MISSING for spell in (str, str.upper)} | {"NaN"})
_BLOCK = 1 << 20  # bytes that Arrow parses at a time: few enough to stay in the cache
_SAMPLE = 50_000
_LINE_END = re.compile(rb"\r\n?|\n")


class TextTable(NamedTuple):
    table: CellTable
    delimiter: str


class _Middle(NamedTuple):
    lines: Ints
    cells: pa.Table


class _Parts(NamedTuple):
    grid: Grid
    middle: _Middle | None = None


def _widths(sample: str, delimiter: str) -> Counter[int]:
    """How many rows have each number of cells."""
    if delimiter not in sample:
        return Counter()
    lines = io.StringIO(sample, newline="")
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " "))
    except csv.Error:
        return Counter()
    return Counter(len(row) for row in rows if "".join(row).strip())


def _is_spaced(sample: str) -> bool:
    """Whether spaces alone part the cells, as in R's ``write.table``."""
    quoted = re.compile(r'"(?:\\"|[^"])*"')
    rows = [line.split(" ") for line in quoted.sub('""', sample).splitlines()]
    rows = [[cell for cell in row if cell] for row in rows if any(row)]
    widths = Counter(len(row) for row in reversed(rows))
    width = max(widths, key=lambda width: widths[width], default=0)
    if width < 2 or widths[width] < (len(rows) - 1) / 2:
        return False
    full = [row for row in rows if len(row) >= width - 1]
    if any(re.search(r"[;\t|]|(?<!\d),|,(?!\d)", cell) for row in full for cell in row):
        return False
    return any(cell == '""' or is_value(cell) for row in full[1:] for cell in row)


def _find_delimiter(sample: str) -> str:
    """The one that splits the first lines most evenly."""

    def evenness(delimiter: str) -> tuple[int, bool]:
        """The rows of the commonest width. A comma loses ties: it may be the decimal mark."""
        widths = _widths(sample, delimiter)
        width = max(widths, key=lambda width: widths[width], default=0)
        even_rows = widths[width] if width > 1 else 0
        return even_rows, delimiter != ","

    whole_lines = sample if len(sample) < _SAMPLE else sample.rpartition("\n")[0]
    return " " if _is_spaced(whole_lines) else max(",;\t|", key=evenness)


def _rows(text: bytes, above: int, delimiter: str, path: Path) -> Iterator[GridRow]:
    """The rows of a piece of the file that has ``above`` lines before it."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    if delimiter == " ":
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    closed, previous = above, None
    try:
        for cells in reader:
            if previous is not None and any(str(cell).strip() for cell in previous.cells):
                closed = previous.line
                yield previous
            previous = GridRow(above + reader.line_num, cells)
    except csv.Error as error:
        line = above + reader.line_num
        raise BayesmiError(f"Cannot read line {line} of {path}: {error}.") from error
    if previous is None or previous.cells != [_END]:
        raise BayesmiError(
            f"A quotation mark after line {closed} of {path} is never closed, "
            "so it would swallow the rows below. Close or remove it."
        )


def _with_doubled_quotes(text: bytes, delimiter: str) -> bytes:
    """``write.table`` puts a backslash before a quotation mark, where CSV doubles the mark."""
    if not text.startswith(b'"') or b"\\" not in text:
        return text
    ends_no_cell = rb'\\"[^"\r\n%b]' % re.escape(delimiter.encode())
    is_escaped = delimiter == " " or re.search(ends_no_cell, text)
    return text.replace(b'\\"', b'""') if is_escaped else text


def _after_lines(text: bytes, count: int) -> int:
    """The position that follows the first ``count`` lines."""
    if count == 0:
        return 0
    end = next(itertools.islice(_LINE_END.finditer(text), count - 1, None), None)
    return len(text) if end is None else end.end()


def _arrow_cells(text: memoryview, delimiter: str, width: int) -> pa.Table:
    names = [str(j) for j in range(width)]
    return pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(text)),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            check_utf8=False,
            null_values=_GAPS,
            strings_can_be_null=True,
        ),
    )


def _without_blank_rows(middle: _Middle, text: memoryview, delimiter: str) -> _Middle:
    blank = np.ones(len(middle.lines), bool)
    for column in middle.cells.columns:
        blank &= pc.equal(pc.utf8_trim_whitespace(column), "").fill_null(True).to_numpy()
        if not blank.any():
            return middle
    # A row of NA is a patient, though Arrow gives it as it gives a blank one.
    lines = bytes(text).split(b"\n")
    for i in np.flatnonzero(blank):
        blank[i] = not lines[i].decode().replace(delimiter, "").replace('"', "").strip()
    return _Middle(middle.lines[~blank], middle.cells.filter(~blank))


def _arrow_column(cells: Sequence[object]) -> pa.ChunkedArray:
    text = pa.array(cells, pa.string())
    return pa.chunked_array([pc.if_else(pc.is_in(text, pa.array(_GAPS)), None, text)])


def _in_parts(text: bytes, above: int, delimiter: str, path: Path) -> _Parts | None:
    """None if the file is short, or if Arrow might read its middle otherwise than ``csv``."""
    head_lines = 3 * grids.TOP
    start, stop = _after_lines(text, head_lines), len(text)
    for _ in range(2 * grids.MOST_NOTES):
        stop = max(text.rfind(b"\n", 0, stop), 0)
    stop += 1
    if stop <= start or delimiter == " " or not delimiter.isascii():
        return None
    spaced_quote = rb'[\n%b] +"' % re.escape(delimiter.encode())
    if b'"' in text and b' "' in text and re.search(spaced_quote, text):
        return None
    count = text.count(b"\n", start, stop)
    last_line = text[text.rfind(b"\n", 0, stop - 1) + 1 : stop]
    try:
        head = list(_rows(text[:start], above, delimiter, path))
        tail = list(_rows(text[stop:], above + head_lines + count, delimiter, path))
        list(_rows(last_line, 0, delimiter, path))  # It must not leave a quotation open.
        if len(head) < grids.TOP or len(tail) <= grids.MOST_NOTES:
            return None
        cells = _arrow_cells(memoryview(text)[start:stop], delimiter, grids.usual_width(head))
    except (BayesmiError, pa.ArrowInvalid):
        return None
    lone_returns = b"\r" in text and text.count(b"\r") != text.count(b"\r\n")
    if len(cells) != count or lone_returns:
        return None
    lines = above + head_lines + 1 + np.arange(count)
    return _Parts(
        head + tail,
        _without_blank_rows(_Middle(lines, cells), memoryview(text)[start:stop], delimiter),
    )


def _header_over_row_names(grid: Grid, search: Search) -> int | None:
    """R's ``write.table`` starts each row with its name, and gives that column no heading."""
    width = grids.usual_width(grid)
    first = next(i for i, row in enumerate(grid) if len(row.cells) == width)
    if first == 0:
        return None
    header, body = (
        grid[first - 1],
        [row for row in grid[first : grids.TOP] if len(row.cells) == width],
    )
    if not body or not len(header.cells) == grids.filled(header.cells) == width - 1:
        return None
    if len({row.cells[0] for row in body}) < len(body) or not grids.filled(
        r.cells[-1] for r in body
    ):
        return None
    is_data = not grids.all_words(body[0], search.na)
    return (
        first - 1 if is_data and not grids.words_over_values(body[0], body[1:], search.na) else None
    )


def _without_row_numbers(table: CellTable) -> CellTable:
    name, cells = next(iter(table.columns.items()))
    for first in (0, 1):
        if cells.fillna("").tolist() == [str(first + i) for i in range(len(cells))]:
            return CellTable(table.lines, {n: c for n, c in table.columns.items() if n != name})
    return table


def _unguarded(cells: pd.Series) -> pd.Series:
    quoted = cells[cells.str.contains("'", regex=False).fillna(False)].unique()
    changed = {cell: bare for cell in quoted if (bare := unguarded(cell)) != cell}
    if not changed:
        return cells
    return cells.map(lambda cell: changed.get(cell, cell), na_action="ignore").astype(cells.dtype)


def text_table(text: bytes, search: Search) -> TextTable:
    """``text`` is UTF-8."""
    path, window = search.path, search.window
    declared = re.match(rb'"?sep=(?P<delimiter>[^\n][\x80-\xbf]*)"?\s*?(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    if window.last_line is not None:
        text = text[: _after_lines(text, window.last_line)]
    above = window.skip or 0
    text = text[_after_lines(text, above) :]
    sample = text[: 4 * _SAMPLE].decode(errors="ignore")[:_SAMPLE]
    delimiter = declared["delimiter"].decode() if declared else _find_delimiter(sample)
    text = _with_doubled_quotes(text, delimiter)
    widths = _widths(sample, delimiter)
    width = max(widths, key=lambda width: widths[width], default=1)
    if len(text) > compression.MAX_TEXT_CELLS:  # Each cell takes a byte at least.
        height = text.count(b"\n") or text.count(b"\r")
        compression.check_cells(height, width, compression.MAX_TEXT_CELLS, str(path))

    parts = _in_parts(text, above, delimiter, path) if window.columns is None else None
    grid, middle = parts or _Parts(window.crop(_rows(text, above, delimiter, path)))
    start = grids.find_header(grid, search)
    # Between commas, one cell too many is more often a decimal comma than a row's name.
    may_name_rows = delimiter != "," or re.search(r'\n"\d+",', sample)
    over_names = _header_over_row_names(grid, search) if may_name_rows else None
    if over_names is not None:
        start = over_names
        grid[start] = GridRow(grid[start].line, ["", *grid[start].cells])
    if middle is not None and len(grid[start].cells) != middle.cells.num_columns:
        ends = {row.line: row for row in grid}
        grid = [ends.get(row.line, row) for row in _rows(text, above, delimiter, path)]
        middle = None
    layout = grids.find_layout(grid, start, search)
    lines = np.array([row.line for row in layout.body])
    columns = [_arrow_column(cells) for cells in layout.cells()]
    if middle is not None and len(middle.lines):
        at = int(np.searchsorted(lines, middle.lines[0]))
        lines = np.insert(lines, at, middle.lines)
        columns = [
            pa.chunked_array([*ends[:at].chunks, *inner.chunks, *ends[at:].chunks], pa.string())
            for ends, inner in zip(columns, middle.cells.columns, strict=True)
        ]
    series = [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in columns]
    names = layout.names
    if b"'" in text:
        names = [str(unguarded(name)) for name in names]
        series = [_unguarded(column) for column in series]
    table = grids.name_columns(names, series, lines, path)
    return TextTable(table if over_names is None else _without_row_numbers(table), delimiter)
