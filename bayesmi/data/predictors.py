"""The predictors of the covariate models, as columns of a design.

These columns use more than the data's own values: each variable's *score*, which is its value as
its family sees it, a constant, and terms for the time of entry. Their keys in a ``Values`` mapping
have back-quotes, which no name in a formula can.
"""

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.formula.model_matrix import Column, Part, evaluate_columns
from bayesmi.formula.parse import column


def score(name: str) -> str:
    """The key of a variable's score."""
    return f"`{name}`"


def ends(name: str) -> tuple[str, str]:
    """The keys of the two ends of the bracket in which an incomplete variable's gap lies."""
    return f"`{name}`lower", f"`{name}`upper"


def _derived(name: str) -> str:
    return f"``{name}``"


def _plain_column(name: str, key: str) -> Column:
    return Column(name, name, (Part(name, column(key)),))


INTERCEPT = _plain_column("Intercept", _derived("Intercept"))

VISIT_TIME = "time of visit"
TIME, SUBJECT = _derived(VISIT_TIME), _derived("subject")
"""Among visits, the keys of each one's standardised time and of its subject's number."""


def predictor_columns(variable: Variable) -> list[Column]:
    """What a variable adds to another's regression: its score, or a dummy for each later level."""
    name = variable.name
    if variable.scored:
        return [_plain_column(name, name)]
    if not variable.levels:
        return [_plain_column(variable.family.label(name), score(name))]
    return dummy_columns(variable)


def dummy_columns(variable: Variable) -> list[Column]:
    name = variable.name
    return [
        Column(f"{name}[T.{level}]", name, (Part(name, column(name), equals=point),))
        for level, point in zip(variable.levels[1:], variable.points[1:].tolist(), strict=True)
    ]


def complete_variables(cohort: Cohort) -> list[Variable]:
    return [v for name, v in sorted(cohort.variables.items()) if name not in cohort.gaps]


def complete_columns(cohort: Cohort) -> list[Column]:
    """The predictors that every model has: the intercept, the complete covariates, and entry."""
    columns = [INTERCEPT]
    for variable in complete_variables(cohort):
        columns += predictor_columns(variable)
    return columns + entry_columns(cohort)


def entry_columns(cohort: Cohort) -> list[Column]:
    return [_plain_column(name, _derived(name)) for name in cohort.entry_terms]


def plain_columns(cohort: Cohort) -> set[Column]:
    """Every column that is standardised already, or a dummy."""
    others = [c for v in cohort.incomplete if not v.scored for c in predictor_columns(v)]
    return {*complete_columns(cohort), *others}


def complete_predictors(cohort: Cohort) -> tuple[list[str], Floats]:
    """The names of those columns, and their values (columns, patients)."""
    columns = complete_columns(cohort)
    rows = evaluate_columns(columns, predictor_values(cohort), {}, np)
    return [own.name for own in columns], np.array(rows)


def predictor_values(cohort: Cohort, new: Values | None = None) -> dict[str, Floats]:
    """All that such columns can use, for each patient or for ``new`` rows.

    New rows are taken to enter at the earliest entry time.
    """
    values = dict(cohort.baseline if new is None else new)
    n = len(next(iter(values.values())))
    for name, variable in cohort.variables.items():
        values[score(name)] = variable.to_model(values[name])
    for name in cohort.gaps:
        bracket = cohort.bracket(name) if new is None else np.outer([-np.inf, np.inf], np.ones(n))
        values |= dict(zip(ends(name), bracket, strict=True))
    values[_derived("Intercept")] = np.ones(n)
    earliest = cohort.outcome.start[cohort.outcome.first].argmin()
    for name, x in cohort.entry_terms.items():
        values[_derived(name)] = x if new is None else np.full(n, x[earliest])
    if cohort.groups is not None and new is None:
        values[GROUP] = 1.0 * cohort.groups.index[cohort.outcome.first]
    if cohort.outcome.subject is not None:
        values[SUBJECT] = 1.0 * cohort.outcome.subject if new is None else np.full(n, -1.0)
    return values
