"""Stacked data sets, as mice, Stata and SPSS write them, taken apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Ints
from bayesmi.columns.frame import (
    as_frame,
    complete_column,
    get_column,
    holds_numbers,
    name_rows,
    to_numbers,
)
from bayesmi.data.reader import read_cohort
from bayesmi.errors import BayesmiError, listed
from bayesmi.files.export.names import exported_spellings
from bayesmi.files.labels import Labels
from bayesmi.formula.parse import Formulas, columns_used, has_dot, parse_formulas
from bayesmi.imputation.derived import Derived, as_table
from bayesmi.imputation.from_draws import GivenCells
from bayesmi.imputation.layouts import LAYOUTS, Keys

_KNOWN_KEYS = (LAYOUTS["mice"], LAYOUTS["stata"], Keys("_mi_m", "_mi_id"))
_SPSS_KEYS = LAYOUTS["spss"]
_SPSS_LABEL_OF_0 = "Original data"
_STATA_FLAG = "_mi_miss"
MOST_BANDS = 20


class Unstacked(NamedTuple):
    data: pd.DataFrame
    draws: dict[str, GivenCells]
    m: int
    derived: Derived


def unstack(formula: Formulas, long: object) -> Unstacked:
    """The incomplete data, and the values that the imputations put in their gaps."""
    used = set(columns_used(formula))
    frame = _restore_names(as_frame(long, "long"), used)
    keys, *copies = _find_keys(frame)
    if keys.row not in frame.columns:
        # SPSS has no ids: it matches rows by their order.
        imputation = _imputation_numbers(frame, keys)
        frame[keys.row] = frame.groupby(imputation).cumcount().to_numpy() + 1
    numbers, ids, positions = _arrange(frame, keys)
    bookkeeping = [name for pair in (keys, *copies) for name in pair] + [_STATA_FLAG]
    frame = frame.loc[:, ~frame.columns.isin(bookkeeping)]

    formulas = parse_formulas(formula)
    fixed = {n for f in formulas for n in (*f.response.columns, *f.groupings, *f.strata)}
    draws, changes = {}, {}
    for name, column in frame.items():
        missing = column.isna().to_numpy()[positions]
        gaps = missing[0]
        if not missing[:, gaps].all():
            draws[name] = column.to_numpy(object)[positions[1:, gaps]]
        changes[name] = ~gaps & (missing | _differs(column, positions))
    imputed = [name for name in draws if not changes[name].any()]
    # Columns that were made from others. One with under two observed values was not imputed.
    made = [n for n in imputed if n not in fixed and frame[n].iloc[positions[0]].nunique() < 2]
    if not has_dot(formula):
        for rows in positions[1], positions[0]:
            outside = [n for n in imputed if isinstance(n, str) and n not in {*used, *made}]
            made += _not_covariates(formula, frame.iloc[rows], outside)
    sources = [frame[name] for name in imputed if name not in made and holds_numbers(frame[name])]
    for name, changed in changes.items():
        column = frame[name]
        if not changed.any():
            continue
        is_free = name not in used and name not in draws
        if is_free or (name not in fixed and _is_remade(column, changed, positions, sources)):
            made.append(name)
            continue
        i, j = np.argwhere(changed)[0]
        before, after = (listed([column.iloc[row]]) for row in positions[[0, i], j])
        raise BayesmiError(
            f"Column {name!r} is {before} in imputation 0 but {after} in imputation {numbers[i]}, "
            f"where {keys.row} is {listed([ids[j]])} (cells that differ: {changed.sum()}). "
            f"Observed cells must be the same in every imputation. Check that {keys.row} names "
            "the same row in each, and that imputation 0 has its gaps as missing values."
        )
    derived = {
        name: as_table(name, [frame[name].iloc[rows] for rows in positions[1:]])
        for name in made
        if isinstance(name, str)
    }
    draws = {name: cells for name, cells in draws.items() if name not in derived}
    from_one = ids.tolist() == list(range(1, len(ids) + 1))
    data = frame.iloc[positions[0]].set_axis(pd.RangeIndex(len(ids)) if from_one else ids)
    return Unstacked(data, draws, len(numbers) - 1, derived)


def _not_covariates(formula: Formulas, data: pd.DataFrame, filled: Sequence[str]) -> list[str]:
    """Of the filled columns outside the formula, those that no model could have beside the rest."""

    def can_be_read(auxiliary: Sequence[str]) -> bool:
        try:
            read_cohort(formula, data, auxiliary=auxiliary, quiet=True)
        except BayesmiError:
            return False
        return True

    if not filled or can_be_read(filled) or not can_be_read(()):
        return []
    kept: list[str] = []
    for name in filled:
        kept += [name] * can_be_read([*kept, name])
    return [name for name in filled if name not in kept]


def _is_remade(
    column: pd.Series, changed: Bools, positions: Ints, sources: Sequence[pd.Series]
) -> bool:
    """Whether a column was made afresh in each imputation, and is not just damaged.

    It then differs in most rows, as a z-score does; or is bands of another, as quartiles are.
    """
    if column.iloc[positions[1:].ravel()].isna().any():
        return False
    seen = column.notna().to_numpy()[positions[0]]
    is_new = changed[1:, seen].mean(axis=1) > 0.5
    if sources and holds_numbers(column) and is_new.sum() >= max(1, len(is_new) - 1):
        return True
    codes = pd.factorize(column)[0][positions[1:]]

    def are_bands(source: pd.Series) -> bool:
        order = np.argsort(to_numbers(source)[positions[1:]], kind="stable")
        runs = 1 + np.count_nonzero(np.diff(np.take_along_axis(codes, order, 1)), axis=1)
        return runs.tolist() == [len(np.unique(own)) for own in codes] and runs.max() <= MOST_BANDS

    return any(map(are_bands, sources))


def _restore_names(frame: pd.DataFrame, used: set[str]) -> pd.DataFrame:
    """Columns that were renamed to suit Stata or SPSS take the formula's names again."""
    present = set(frame.columns)
    free, restored = present - used, {}
    for name in sorted(used - present):
        found = [spelling for spelling in exported_spellings(name) if spelling in free]
        if found:
            restored[found[0]] = name
            free.remove(found[0])
    frame = frame.rename(columns=restored)
    frame.attrs |= Labels.of(frame).renamed(restored).attrs
    return frame


