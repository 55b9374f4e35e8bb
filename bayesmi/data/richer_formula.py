"""A formula that a user can paste, with terms like those that an imputation added."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from bayesmi.data.cohort import Cohort
from bayesmi.data.reader import read_cohort
from bayesmi.errors import BayesmiError
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.formula.expression import Node, parse
from bayesmi.formula.parse import Formula, Term, column

# A covariate with this skewness is better drawn against its logarithm.
SKEWED = 1.0
MOST_LEVELS = 7


def richer_formula(cohort: Cohort, cause: Hashable, added: Sequence[AddedTerm]) -> str | None:
    """The cause's formula with those terms; or None if that is no change, or cannot be fitted."""
    formula = given = cohort.formulas[cohort.outcome.causes.index(cause)]
    # Curves come first, so that products and changes over time are of the curve.
    for term in sorted(added, key=lambda term: (term.varies, len(term.variables))):
        if term.varies:
            formula = _over_time(formula, term.variables[0], cohort)
        elif len(term.variables) == 1:
            formula = _curved(formula, term.variables[0], cohort)
        else:
            formula = _crossed(formula, term.variables, cohort)
    if str(formula) == str(given):
        return None
    try:
        read_cohort(str(formula), cohort.frame, families=cohort.families, like=cohort, quiet=True)
    except BayesmiError:
        return None
    return str(formula)


def _curved(formula: Formula, name: str, cohort: Cohort) -> Formula:
    """The curve takes the variable's place in every term, and keeps any tve()."""
    formula, curve = _with_main(formula, name, cohort), _curve(formula, name, cohort)
    terms: dict[str, Term] = {}
    for term in formula.terms:
        factors = (curve if own.columns == (name,) else own for own in term.factors)
        new = replace(term, factors=tuple(dict.fromkeys(factors)))
        terms.setdefault(new.name, new)
    return replace(formula, terms=tuple(terms.values()))


def _crossed(formula: Formula, names: Sequence[str], cohort: Cohort) -> Formula:
    """If the formula has the product already, what it lacks is a curve in it."""
    if any(term.columns == set(names) for term in formula.terms):
        return _curved(formula, names[0], cohort)
    for name in names:
        formula = _with_main(formula, name, cohort)
    product = Term(tuple(_as_written(formula, name, cohort) for name in names))
    return replace(formula, terms=(*formula.terms, product))


def _over_time(formula: Formula, name: str, cohort: Cohort) -> Formula:
    formula = _with_main(formula, name, cohort)
    terms = (replace(term, tve=()) if term.columns == {name} else term for term in formula.terms)
    return replace(formula, terms=tuple(terms))


def _with_main(formula: Formula, name: str, cohort: Cohort) -> Formula:
    if name in formula.strata or any(term.columns == {name} for term in formula.terms):
        return formula
    return replace(formula, terms=(*formula.terms, Term((_as_written(formula, name, cohort),))))


def _as_written(formula: Formula, name: str, cohort: Cohort) -> Node:
    """The variable's first factor in the formula, such as ``log(bili)``."""
    plain = _curve(formula, name, cohort) if name in formula.strata else column(name)
    return next((own for own in formula.factors if own.columns == (name,)), plain)


def _curve(formula: Formula, name: str, cohort: Cohort) -> Node:
    """A factor if the values are few, and otherwise a spline."""
    variable, text, x = cohort.variables[name], column(name).source, cohort.seen(name)
    n_values = len(np.unique(x))
    if variable.labelled or n_values <= 2:
        return column(name)
    if variable.levels or n_values <= MOST_LEVELS:
        return parse(f"C({text})")
    stays_positive = x.min() > 0 and cohort.families.get(name) != "normal"
    if stays_positive and np.mean((x - x.mean()) ** 3) > SKEWED * x.std() ** 3:
        text = f"log({text})"
    has_spline = any(own.calls("rcs") and own.columns == (name,) for own in formula.factors)
    return parse(f"rcs({text}, knots=7)" if has_spline else f"rcs({text})")
