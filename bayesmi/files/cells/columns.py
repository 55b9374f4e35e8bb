"""A table of untyped cells as a DataFrame. Arrow types the clean columns at once."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmi.arrays import Floats
from bayesmi.files.cells.detection_limits import split_limits
from bayesmi.files.cells.grids import CellTable
from bayesmi.files.cells.inference import (
    MOST_COMPARED,
    Cells,
    Conventions,
    agreed_decimal,
    type_columns,
)
from bayesmi.files.cells.spelling import MISSING, MONTHS, code_numbers, on_look_alikes

_ISO_DATE = r"^[1-9]\d{3}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?$"
_TIDY_WORDS = r"^[A-Za-z][!-~]*( [!-~]+)*$"
_NO_LABEL = rf"^(inf|true|false)$|({MONTHS})[a-z]*[-/. ]*\d"
_GROUPED = r"^[+-]?([1-9]\d{0,2}([.,]\d{3})|\d+)([eE][+-]?\d+)?$"
_THREADS = 2


class Clean(NamedTuple):
    """``mark`` is the decimal mark, if one occurs. It is ``sure`` unless it may part thousands."""

    values: pd.Series
    codes_found: frozenset[str] = frozenset()
    mark: str | None = None
    sure: bool = True


def read_clean(cells: pd.Series, na: Collection[str], decimal: str | None) -> Clean | None:
    """None if the column needs a look at each cell."""
    if not isinstance(cells.dtype, pd.ArrowDtype):
        return None
    text = cells.array.__arrow_array__()
    if text.null_count == len(text):
        return None
    for mark in decimal or ".,":
        numbers = _numbers(text, mark, na)
        if numbers is not None:
            return numbers
    repeats = len(text[:100].unique()) < len(text[:100])
    distinct = (pa.chunked_array([text.unique()]) if repeats else text).drop_null()
    lower = pc.ascii_lower(distinct)
    if _any(pc.is_in(lower, pa.array([*MISSING, *na]))):
        return None
    if _all_match(distinct, _ISO_DATE):
        return _dates(text)
    if not _all_match(distinct, _TIDY_WORDS) or _any(pc.match_substring_regex(lower, _NO_LABEL)):
        return None
    one_case = _all(pc.ascii_is_upper(distinct)) or _all(pc.ascii_is_lower(distinct))
    if not one_case and len(lower.unique()) < len(distinct.unique()):
        return None
    labels = distinct.unique() if repeats else distinct[: MOST_COMPARED + 1]
    if len(labels) <= MOST_COMPARED and any(on_look_alikes("", labels.to_pylist())):
        return None
    return Clean(text.to_pandas().infer_objects())


def _all_match(text: pa.ChunkedArray, pattern: str) -> bool:
    """The first cells usually settle it."""
    return all(_all(pc.match_substring_regex(cells, pattern)) for cells in (text[:100], text))


def _any(flags: pa.ChunkedArray) -> bool:
    return pc.any(flags, min_count=0).as_py()


def _all(flags: pa.ChunkedArray) -> bool:
    return pc.all(flags, min_count=0).as_py()


def _dates(text: pa.ChunkedArray) -> Clean | None:
    try:
        stamps = text.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return None
    return Clean(pd.Series(stamps.to_numpy()))


def _cast(text: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    if mark == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "not a number"), ",", ".")
    return text.cast(pa.float64())


def _holds(text: pa.ChunkedArray, mark: str) -> bool:
    return not _all(pc.ascii_is_decimal(text)) and _any(pc.match_substring(text, mark))


def _has_codes(text: pa.ChunkedArray, values: Floats) -> bool:
    """Codes such as 007, and long identifiers, would not survive as numbers."""
    return bool(np.nanmax(values) >= 1e15) or any(map(_has_leading_nought, text.chunks))


def _has_leading_nought(cells: pa.StringArray) -> bool:
    """From the bytes, since Arrow's own ``starts_with`` costs as much as parsing the numbers."""
    _, offsets, data = cells.buffers()
    if not data:
        return False
    bounds = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    letters = np.frombuffer(data, np.uint8)
    starts = bounds[:-1][np.diff(bounds) > 1]
    second = letters[starts[letters.take(starts) == ord("0")] + 1]
    return bool(((second >= ord("0")) & (second <= ord("9"))).any())


