"""Stata and SPSS files, in which a factor is numbers with value labels."""

import datetime
import math
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmi.errors import DataWarning, listed, warn
from bayesmi.files.export.codes import LabelRoom, level_codes
from bayesmi.files.export.columns import (
    Capacity,
    as_text,
    has_clock_times,
    is_categorical,
    plain_column,
    with_text_levels,
)
from bayesmi.files.export.names import cut_to_bytes
from bayesmi.files.labels import Labels, ValueLabels

_NUL = re.compile("\0")
_STATA = Capacity("Stata", 2**53 - 1, datetime.date(100, 1, 1), 2_000_000_000, "utf-8", _NUL)
_SPSS = Capacity("SPSS", 2**53 - 1, datetime.date(1582, 10, 15), 32_767, "utf-8", _NUL)
_STATA_LARGEST_LONG = 2_147_483_620
_STATA_LABELS = LabelRoom(
    program="Stata",
    takes=lambda code: isinstance(code, float) and code % 1 == 0 and abs(code) < 2**31 - 27,
    longest=32_000,
    most=65_536,
    # pandas 2 applies the limit of one label to all of a variable's together.
    in_all=32_000 if pd.__version__.startswith("2.") else math.inf,
)
_SPSS_LABELS = LabelRoom("SPSS", lambda code: True, longest=120, most=math.inf, in_all=math.inf)
_SPSS_EPOCH = np.datetime64("1582-10-14", "us")


class Coded(NamedTuple):
    column: pd.Series
    value_labels: ValueLabels


def _coded(table: pd.DataFrame, name: Hashable, capacity: Capacity, room: LabelRoom) -> Coded:
    column, in_file = plain_column(table[name], capacity), Labels.of(table).values.get(name)
    known = {} if in_file is None else in_file.labels
    if column.dtype == "boolean":
        return Coded(column.astype(float), {})
    if column.dtype.kind == "f":
        kept: ValueLabels = {
            x: text for x, text in known.items() if isinstance(x, float) and room.takes(x)
        }
        return Coded(column, kept if room.holds(kept) else {})
    if not is_categorical(column):
        return Coded(column.fillna("") if column.dtype == object else column, {})
    column = with_text_levels(column)
    codes, value_labels = level_codes(column, known, room)
    if not room.holds(value_labels):
        reason = f"its labels are too long for value labels in {capacity.program}"
        return Coded(as_text(column, reason).fillna(""), {})
    gap = "" if any(isinstance(code, str) for code in codes) else np.nan
    # The added last entry is for position -1, a gap.
    cells = pd.Series([*codes, gap], dtype=object if gap == "" else float).to_numpy()
    return Coded(pd.Series(cells[column.cat.codes], column.index, cells.dtype), value_labels)


def _variable_labels(table: pd.DataFrame, cut: Callable[[str], str]) -> dict[str, str | None]:
    labels = Labels.of(table).variables
    long = [name for name, label in labels.items() if cut(label) != label]
    if long:
        warn(f"The variable label of {listed(long)} is cut to fit the format.", DataWarning)
    return {str(name): cut(label) for name, label in labels.items()}


def _is_whole(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column.dropna() % 1 == 0).all())


def write_stata(table: pd.DataFrame, path: Path) -> None:
    """The format of Stata 14, the first with Unicode."""
    columns, value_labels, dates = {}, {}, {}
    for name in table.columns:
        column, labels = _coded(table, name, _STATA, _STATA_LABELS)
        if labels:
            value_labels[name] = {int(code): text for code, text in labels.items()}
        if column.dtype.kind == "M":
            dates[name] = "tc" if has_clock_times(column) else "td"
            far = not column.dt.year.dropna().between(1678, 2261).all()
            if far and pd.__version__.startswith("2."):
                # pandas 2 would pass these through nanoseconds, which cannot hold them.
                column = column.astype(object)
        elif _is_whole(column) and (column.abs() <= _STATA_LARGEST_LONG).all():
            column = column.astype(np.int32)
        columns[name] = column
    pd.DataFrame(columns).to_stata(
        path,
        version=None,
        write_index=False,
        convert_dates=dates,
        value_labels=value_labels,
        variable_labels=_variable_labels(table, lambda label: label[:80]),
    )


def write_spss(table: pd.DataFrame, path: Path) -> None:
    import pyreadstat

    columns, formats, measures = {}, {}, {}
    value_labels: dict[str, Any] = {}  # pyreadstat also takes text as codes
    for name, original in table.items():
        column, labels = _coded(table, name, _SPSS, _SPSS_LABELS)
        measures[name] = "nominal" if column.dtype == object else "scale"
        if labels:
            value_labels[name] = dict(labels)
        if is_categorical(original):
            measures[name] = "ordinal" if original.cat.ordered else "nominal"
        if column.dtype.kind == "M":
            formats[name] = "DATETIME20" if has_clock_times(column) else "DATE11"
            column = pd.Series((column.to_numpy() - _SPSS_EPOCH) / np.timedelta64(1, "s"))
        elif _is_whole(column):
            formats[name] = "F8.0" if column.abs().max() < 1e7 else "F17.0"
        columns[name] = column
    pyreadstat.write_sav(
        pd.DataFrame(columns),
        str(path),
        column_labels=_variable_labels(table, lambda label: cut_to_bytes(label, 255)),
        compress=path.suffix.lower() == ".zsav",
        variable_value_labels=value_labels,
        variable_format=formats,
        variable_measure=measures,
    )
