"""Values for each column's gaps, checked against the data and the formula."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesmi.arrays import Floats, Values
from bayesmi.columns.families import read_families
from bayesmi.columns.frame import (
    as_frame,
    as_stored,
    get_column,
    holds_numbers,
    name_rows,
    to_numbers,
)
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort, refuse_incomplete_strata
from bayesmi.data.notes import on_column
from bayesmi.data.reader import read_cohort
from bayesmi.errors import BayesmiError, DataWarning, listed, read_mapping, warn
from bayesmi.formula.model_matrix import check_finite
from bayesmi.formula.parse import Formulas, expand_dot, parse_formulas
from bayesmi.imputation.derived import Derived, in_frame, read_derived
from bayesmi.pooling.data_sets import DataSets

GivenCells = NDArray[np.generic]
"""One column's numbers or labels, as the user gave them: (imputations, gaps)."""


def read_draws(
    formula: Formulas,
    data: object,
    draws: object,
    families: Mapping[str, str] | None,
    derived: Derived | None = None,
) -> tuple[DataSets, int]:
    """The data sets, and their number. Filled columns outside the formula become auxiliary."""
    derived = derived or {}
    frame = in_frame(as_frame(data), derived, None)
    formula = expand_dot(formula, frame.columns)
    covariates = {name for f in parse_formulas(formula) for name in f.covariates}
    draws = read_mapping("draws", draws, "each incomplete column to an array (imputations, gaps)")
    given = {name: _read_array(get_column(frame, name), draws[name]) for name in draws}
    m = _count(given)
    if unseen := [name for name in given if frame[name].isna().all()]:
        raise BayesmiError(
            f"Column {listed(unseen)} has no observed value, as a true value behind readings has "
            "none, so nothing sets its scale or knots. Fit each data set with bayesmi.cox and "
            "combine them with bayesmi.pool. To keep bayesmi's own imputations, use save and load."
        )
    outside = [name for name in given if name not in covariates and given[name].size]
    cohort, made = read_derived(
        formula, frame, derived, lambda own: _read_cohort(formula, own, families, outside)
    )
    if omitted := [name for name in cohort.gaps if name not in given and name not in made]:
        raise BayesmiError(
            f"Column {listed(omitted)} has gaps, but no imputed values were given for it. "
            "Impute it too, or leave it out of the formula."
        )
    cells = {name: _encode(cohort, name, given[name]) for name in cohort.gaps if name not in made}
    varying = frozenset(term for design in cohort.designs for term in design.varying_terms)
    sets = DataSets(cohort, cells | made, varying, derived=derived)
    for i in range(sets.m):
        try:
            values = sets.values(i)
            _check_patients(cohort, values)
            for design in cohort.designs:
                check_finite(design, values, frame)
        except BayesmiError as error:
            raise BayesmiError(f"In imputation {i + 1} of {m}: {error}") from error
    for variable in cohort.incomplete:
        if variable.name in covariates and variable.name not in made:
            for note in on_column(cohort, variable):
                warn(note, DataWarning)
    return sets, m


def _read_array(column: pd.Series, values: object) -> GivenCells:
    name, gaps = column.name, int(column.isna().sum())
    wanted = f"draws[{name!r}] must have shape (m, {gaps}): a row per imputation, a column per gap"
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    try:
        # NumPy would turn a list that mixes labels and NaN into text.
        cells = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    except (TypeError, ValueError) as error:
        raise BayesmiError(f"{wanted}. It cannot be read as one array.") from error
    if gaps == 0 and cells.size:
        raise BayesmiError(
            f"Column {name!r} has no gaps, so there is nothing to fill. Leave it out of draws, "
            "and pass the data as they were before imputation."
        )
    if cells.ndim == 2 and len(cells) and cells.shape[1] == gaps:
        return cells
    hint = ""
    if cells.ndim == 3 and cells.shape[2] == gaps:
        hint = f" Join the chains with .reshape(-1, {gaps})."
    elif cells.ndim == 2 and cells.shape[1] == len(column):
        hint = " Keep only the rows of the data in which it is missing."
    elif cells.ndim == 2 and cells.shape[0] == gaps:
        hint = " Transpose it."
    raise BayesmiError(f"{wanted}. Found shape {cells.shape}.{hint}")