def _numbers(text: pa.ChunkedArray, mark: str, na: Collection[str]) -> Clean | None:
    try:
        _cast(text[:100], mark)  # A failing cast is slow, and most fail early.
        numbers = _cast(text, mark)
    except pa.ArrowInvalid:
        return None
    values = np.require(numbers.to_numpy(), requirements="W")
    if np.isfinite(values).sum() < len(text) - text.null_count or _has_codes(text, values):
        return None
    sure = not _all(pc.match_substring_regex(text[:100], _GROUPED))
    marked = sure or _holds(text, mark)
    if marked and not sure:
        sure = not _all(pc.match_substring_regex(text, _GROUPED))

    found = frozenset(code for code, number in code_numbers(na).items() if number in values)
    if found and marked and not sure:
        return None
    if found:
        values[np.isin(values, list(code_numbers(found).values()))] = np.nan
        if marked:  # The codes may have been the only cells to show the mark.
            sure = not _all(pc.match_substring_regex(text.filter(~np.isnan(values)), _GROUPED))
    if (values == np.trunc(values)).all() and np.abs(values).max() < 2**53:
        values = values.astype(int)
    return Clean(pd.Series(values, copy=False), found, mark if marked else None, sure or not marked)


class TypedTable(NamedTuple):
    frame: pd.DataFrame
    codes_found: set[str]


def type_table(
    table: CellTable, rules: Conventions, na: Collection[str], limited: Collection[str]
) -> TypedTable:
    """It takes each column out of the table once it is typed, to free its memory."""
    names = list(table.columns)
    clean: dict[str, Clean] = {}

    def try_clean(name: str) -> None:
        found = read_clean(table.columns[name], na, rules.decimal)
        if found is not None:
            clean[name] = found
            if found.sure:
                del table.columns[name]

    plain = [name for name in names if name not in rules.labels and name not in limited]
    with ThreadPoolExecutor(_THREADS) as pool:  # Arrow works without Python's lock.
        list(pool.map(try_clean, plain))

    def by_cell(name: str) -> Cells:
        return Cells(name, table.columns.pop(name), table.lines, na, name in limited)

    messy = {name: by_cell(name) for name in names if name not in clean}
    marks = {column.mark for column in clean.values() if column.mark and column.sure}
    rules = replace(rules, marks=marks)
    decimal = agreed_decimal(messy.values(), rules) or ("." if rules.point_is_decimal else None)
    for name in list(table.columns):
        if clean[name].mark != decimal:
            del clean[name]
            messy[name] = by_cell(name)

    columns = [messy[name] for name in names if name in messy]
    typed = type_columns(columns, rules) | {name: column.values for name, column in clean.items()}
    frame = pd.DataFrame({name: typed[name] for name in names}, copy=False)
    if len(names) > 90:  # pandas warns of adding a column to 100 separate ones.
        frame = frame.copy()
    for column in columns:
        if column.limits:
            split_limits(frame, column)
    _note_troubles(frame, columns)
    found_in = [*(c.codes_found for c in columns), *(c.codes_found for c in clean.values())]
    return TypedTable(frame, set().union(*found_in))


def _note_troubles(frame: pd.DataFrame, columns: Collection[Cells]) -> None:
    """Record why a column was left as text, for the analysis that uses it."""
    troubles = {column.name: column.trouble for column in columns if column.trouble}
    if troubles:
        text = [name for name in frame if frame[name].dtype.kind == "O" and name not in troubles]
        frame.attrs["unread"] = {"columns": troubles, "labels": text}
