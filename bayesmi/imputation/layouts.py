"""Completed data sets, laid out for other programs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesmi.columns.frame import holds_dates, holds_numbers
from bayesmi.columns.variables import sorted_levels
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, check_choice, listed
from bayesmi.files.export.columns import in_days, is_categorical
from bayesmi.files.export.formats import format_of, write_typed
from bayesmi.files.export.names import free_name
from bayesmi.files.writing import PathLike, spell_booleans, write_csv

if TYPE_CHECKING:
    import xarray as xr


class Keys(NamedTuple):
    """The names of the columns that number the imputation and identify the row."""

    imputation: str
    row: str


LAYOUTS = {
    "mice": Keys(".imp", ".id"),
    "stata": Keys("mi_m", "mi_id"),
    "spss": Keys("Imputation_", "mi_id"),
}


def stack(frames: Sequence[pd.DataFrame], first: int, layout: str) -> pd.DataFrame:
    """The frames one below another, numbered from ``first``, and their rows from 1."""
    check_choice("layout", layout, LAYOUTS)
    keys, n = LAYOUTS[layout], len(frames[0])
    taken = [name for name in keys if name in frames[0].columns]
    if taken:
        raise BayesmiError(f"The data already have a column {listed(taken)}. Rename it.")
    numbers = {
        keys.imputation: np.repeat(first + np.arange(len(frames)), n),
        keys.row: np.tile(np.arange(1, n + 1), len(frames)),
    }
    long = pd.concat([pd.DataFrame(numbers), pd.concat(frames, ignore_index=True)], axis=1)
    long.attrs = frames[0].attrs
    return long


def export(
    cohort: Cohort,
    completed: Iterable[pd.DataFrame],
    path: PathLike,
    *,
    layout: str,
    escape: bool,
    overwrite: bool,
) -> None:
    """Write the incomplete data and then each completed set."""
    kind = format_of(path)
    own_layout = kind.layout if kind else None
    if own_layout and layout == "mice":
        layout = own_layout
    long = stack([cohort.frame, *completed], 0, layout)
    _add_index(long, cohort.frame)
    _simplify_outcome(long, cohort)
    if kind is None:
        if layout != "mice":
            # Stata and SPSS would read TRUE as text, which cannot be a status.
            long = spell_booleans(long, true="1", false="0")
        write_csv(long, path, overwrite, escape)
        return
    if kind.has_factors:
        _make_factors(long, cohort)
    write_typed(long, path, kind, overwrite)


def _add_index(long: pd.DataFrame, data: pd.DataFrame) -> None:
    """Each level of the index becomes a last column, unless it says nothing new."""
    if data.index.name is None and data.index.equals(pd.RangeIndex(len(data))):
        return
    rows = np.tile(np.arange(len(data)), len(long) // len(data))
    for level in range(data.index.nlevels):
        ids = data.index.get_level_values(level)
        name = "index" if ids.name is None else str(ids.name)
        if name in data.columns and pd.Series(ids).equals(data[name].reset_index(drop=True)):
            continue
        long[free_name(name, long.columns)] = ids[rows]


def _simplify_outcome(long: pd.DataFrame, cohort: Cohort) -> None:
    """Other programs need numbers in ``Surv()``, so not durations, nor 0 and 1 as categories."""
    for name in cohort.outcome_columns:
        column = long[name]
        if column.dtype.kind == "m":
            long[name] = in_days(column)
        elif is_categorical(column) and holds_numbers(column.astype(object)):
            long[name] = column.astype(object).infer_objects()


def _make_factors(long: pd.DataFrame, cohort: Cohort) -> None:
    """Text in the model becomes categorical, with its levels in the model's order."""
    for name in {*cohort.variables, *cohort.outcome_columns}:
        column = long[name]
        if not (is_categorical(column) or holds_numbers(column) or holds_dates(column)):
            long[name] = pd.Categorical(column.astype(object), list(sorted_levels(column)))


def as_dataset(cohort: Cohort, filled: Mapping[str, Sequence[pd.Series]], m: int) -> "xr.Dataset":
    """``filled`` has the m versions of each imputed column."""
    import xarray as xr

    formula, variables = cohort.formulas[0], {}
    readings = [name for columns in cohort.readings.values() for name in columns]
    for name in dict.fromkeys(
        [*formula.response.columns, *cohort.variables, *formula.groupings, *readings, *filled]
    ):
        if name in filled:
            columns = [column.to_numpy() for column in filled[name]]
            variables[name] = xr.Variable(("imputation", "row"), np.stack(columns))
        else:
            variables[name] = xr.Variable("row", cohort.frame[name].to_numpy(copy=True))
    for dim in ("imputation", "row"):
        if dim in variables:
            variables[free_name(f"{dim}_", variables)] = variables.pop(dim)
    rows = cohort.frame.index.to_flat_index().to_numpy()
    return xr.Dataset(variables, {"imputation": np.arange(1, m + 1), "row": rows})