def _count(given: Mapping[str, GivenCells]) -> int:
    counts = {len(cells) for cells in given.values()}
    if len(counts) > 1:
        found = ", ".join(f"{len(cells)} for {name!r}" for name, cells in given.items())
        raise BayesmiError(
            f"draws has unequal numbers of imputations: {found}. Take every column from the "
            "same posterior draws."
        )
    return max(counts, default=1)


def _read_cohort(
    formula: Formulas,
    frame: pd.DataFrame,
    families: Mapping[str, str] | None,
    outside: Sequence[str],
) -> Cohort:
    """The formula alone is checked first, so that a fault is blamed on the right columns."""
    own = {name: family for name, family in read_families(families).items() if name not in outside}
    cohort = read_cohort(formula, frame, families=own)
    refuse_incomplete_strata(cohort, cohort.union_design)
    if not outside:
        return cohort
    if unnamed := [name for name in outside if not isinstance(name, str)]:
        raise BayesmiError(f"The imputed column {listed(unnamed)} needs a name that is text.")
    try:
        return read_cohort(formula, frame, families=families, auxiliary=outside)
    except BayesmiError as error:
        raise BayesmiError(
            f"{error} Imputed columns outside the formula ({listed(outside)}) are kept as "
            "covariates for later analyses, so they are checked too. Drop any that you do not need."
        ) from error


def _encode(cohort: Cohort, name: str, given: GivenCells) -> Floats:
    """The cells as a ``Values`` mapping holds them."""
    variable, flat = cohort.variables[name], pd.Series(given.ravel(), name=name)

    def refuse(bad: object, fault: str, remedy: str) -> None:
        mask = np.asarray(bad).reshape(given.shape)
        if mask.any():
            i = int(mask.any(axis=1).argmax())
            rows = cohort.frame[name][np.isnan(cohort.values[name])]
            raise BayesmiError(
                f"In imputation {i + 1} of {len(given)}: {name!r} is {fault} in "
                f"{name_rows(rows, mask[i])}; found {listed(given[i][mask[i]], 3)}. {remedy}"
            )

    refuse(flat.isna(), "still missing", "Fill every gap, or leave the column out.")
    if variable.labelled:
        position: dict[object, float] = {x: float(j) for j, x in enumerate(variable.levels)}
        labels = [x if isinstance(x, Hashable) else None for x in flat]
        values = np.array([position.get(label, np.nan) for label in labels])
        refuse(np.isnan(values), "not an observed label", f"Use {listed(variable.levels, 15)}.")
        return values.reshape(given.shape)
    if not holds_numbers(flat):
        refuse([not isinstance(x, int | float) for x in flat], "not a number", "Use numbers.")
    values = as_stored(cohort.frame[name], to_numbers(flat))
    refuse(np.isinf(values), "infinite", "Check the model that made these values.")
    if variable.levels:
        values = _to_levels(variable, values)
        remedy = f"Use {listed(variable.levels, 15)}."
        if name not in cohort.factors and not isinstance(variable.levels[0], bool):
            remedy += f" If it was imputed as continuous, pass families={{{name!r}: 'normal'}}."
        refuse(np.isnan(values), "not an observed level", remedy)
    return values.reshape(given.shape)


def _to_levels(variable: Variable, values: Floats) -> Floats:
    """Each value's level, or NaN. Single precision, JAX's default, may have rounded it."""
    points = variable.points
    nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, values)]
    tolerance = np.minimum(1e-6 * np.abs(nearest), 1e-3 * np.diff(points).min())
    return np.where(np.abs(values - nearest) <= tolerance, nearest, np.nan)


def _check_patients(cohort: Cohort, values: Values) -> None:
    """A covariate that is never seen to change has one value in all of a patient's rows."""
    patient, first = cohort.outcome.patient, cohort.outcome.first
    may_change = {*cohort.imputed_by_visit, *cohort.blends}
    for name in (name for name in cohort.gaps if name not in may_change):
        differs = values[name] != values[name][first][patient]
        if differs.any():
            rows = name_rows(cohort.frame, np.isin(patient, patient[differs]))
            raise BayesmiError(
                f"{name!r} differs between the rows of one patient, in {rows}. Its observed values "
                "never do, so it is a baseline covariate: repeat each patient's value in all of "
                "their gaps."
            )
