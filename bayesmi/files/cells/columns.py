"""A table of untyped cells as a DataFrame."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from bayesmi.files.cells.clean import Clean, read_clean
from bayesmi.files.cells.detection_limits import split_limits
from bayesmi.files.cells.grids import Table
from bayesmi.files.cells.inference import Cells, Conventions, agreed_decimal, type_columns

_THREADS = 2


class TypedTable(NamedTuple):
    frame: pd.DataFrame
    codes_found: set[str]


def type_table(
    table: Table, rules: Conventions, na: Collection[str], limited: Collection[str]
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
