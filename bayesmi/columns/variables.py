"""Covariate columns: their family, their levels, and their coding as floats."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Namespace
from bayesmi.columns.families import FAMILIES, FLEXIBLE, Discrete, Family, LogNormal, Normal
from bayesmi.columns.frame import (
    check_was_read,
    holds_dates,
    holds_numbers,
    is_ordered,
    not_numbers,
    refuse_rows,
    to_numbers,
)
from bayesmi.errors import BayesmiError, listed, quoted, unknown

MAX_LEVELS = 100


@dataclass(frozen=True)
class Variable:
    """A covariate. ``levels`` is empty if it is continuous.

    In a ``Values`` mapping a numeric column keeps its numbers and a labelled one has the
    position of each label. ``centre`` and ``scale`` standardise a continuous one, after its
    family's transformation.
    """

    name: str
    family: Family
    levels: tuple[Hashable, ...] = ()
    labelled: bool = False
    centre: float = 0.0
    scale: float = 1.0
    scored: bool = False  # numbers with few values: imputed as levels, but linear as a predictor

    @property
    def points(self) -> Floats:
        """The value that stands for each level."""
        return np.arange(len(self.levels)) * 1.0 if self.labelled else np.array(self.levels, float)

    def to_model(self, values: Floats) -> Floats:
        """Values as the family sees them: standardised numbers, or positions of levels."""
        if isinstance(self.family, Normal):
            return (self.family.transform(values, np) - self.centre) / self.scale
        return np.where(np.isnan(values), np.nan, np.searchsorted(self.points, values))

    def from_model(self, y: Floats, xp: Namespace = np) -> Floats:
        if isinstance(self.family, Normal):
            return self.family.untransform(self.centre + self.scale * y, xp)
        return xp.asarray(self.points)[y.astype(int)]

    def allows(self, values: Floats) -> bool:
        """Whether the family can produce every value that is present."""
        seen = values[~np.isnan(values)]
        with np.errstate(all="ignore"):
            fine = np.isin(seen, self.points) if self.levels else np.isfinite(self.to_model(seen))
        return bool(fine.all())

    def predictors(self, values: Floats) -> Floats:
        """The rows that this variable adds to another covariate's regression."""
        if self.levels:
            return (values == self.points[1:, None]) * 1.0
        return self.to_model(values)[None]

    def encode(self, series: pd.Series, *, strict: bool = True) -> Floats:
        """A column as floats. Unless ``strict``, a numeric column may take any number."""
        if not self.labelled:
            if isinstance(series.dtype, pd.CategoricalDtype):
                series = series.astype(object)
            if not holds_numbers(series):
                raise not_numbers(series)
            values = to_numbers(series)
            advice = "Correct these cells or make them missing."
            refuse_rows(series, np.isinf(values), f"Column {self.name!r} is infinite", advice)
            if not (strict and self.levels):
                return values
            foreign = ~np.isnan(values) & ~np.isin(values, self.points)
        else:
            cells = pd.Index(series.astype(object), dtype=object)
            position = pd.Index(self.levels, dtype=object).get_indexer(cells)
            values = np.where(position < 0, np.nan, position)
            foreign = (position < 0) & series.notna().to_numpy()
        if foreign.any():
            raise unknown(f"level of {self.name!r}", series[foreign].iloc[0], self.levels)
        return values

    def fill(self, series: pd.Series, rows: Bools, values: Floats) -> pd.Series:
        """A copy of the column with ``values`` in the given rows, in its own dtype if possible."""
        dtype = series.dtype
        if self.levels:
            levels = np.empty(len(self.levels), object)
            levels[:] = self.levels
            cells = levels[np.searchsorted(self.points, values)]
        else:
            cells = values
            if dtype.kind in "iu" or "decimal" in str(dtype):
                dtype = "double[pyarrow]" if isinstance(dtype, pd.ArrowDtype) else "Float64"
        plain = isinstance(dtype, np.dtype) and dtype.kind == "f"
        whole = series.to_numpy(dtype=dtype if plain else object, copy=True)
        whole[rows] = cells
        return pd.Series(whole, index=series.index, dtype=dtype, name=series.name)