def _find_keys(frame: pd.DataFrame) -> list[Keys]:
    """Stata keeps the keys that it imported beside its own, so there can be two pairs."""
    found = [keys for keys in _KNOWN_KEYS if set(keys) <= set(frame.columns)]
    if not found and _SPSS_KEYS.imputation in frame.columns:
        return [_SPSS_KEYS]
    if not found:
        pairs = "; ".join(f"{keys.imputation} and {keys.row}" for keys in _KNOWN_KEYS)
        raise BayesmiError(
            f"long needs two columns that number the imputation and the row: one of {pairs}. "
            f"SPSS's {_SPSS_KEYS.imputation} alone will do. Found {listed(frame.columns)}. "
            "Rename yours."
        )
    first, *others = (_imputation_numbers(frame, keys) for keys in found)
    if any((numbers != first).any() for numbers in others):
        raise BayesmiError(
            f"Columns {listed(keys.imputation for keys in found)} number the imputations "
            "differently. Drop all but one."
        )
    return found


def _imputation_numbers(frame: pd.DataFrame, keys: Keys) -> Ints:
    column = get_column(frame, keys.imputation)
    cells = column.astype(object).mask(column.isin([_SPSS_LABEL_OF_0]), 0)
    numbers = to_numbers(pd.to_numeric(cells, errors="coerce"))
    bad = ~((numbers >= 0) & (numbers < 2**31) & (numbers == np.round(numbers)))
    if bad.any():
        raise BayesmiError(
            f"Column {keys.imputation!r} must number the imputations 0, 1, 2, …, but has "
            f"{listed(column[bad], 3)} in {name_rows(frame, bad)}. Correct them."
        )
    return numbers.astype(np.intp)


def _arrange(frame: pd.DataFrame, keys: Keys) -> tuple[Ints, pd.Index, Ints]:
    """The imputations' numbers, the rows' ids, and each pair's position: (1 + m, rows).

    Rows are sorted by a numeric id. With any other, they are in the order of imputation 0.
    """
    numbers, imputation = np.unique(_imputation_numbers(frame, keys), return_inverse=True)
    if numbers[0] != 0:
        raise BayesmiError(
            f"long has no imputation 0 in {keys.imputation!r}, so its gaps are unknown. Include "
            'the incomplete data: complete(imp, "long", include = TRUE) in R, the flong style '
            "in Stata, or to_long(original=True)."
        )
    if len(numbers) == 1:
        raise BayesmiError(
            f"long has only the incomplete data: {keys.imputation!r} is always 0. Stack the "
            "completed data sets below them."
        )
    column = complete_column(frame, keys.row, "Column", "Give every row an id.")
    ids = pd.Index(column[imputation == 0].tolist()).append(pd.Index(column.tolist())).unique()
    if holds_numbers(column):
        ids = ids.sort_values()
    row = ids.get_indexer(pd.Index(column.tolist()))
    for i, number in enumerate(numbers):
        counts = np.bincount(row[imputation == i], minlength=len(ids))
        if (counts > 1).any():
            raise BayesmiError(
                f"Imputation {number} repeats {keys.row} {listed(ids[counts > 1], 5)}. It must "
                "identify a row, even where a patient has several."
            )
        if (counts == 0).any():
            raise BayesmiError(
                f"Imputation {number} lacks the rows with {keys.row} "
                f"{listed(ids[counts == 0], 5)}, which others have. Every imputation needs the "
                "same rows. In Stata, use mi convert flong."
            )
    return numbers, ids, np.lexsort((row, imputation)).reshape(len(numbers), len(ids))


def _differs(column: pd.Series, positions: Ints) -> Bools:
    """Where each data set departs from the first, by more than a text file's rounding."""
    if not holds_numbers(column):
        text = np.array([str(cell) for cell in column], object)[positions]
        return text != text[0]
    x = to_numbers(column)[positions]
    seen = x[0, np.isfinite(x[0])]
    if len(seen) == 0:
        return x != x[0]
    with np.errstate(all="ignore"):
        # Six significant digits, unless the column varies only in digits as late as those.
        rounding = 1e-5 * (np.abs(x[0]) + np.median(np.abs(seen)))
        tolerance = np.minimum(rounding, 0.01 * seen.std())
        return ~((x == x[0]) | (np.abs(x - x[0]) <= tolerance))
