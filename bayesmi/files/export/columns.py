"""Columns of any dtype, reduced to the few kinds that other programs have."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmi.errors import BayesmiError, DataWarning, warn

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class Capacity:
    """What the cells of a format can hold."""

    program: str
    largest_whole: int
    """Beyond this, the last digits of a whole number such as an id would change."""
    first_day: datetime.date
    longest_text: int
    text_encoding: str
    """``longest_text`` counts the bytes of this encoding."""
    forbidden: re.Pattern[str]


def as_text(column: pd.Series, reason: str = "") -> pd.Series:
    """Each cell as text, and None for a gap. A reason is passed on as a warning."""
    if reason:
        warn(f"Column {column.name!r} is written as text: {reason}.", DataWarning)
    cells = [None if gap else str(cell) for cell, gap in zip(column, column.isna(), strict=True)]
    return pd.Series(cells, column.index, dtype=object, name=column.name)


def with_text_levels(column: pd.Series) -> pd.Series:
    """A categorical whose levels are text, in the same order."""
    texts = [str(level) for level in column.cat.categories]
    if len(set(texts)) < len(texts):
        raise BayesmiError(
            f"Column {column.name!r} has levels that differ but are spelt alike, as 1 and '1' "
            "are. Rename or merge them."
        )
    return column.cat.rename_categories(texts)


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def in_days(column: pd.Series) -> pd.Series:
    return pd.to_timedelta(column.astype(object)) / pd.Timedelta(days=1)


def plain_column(column: pd.Series, capacity: Capacity) -> pd.Series:
    """The column as float64, ``boolean``, naive dates or text in objects; a categorical stays."""
    if is_categorical(column):
        _check_text(pd.Series(column.cat.categories.map(str), name=column.name), capacity)
        return column
    cells = column.dropna().astype(object)
    kind = pd.api.types.infer_dtype(cells)
    if kind == "boolean":
        return column.astype("boolean")
    if kind in _NUMBERS:
        return _numbers(column, kind, capacity)
    if kind in ("date", "datetime", "datetime64"):
        return _dates(column, capacity)
    if kind in ("timedelta", "timedelta64"):
        warn(f"Column {column.name!r} holds durations, which are written as days.", DataWarning)
        return in_days(column)
    reason = ""
    if kind != "string":
        kinds = " and ".join(sorted({type(cell).__name__ for cell in cells}))
        reason = f"it holds {kinds}, which one column in {capacity.program} cannot"
    text = as_text(column, reason)
    _check_text(text, capacity)
    return text


def _numbers(column: pd.Series, kind: str, capacity: Capacity) -> pd.Series:
    numbers = column.astype(object).where(column.notna(), np.nan).astype(float)
    # Stata's missing values start at 2^1023.
    if (numbers.abs() >= 2.0**1023).any():
        return as_text(column, f"it has an infinite value, which {capacity.program} lacks")
    if kind != "floating" and (numbers.abs() > capacity.largest_whole).any():
        return as_text(column, f"its numbers have more digits than {capacity.program} keeps")
    return numbers


def _dates(column: pd.Series, capacity: Capacity) -> pd.Series:
    """Microseconds reach the years 1 to 9999, which pandas's nanoseconds do not."""
    codes, distinct = pd.factorize(column.astype(object))
    stamps = [pd.Timestamp(cell) for cell in distinct]
    if any(stamp.tz for stamp in stamps):
        warn(f"Column {column.name!r} has a time zone, and is written in UTC.", DataWarning)
        stamps = [stamp.tz_convert(None) if stamp.tz else stamp for stamp in stamps]
    if min(stamps).date() < capacity.first_day:
        return as_text(column, f"dates in {capacity.program} start at {capacity.first_day}")
    # The added last entry is for code -1, a gap.
    dates = np.array([*(stamp.to_datetime64() for stamp in stamps), "NaT"], "datetime64[us]")
    return pd.Series(dates[codes], column.index, name=column.name)


def has_clock_times(dates: pd.Series) -> bool:
    seen = dates.dropna()
    return bool((seen != seen.dt.normalize()).any())


def _check_text(column: pd.Series, capacity: Capacity) -> None:
    remedy = "Correct or drop the column, or export to .csv or .parquet."
    for text in column.dropna().unique():
        found = capacity.forbidden.search(text)
        if found:
            raise BayesmiError(
                f"Column {column.name!r} has the character {found[0]!r} in {text[:40]!r}, which "
                f"{capacity.program} cannot hold. {remedy}"
            )
        if len(text.encode(capacity.text_encoding)) > capacity.longest_text:
            raise BayesmiError(
                f"Column {column.name!r} has text of {len(text):,} characters, which is too long "
                f"for a cell in {capacity.program}. {remedy}"
            )
