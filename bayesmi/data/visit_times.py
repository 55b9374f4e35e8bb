"""The times in a table of visits and a table of outcomes, put on one scale."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.frame import holds_dates, holds_numbers, name_rows, not_numbers, to_numbers
from bayesmi.data.outcome import merge_near_ties
from bayesmi.errors import BayesmiError, check_number, unknown

_DAY = np.timedelta64(1, "D")


class Times(NamedTuple):
    """Each is measured from the patient's origin."""

    visit: Floats  # by visit
    end: Floats  # by patient
    entry: Floats | None  # by patient; None for the first visit


class _Column(NamedTuple):
    name: str
    kind: str
    values: Floats


def table_column(frame: pd.DataFrame, name: object, table: str) -> pd.Series:
    if not isinstance(name, str) or name not in frame.columns:
        raise unknown(f"column of {table}", name, frame.columns)
    gaps = frame[name].isna().to_numpy()
    if gaps.any():
        raise BayesmiError(
            f"{name!r} is missing in {name_rows(frame, gaps)} of {table}. Only covariates may have "
            "gaps: complete or remove those rows."
        )
    return frame[name]


def read_times(
    visits: pd.DataFrame,
    outcomes: pd.DataFrame,
    patient: Ints,
    visit: str,
    time: str,
    origin: str | None,
    entry: str | float | None,
) -> Times:
    """``patient`` is each visit's row of the outcomes."""
    attended, end = _read(visits, visit, "visits"), _read(outcomes, time, "outcomes")
    zero: Floats = np.zeros(len(outcomes))
    entered: Floats = np.zeros(len(outcomes))
    _check_alike(attended, end)
    if origin is not None:
        zero = _check_alike(_read(outcomes, origin, "outcomes"), end)
    elif end.kind == "dates":
        raise BayesmiError(
            f"{time!r} holds dates, so time needs a start. Name the column of outcomes with each "
            "patient's date of time 0, as origin=."
        )
    if isinstance(entry, str):
        entered = _check_alike(_read(outcomes, entry, "outcomes"), end) - zero
    elif entry is not None:
        check_number("entry", entry)
        entered += entry
    # Surv() would take times that differ by rounding noise for one, and refuse the row between.
    merged = merge_near_ties(np.r_[0, entered, end.values - zero, attended.values - zero[patient]])
    entered, ended, seen = np.split(merged[1:] - merged[0], [len(zero), 2 * len(zero)])
    faults = {"entry is before time 0": entered < 0}
    faults[f"{time!r} is before {'time 0' if entry is None else 'entry'}"] = ended < entered
    for fault, rows in faults.items():
        if rows.any():
            raise BayesmiError(
                f"{fault} in {name_rows(outcomes, rows)} of outcomes. Correct or remove them."
            )
    return Times(seen, ended, None if entry is None else entered)


def _read(frame: pd.DataFrame, name: str, table: str) -> _Column:
    series = table_column(frame, name, table)
    if series.dtype.kind == "m":
        return _Column(name, "durations", to_numbers(series.astype("timedelta64[us]") / _DAY))
    if holds_dates(series):
        since = pd.to_datetime(series.astype(object), utc=True) - pd.Timestamp(0, tz="UTC")
        return _Column(name, "dates", to_numbers(since / _DAY))
    if not holds_numbers(series):
        raise BayesmiError(f"{not_numbers(series)} For dates, use pandas.to_datetime.")
    values = to_numbers(series)
    if np.isinf(values).any():
        rows = name_rows(frame, np.isinf(values))
        raise BayesmiError(f"{name!r} is infinite in {rows} of {table}. Correct or remove them.")
    return _Column(name, "numbers", values)


def _check_alike(column: _Column, end: _Column) -> Floats:
    """The column's values, if they are of the same kind as the end of follow-up."""
    if column.kind != end.kind:
        raise BayesmiError(
            f"{column.name!r} holds {column.kind}, but {end.name!r} holds {end.kind}. Convert one, "
            "so that they are sure to share a unit."
        )
    return column.values
