"""What a user says about one incomplete covariate."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.columns.families import FAMILIES, FLEXIBLE, read_families
from bayesmi.columns.frame import name_rows, numeric_column, refuse_rows
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, check_choice, check_fields, check_number, read_mapping
from bayesmi.formula.parse import Formula, parse_right_side


@dataclass(frozen=True, kw_only=True)
class Covariate:
    """The model of one incomplete covariate, for ``JointModel(covariates={column: ...})``.

    Parameters
    ----------
    family
        ``"flexible"``, which learns a transformation to normality; or ``"normal"``,
        ``"lognormal"``, ``"binary"``, ``"ordinal"`` or ``"nominal"``, which keep their
        distribution.
    predictors
        The right side of its model, such as ``"rcs(age) * sex"``, in place of the terms that would
        be chosen from the data. A column that is not in the formula becomes auxiliary.
    bounds
        ``(lowest, highest)``: the values that it can take at all. None leaves an end open.
    between
        ``(lower, upper)``: where each gap is known to lie, as under a detection limit. Each is a
        number, a column or None. A missing cell of such a column leaves that end open.
    readings
        Columns that measure it with error, such as two readings of blood pressure. They may have
        gaps. It need not be a column itself, but may be one that is known for some patients.
        They may be in other units, or from other assays: each one's slope is estimated where the
        data identify it. Without true values, the first reading sets the scale.
    delta
        As in :class:`JointModel`.

    Examples
    --------
    >>> Covariate(bounds=(0, None), between=(None, "detection_limit"))
    Covariate(bounds=(0.0, None), between=(None, 'detection_limit'))
    """

    family: str | None = None
    predictors: str | None = None
    bounds: tuple[float | None, float | None] | None = None
    between: tuple[float | str | None, float | str | None] | None = None
    readings: Sequence[str] | None = None
    delta: float | None = None

    def __post_init__(self) -> None:
        check_choice("family", self.family, [None, FLEXIBLE, *FAMILIES])
        if self.delta is not None:
            check_number("delta", self.delta)
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _read_ends("bounds", self.bounds, columns=False))
        if self.between is not None:
            object.__setattr__(self, "between", _read_ends("between", self.between, columns=True))
        if self.readings is not None:
            object.__setattr__(self, "readings", _read_readings(self))
        right_side(self)

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in vars(self).items() if value is not None]
        return f"Covariate({', '.join(given)})"


def _read_readings(covariate: Covariate) -> tuple[str, ...]:
    given = covariate.readings
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names or not all(type(n) is str for n in names):
        raise BayesmiError(f"readings must list columns, as in ['sbp1', 'sbp2']; found {given!r}.")
    if len(set(names)) < len(names):
        raise BayesmiError(f"readings names a column twice: {given!r}.")
    limited = (covariate.bounds, covariate.between, covariate.delta) != (None, None, None)
    if limited or covariate.family not in (None, "normal", "lognormal"):
        raise BayesmiError(
            "The true value behind readings is 'normal' or 'lognormal', since its own shape is "
            "never seen. It takes no other family, and no bounds, between or delta."
        )
    return tuple(names)


def _read_ends(argument: str, ends: object, columns: bool) -> tuple[float | str | None, ...]:
    kinds = "a number, a column or None" if columns else "a number or None"
    error = BayesmiError(f"{argument} must be (lower, upper), each {kinds}; found {ends!r}.")
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise error
    found: list[float | str | None] = []
    for end in ends:
        if isinstance(end, numbers.Real) and not np.isnan(float(end)):
            found.append(float(end))
        elif end is None or (columns and isinstance(end, str)):
            found.append(end)
        else:
            raise error
    lower, upper = found
    if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
        raise BayesmiError(f"The lower end of {argument} must be below the upper; found {ends!r}.")
    return tuple(found)


def right_side(covariate: Covariate) -> Formula | None:
    """Its ``predictors``, as the terms of a formula."""
    text = covariate.predictors
    if text is None:
        return None
    if not isinstance(text, str) or not text.strip(" ~"):
        raise BayesmiError(f"predictors must be text such as 'rcs(age) * sex'; found {text!r}.")
    formula = parse_right_side(text)
    if formula.strata or any(term.tve is not None for term in formula.terms):
        raise BayesmiError(f"predictors cannot have strata() or tve(); found {text!r}.")
    if formula.offsets:
        raise BayesmiError(f"predictors cannot have offset(); found {text!r}.")
    return formula


def read_covariates(covariates: object, families: object, delta: object) -> dict[str, Covariate]:
    """``covariates``, with its short forms ``families`` and ``delta`` folded in."""
    meaning = "columns to bayesmi.Covariate, as in {'hb': Covariate(bounds=(0, None))}"
    given = read_mapping("covariates", covariates or None, meaning)
    found = {name: _as_covariate(name, own) for name, own in given.items()}
    for name, family in read_families(families).items():
        found[name] = _with(found.get(name, Covariate()), name, "family", family)
    for name, shift in read_mapping(
        "delta", delta or None, "columns to shifts, as in {'bili': 0.5}"
    ).items():
        check_number(f"The delta of {name!r}", shift)
        found[name] = _with(found.get(name, Covariate()), name, "delta", shift)
    return found


def _as_covariate(name: str, own: object) -> Covariate:
    if isinstance(own, Mapping):
        check_fields(own, Covariate)
        return Covariate(**own)
    if not isinstance(own, Covariate):
        raise BayesmiError(f"covariates[{name!r}] must be a bayesmi.Covariate, not {own!r}.")
    return own


def _with(covariate: Covariate, name: str, field: str, value: object) -> Covariate:
    if getattr(covariate, field) not in (None, value):
        raise BayesmiError(f"The {field} of {name!r} is given twice, and differs. Keep one.")
    return _as_covariate(name, vars(covariate) | {field: value})


def with_brackets(cohort: Cohort, covariates: Mapping[str, Covariate]) -> Cohort:
    """The cohort with where each gap is known to lie, after checking ``bounds`` and ``between``."""
    brackets = {}
    for name, covariate in covariates.items():
        if name in cohort.outcome_functions:
            continue
        if covariate.delta is not None:
            check_choice("incomplete covariate in delta", name, cohort.gaps)
        check_choice("covariate in covariates", name, cohort.variables)
        if covariate.bounds is None and covariate.between is None:
            continue
        if cohort.variables[name].labelled or (covariate.between and cohort.variables[name].levels):
            raise BayesmiError(f"{name!r} is not continuous, so it takes no bounds or between.")
        low, high = bounds_of(covariate)
        outside = (cohort.values[name] < low) | (cohort.values[name] > high)
        fault = f"{name!r} is outside its bounds {covariate.bounds}"
        refuse_rows(cohort.frame, outside, fault, "Correct them or widen the bounds.")
        if covariate.between is not None and name in cohort.gaps:
            brackets[name] = _bracket(cohort, name, covariate)
    return replace(cohort, brackets=brackets)


def bounds_of(covariate: Covariate) -> tuple[float, float]:
    low, high = covariate.bounds or (None, None)
    return -np.inf if low is None else low, np.inf if high is None else high


def _bracket(cohort: Cohort, name: str, covariate: Covariate) -> Floats:
    """(lower and upper, patients): infinite for an open end, and where the value is known."""
    assert covariate.between is not None
    patient, n = cohort.outcome.patient, cohort.n_patients
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    np.fmax.at(lower, patient, _end(cohort, covariate.between[0]))
    np.fmin.at(upper, patient, _end(cohort, covariate.between[1]))
    if cohort.measurement(name).when == "first visit":
        # A person's visits share one value, so a limit at any of them holds at all.
        subject = cohort.outcome.subject
        lower = pd.Series(lower).groupby(subject).transform("max").to_numpy(copy=True)
        upper = pd.Series(upper).groupby(subject).transform("min").to_numpy(copy=True)
    known = ~np.isnan(cohort.baseline[name])
    lower[known], upper[known] = -np.inf, np.inf

    low, high = bounds_of(covariate)
    with np.errstate(all="ignore"):
        possible = cohort.variables[name].to_model(upper) > -np.inf
    empty = (np.maximum(lower, low) >= np.minimum(upper, high)) | ~possible
    if empty.any():
        raise BayesmiError(
            f"between={covariate.between} leaves {name!r} no possible value in "
            f"{name_rows(cohort.frame, empty[patient])}. The lower end must be below the upper, "
            "and within its bounds. If the value is known, enter it."
        )
    return np.array([lower, upper])


def _end(cohort: Cohort, end: float | str | None) -> Floats:
    if not isinstance(end, str):
        return np.full(len(cohort.frame), np.nan if end is None else end)
    return numeric_column(cohort.frame, end)
