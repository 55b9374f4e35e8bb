"""The times in a table of visits and a table of outcomes, put on one scale."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.frame import CORRECT, complete_column, refuse_rows, times_in
from bayesmi.data.outcome import merge_near_ties
from bayesmi.errors import BayesmiError, check_number, unknown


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
    advice = "Only covariates may have gaps: complete or remove those rows."
    return complete_column(frame, name, f"In {table},", advice)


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
    refuse_rows(outcomes, entered < 0, "In outcomes, entry is before time 0", CORRECT)
    fault = f"In outcomes, {time!r} is before {'time 0' if entry is None else 'entry'}"
    refuse_rows(outcomes, ended < entered, fault, CORRECT)
    return Times(seen, ended, None if entry is None else entered)


def _read(frame: pd.DataFrame, name: str, table: str) -> _Column:
    kind, values = times_in(table_column(frame, name, table))
    refuse_rows(frame, np.isinf(values), f"In {table}, {name!r} is infinite", CORRECT)
    return _Column(name, kind, values)


def _check_alike(column: _Column, end: _Column) -> Floats:
    """The column's values, if they are of the same kind as the end of follow-up."""
    if column.kind != end.kind:
        raise BayesmiError(
            f"{column.name!r} holds {column.kind}, but {end.name!r} holds {end.kind}. Convert one, "
            "so that they are sure to share a unit."
        )
    return column.values
