"""Stata and SPSS files, in which a factor is numbers with value labels."""

import datetime
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.errors import DataWarning, listed, warn
from bayesmi.files.export.columns import (
    Capacity,
    as_text,
    has_clock_times,
    is_categorical,
    plain_column,
    with_text_levels,
)
from bayesmi.files.export.names import cut_to_bytes

_NUL = re.compile("\0")
_STATA = Capacity("Stata", 2**53 - 1, datetime.date(100, 1, 1), 2_000_000_000, "utf-8", _NUL)
_SPSS = Capacity("SPSS", 2**53 - 1, datetime.date(1582, 10, 15), 32_767, "utf-8", _NUL)
_STATA_LARGEST_LONG = 2_147_483_620
_STATA_VALUE_LABEL_BYTES = 32_000
_SPSS_VALUE_LABEL_BYTES = 120
_SPSS_EPOCH = np.datetime64("1582-10-14", "us")


class Coded(NamedTuple):
    column: pd.Series
    value_labels: dict[float, str]


def _coded(column: pd.Series, capacity: Capacity, longest_label: int) -> Coded:
    """Levels are numbered from 1, in order. Levels that are rising whole numbers keep theirs."""
    column = plain_column(column, capacity)
    if column.dtype == "boolean":
        return Coded(column.astype(float), {})
    if not is_categorical(column):
        return Coded(column.fillna("") if column.dtype == object else column, {})
    texts = list(with_text_levels(column).cat.categories)
    if any(len(text.encode()) > longest_label for text in texts):
        reason = f"a value label in {capacity.program} has at most {longest_label:,} bytes"
        return Coded(as_text(column, reason).fillna(""), {})
    numbers = list(range(1, len(texts) + 1))
    if all(re.fullmatch(r"-?[0-9]{1,9}(\.0)?", text) for text in texts):
        own = [int(float(text)) for text in texts]
        if own == sorted(set(own)):
            numbers = own
    elif texts == ["False", "True"]:
        numbers = [0, 1]
    # The added last entry is for code -1, a gap.
    cells = np.array([*numbers, np.nan])[column.cat.codes]
    return Coded(pd.Series(cells, column.index), dict(zip(numbers, texts, strict=True)))


def _variable_labels(table: pd.DataFrame, cut: Callable[[str], str]) -> dict[str, str | None]:
    labels = table.attrs["labels"]
    long = [name for name, label in labels.items() if cut(label) != label]
    if long:
        warn(f"The variable label of {listed(long)} is cut to fit the format.", DataWarning)
    return {name: cut(label) for name, label in labels.items()}


def _is_whole(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column.dropna() % 1 == 0).all())


def write_stata(table: pd.DataFrame, path: Path) -> None:
    """The format of Stata 14, the first with Unicode."""
    columns, value_labels, dates = {}, {}, {}
    for name, original in table.items():
        column, labels = _coded(original, _STATA, _STATA_VALUE_LABEL_BYTES)
        if labels:
            value_labels[name] = labels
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

    columns, value_labels, formats, measures = {}, {}, {}, {}
    for name, original in table.items():
        column, labels = _coded(original, _SPSS, _SPSS_VALUE_LABEL_BYTES)
        measures[name] = "nominal" if labels or column.dtype == object else "scale"
        if labels:
            value_labels[name] = labels
            if original.cat.ordered:
                measures[name] = "ordinal"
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
