"""Columns that are made in each completed data set, as terms, groups and weights.

A derived column counts as observed in the rows where every data set agrees, and as imputed in the
rest. Its levels, scale and knots come from a blend, whose rows are from the data sets in turn.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.columns.frame import holds_numbers, name_rows, to_numbers
from bayesmi.columns.variables import MAX_LEVELS
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, DataWarning, listed, warn
from bayesmi.formula.parse import Formulas, parse_formulas
from bayesmi.pooling.data_sets import DataSets

Derived = Mapping[str, pd.DataFrame]
"""For each column, a table of (rows, data sets)."""


def assigned(frame: pd.DataFrame, columns: Mapping[str, object]) -> pd.DataFrame:
    """Only the new columns. An error within a user's function is left as it is."""
    for name, given in columns.items():
        value = given(frame) if callable(given) else given
        try:
            frame[name] = value
            frame[name].nunique()  # It fails if the cells are lists or the like.
        except (ValueError, TypeError) as error:
            raise BayesmiError(f"{name!r} needs one value for each row: {error}") from error
    return frame[list(columns)]


def as_table(name: str, versions: Sequence[pd.Series]) -> pd.DataFrame:
    """Ranges, such as quartiles, may differ in their ends. They are then known by their rank."""
    versions = [own.reset_index(drop=True) for own in versions]
    if all(isinstance(own.dtype, pd.CategoricalDtype) for own in versions):
        levels = [own.cat.categories for own in versions]
        are_ranges = all(isinstance(own, pd.IntervalIndex) for own in levels)
        if all(own.equals(levels[0]) for own in levels):
            labels = levels[0].astype(str) if are_ranges else levels[0]
            versions = [own.cat.rename_categories(labels) for own in versions]
        elif not are_ranges:
            every = pd.Index([x for own in levels for x in own]).unique()
            versions = [own.cat.set_categories(every) for own in versions]
        elif len({len(own) for own in levels}) == 1:
            versions = [own.cat.rename_categories(range(1, len(levels[0]) + 1)) for own in versions]
            warn(
                f"The ranges of {name!r} differ between imputations, so they are numbered from 1. "
                "To name them, give labels= to pandas.qcut or cut.",
                DataWarning,
            )
        else:
            raise BayesmiError(f"{name!r} has more ranges in some imputations than in others.")
    return pd.DataFrame({str(i): own for i, own in enumerate(versions, 1)})


def varying_rows(table: pd.DataFrame) -> Bools:
    codes = pd.factorize(pd.concat([own for _, own in table.items()]))[0].reshape(table.shape[::-1])
    return np.ptp(codes, axis=0) > 0


def in_frame(frame: pd.DataFrame, derived: Derived, i: int | None) -> pd.DataFrame:
    """With data set i's columns; or for None, with gaps wherever the data sets differ."""
    frame = frame.copy()
    for name, table in derived.items():
        column = table.iloc[:, i or 0]
        if i is None and (differs := varying_rows(table)).any():
            column = column.astype("boolean") if column.dtype == bool else column
            column = column.mask(differs)
        frame[name] = column.set_axis(frame.index)
    return frame


def read_derived(
    formula: Formulas, frame: pd.DataFrame, derived: Derived, read: Callable[[pd.DataFrame], Cohort]
) -> tuple[Cohort, dict[str, Floats]]:
    """The cohort that ``read`` makes, and the cells of the derived columns in it that vary."""
    formulas = parse_formulas(formula)
    fixed = {n for f in formulas for n in (*f.response.columns, *f.groupings, *f.strata)}
    used = fixed | {name for own in formulas for name in own.covariates}
    rows = {name: varying_rows(table) for name, table in derived.items() if name in used}
    names = [name for name in rows if rows[name].any()]
    if not names:
        return read(frame), {}
    if wrong := [name for name in names if name in fixed]:
        raise BayesmiError(
            f"{listed(wrong)} differs between imputations, so it can be a term, by= or weights=, "
            "but not the outcome, a stratum or a group of the formula."
        )
    blended = frame.copy()
    for name in names:
        _refuse_gaps(name, derived[name], frame)
        stacked = pd.concat([own for _, own in derived[name].items()], ignore_index=True)
        blended[name] = stacked.iloc[_blend(stacked, len(frame))].set_axis(frame.index)
    cohort, cells = read(blended), {}
    for name in names:
        variable, table = cohort.variables[name], derived[name][rows[name]]
        strict = name in cohort.factors
        cells[name] = np.array([variable.encode(own, strict=strict) for _, own in table.items()])
    values = {name: np.where(rows[name], np.nan, cohort.values[name]) for name in names}
    blends = {name: cohort.values[name] for name in names}
    frame = cohort.frame.assign(**{name: frame[name] for name in names})
    return replace(cohort, frame=frame, values={**cohort.values, **values}, blends=blends), cells


def _blend(stacked: pd.Series, n: int) -> Ints:
    """For each of n rows, a position in the stacked data sets. No rare level is passed over."""
    codes, levels = pd.factorize(stacked)
    picks = np.arange(n) % (len(stacked) // n) * n + np.arange(n)
    if len(levels) <= MAX_LEVELS:
        for code in np.setdiff1d(codes, codes[picks]):
            places = np.flatnonzero(codes == code)
            # It takes the place of the commonest level that it can.
            place = places[np.bincount(codes[picks])[codes[picks[places % n]]].argmax()]
            picks[place % n] = place
    return picks


def beside(sets: DataSets, other: DataSets, name: str) -> DataSets:
    """With one variable from another coding of the same data sets, in no term."""
    ours, theirs = sets.cohort, other.cohort
    variables = {**ours.variables, name: theirs.variables[name]}
    cohort = replace(ours, variables=variables, values={**ours.values, name: theirs.values[name]})
    return replace(sets, cohort=cohort, cells={**sets.cells, **other.cells})


def derived_weights(name: str, table: pd.DataFrame, frame: pd.DataFrame) -> Floats:
    """(data sets, rows)."""
    _refuse_gaps(name, table, frame)
    if not all(holds_numbers(own) for _, own in table.items()):
        raise BayesmiError(f"The weight {name!r} must hold numbers.")
    return np.array([to_numbers(own) for _, own in table.items()])


def _refuse_gaps(name: str, table: pd.DataFrame, frame: pd.DataFrame) -> None:
    if (lacking := table.isna().any(axis=1).to_numpy()).any():
        raise BayesmiError(
            f"{name!r} is missing in some imputations, in {name_rows(frame, lacking)}. Make it "
            "from columns that were imputed or are complete, and cover their whole range."
        )