def sorted_levels(series: pd.Series) -> tuple[Hashable, ...]:
    """The values that occur: in category order, or else sorted."""
    check_was_read(series)
    try:
        if isinstance(series.dtype, pd.CategoricalDtype):
            return tuple(series.cat.remove_unused_categories().cat.categories.tolist())
        found = series.dropna().drop_duplicates().tolist()
        return tuple(sorted(v.item() if isinstance(v, np.generic) else v for v in found))
    except (TypeError, NotImplementedError) as error:
        kinds = sorted({type(value).__name__ for value in series.dropna()})
        raise BayesmiError(
            f"Column {series.name!r} holds {listed(kinds)}. Make it all numbers or all labels."
        ) from error


def read_variable(
    series: pd.Series, *, family: str | None, role: str, shift: float | None
) -> Variable:
    """Describe a column.

    ``role`` is ``"stratum"``, ``"factor"`` (under ``C()``) or ``"plain"``. ``shift`` is c if the
    formula needs x + c to be positive.
    """
    name = str(series.name)
    if family == FLEXIBLE:
        family = None
    if series.isna().all():
        raise BayesmiError(f"Column {name!r} is wholly missing. Leave it out of the model.")
    numeric = holds_numbers(series)
    if not numeric and (series.dtype.kind in "mc" or holds_dates(series)):
        raise BayesmiError(f"Column {name!r} holds {series.dtype} values. Convert it to numbers.")
    observed = Variable(name, Normal()).encode(series.dropna()) if numeric else None
    count = len(pd.unique(observed)) if numeric else len(sorted_levels(series))
    if count == 1 and role != "stratum":
        raise BayesmiError(
            f"Column {name!r} is constant: it is always {listed(series.dropna().iloc[:1])}. "
            "Leave it out of the model."
        )
    if family is None:
        if count == 2:
            family = "binary"
        elif not numeric or role != "plain":
            family = "ordinal" if is_ordered(series) else "nominal"
        else:
            family = "normal" if shift is None else "lognormal"
    if issubclass(FAMILIES[family], Discrete):
        levels = sorted_levels(series)
        _check_levels(series, levels, family, role)
        return Variable(name, FAMILIES[family](count), levels, labelled=not numeric)
    if observed is None or role != "plain" or series.dtype.kind == "b":
        raise BayesmiError(
            f"Column {name!r} is a factor, so its family cannot be {family!r}. "
            "Choose 'binary', 'ordinal' or 'nominal'."
        )
    if family != "lognormal":
        return standardised(name, FAMILIES[family](), observed)
    shift = shift or 0.0
    fault = f"Column {name!r} needs a logarithm, but is {0 - shift:g} or less"
    constant = max(1, np.floor(1 - observed.min()))
    advice = f"Correct them, or add a constant, as in log({quoted(name)} + {constant:g})."
    refuse_rows(series, to_numbers(series) + shift <= 0, fault, advice)
    return standardised(name, LogNormal(shift=shift), observed)


def standardised(name: str, continuous: Family, observed: Floats) -> Variable:
    transformed = continuous.transform(observed, np)
    return Variable(name, continuous, centre=transformed.mean(), scale=transformed.std())


def _check_levels(series: pd.Series, levels: tuple[Hashable, ...], family: str, role: str) -> None:
    name, count = series.name, len(levels)
    if family == "binary" and count != 2:
        raise BayesmiError(f"Column {name!r} cannot be binary: it has {listed(levels)}.")
    if role == "stratum":
        return
    if not isinstance(series.dtype, pd.CategoricalDtype) and not holds_numbers(series):
        parsed = pd.to_numeric(pd.Series(levels, dtype=object).astype(str), errors="coerce").notna()
        if role == "plain" and parsed.sum() > 8 and parsed.mean() > 0.5:
            raise not_numbers(series)
    if count > MAX_LEVELS or count > max(5, series.count() / 2):
        raise BayesmiError(
            f"Column {name!r} is a factor with {count} levels in {series.count()} rows, like an "
            f"identifier. The limit is {MAX_LEVELS} levels, and half the rows. Leave it out, group "
            "its levels, or use strata()."
        )
