"""Each incomplete covariate's family, terms and possible values, and the order of their models."""

import functools
import graphlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.columns.families import FLEXIBLE, Discrete, Ordinal
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import Covariate, bounds_of, right_side
from bayesmi.data.predictors import score
from bayesmi.errors import BayesmiError, listed
from bayesmi.formula.model_matrix import Column, evaluate_columns
from bayesmi.joint.covariates.building import Choice
from bayesmi.joint.selection.distributions import Screened, choose_distribution, try_family
from bayesmi.joint.selection.possible_values import clear_of_poles, is_score, on_grid, truncation
from bayesmi.joint.selection.regressions import Regressions
from bayesmi.joint.selection.screen import Columns, Screen, flatten
from bayesmi.machine import serial_blas

# One order of a pair is preferred if it explains this much more of the response's variance.
ORDER_MARGIN = 0.05


@serial_blas()
def choose_forms(
    cohort: Cohort, covariates: Mapping[str, Covariate], flexible: bool
) -> tuple[Cohort, list[Choice]]:
    """The choices in order, and the cohort with the families that they have."""
    given = {name: covariates.get(name, Covariate()) for name in cohort.gaps}
    for name, own in given.items():
        variable, seen = cohort.variables[name], cohort.seen(name)
        if own.family == FLEXIBLE and variable.levels:
            raise BayesmiError(
                f"{name!r} has the levels {listed(variable.levels)}, so its family cannot be "
                "'flexible'. Leave the family out."
            )
        free = _is_free(own, flexible) and own.between is None and own.delta is None
        if free and not variable.levels and is_score(seen):
            levels = tuple(np.unique(seen).tolist())
            cohort = _with(cohort, Variable(name, Ordinal(len(levels)), levels, scored=True))

    choices: list[Choice] = []
    for name in _order(cohort, given, flexible):
        earlier = [choice.variable for choice in choices]
        choice = _choose(Regressions(cohort, name, earlier), given[name], flexible)
        if given[name].predictors is not None:
            _check_predictors(cohort, choice, choices)
        choices.append(choice)
        if choice.variable is not cohort.variables[name]:
            cohort = _with(cohort, choice.variable)
        if name in cohort.brackets and choice.support is not None and choice.support.step:
            bracket = on_grid(cohort.brackets[name], choice.support.step)
            cohort = replace(cohort, brackets={**cohort.brackets, name: bracket})
    return cohort, choices


def _is_free(own: Covariate, flexible: bool) -> bool:
    """Whether the data may choose the distribution. A delta needs its family for its units."""
    unsaid = own.family is None and own.delta is None and own.readings is None
    return own.family == FLEXIBLE or (flexible and unsaid)


def _with(cohort: Cohort, variable: Variable) -> Cohort:
    return replace(cohort, variables={**cohort.variables, variable.name: variable})


def _choose(regressions: Regressions, own: Covariate, flexible: bool) -> Choice:
    cohort, name = regressions.cohort, regressions.name
    variable, (base, knots) = cohort.variables[name], regressions.base(right_side(own))
    choice = Choice(variable, base, knots)
    if own.bounds is not None and not variable.levels:
        choice = replace(choice, support=truncation(variable, bounds_of(own)))
    if not flexible and own.family != FLEXIBLE:
        return choice

    screen = regressions.screen(base, knots, free=own.predictors is None)
    if isinstance(variable.family, Discrete):
        terms = screen.discrete(variable.family, screen.values[score(name)])
    else:
        choice, terms = _choose_continuous(regressions, screen, choice, own, flexible)
    columns = [*base, *flatten(terms)]
    used = {part.factor for c in columns for part in c.parts if part.spline_term is not None}
    return replace(choice, columns=columns, knots={key: screen.knots[key] for key in used})


def _choose_continuous(
    regressions: Regressions, screen: Screen, choice: Choice, own: Covariate, flexible: bool
) -> tuple[Choice, list[Columns]]:
    """The choice with its distribution, and the further terms of its mean."""
    cohort, name = regressions.cohort, regressions.name
    sample = Screened(
        screen.values[name], cohort.bracket(name)[:, regressions.patients], regressions.fair
    )
    if _is_free(own, flexible):
        seen, bracket = cohort.seen(name), cohort.brackets.get(name)
        variable, support, transformation, fitted, tails = choose_distribution(
            choice.variable, seen, sample, screen, bounds_of(own), bracket, own.family == FLEXIBLE
        )
        is_defined = functools.partial(_hazards_are_defined, cohort, name)
        support = clear_of_poles(support, variable, seen, is_defined)
        choice = replace(
            choice, variable=variable, support=support, transformation=transformation, tails=tails
        )
    else:
        fitted = try_family(choice.variable, sample, screen, spread=False).fitted
    if fitted.is_exact:
        return replace(choice, exact=True), fitted.terms
    return replace(choice, spread=flatten(fitted.spread)), fitted.terms


def _undefined(
    cohort: Cohort, columns: Sequence[Column], knots: Values, name: str, x: float
) -> list[str]:
    """The terms that are not finite with x in the gaps of this covariate."""
    used = [column for column in columns if name in column.variables]
    values = cohort.completed(cohort.typical_fills | {name: np.full(len(cohort.gaps[name]), x)})
    with np.errstate(all="ignore"):
        found = evaluate_columns(used, values, knots, np)
    return [c.term for c, own in zip(used, found, strict=True) if not np.isfinite(own).all()]


def _hazards_are_defined(cohort: Cohort, name: str, x: float) -> bool:
    design = cohort.union_design
    return not _undefined(cohort, design.columns, design.knots, name, x)


def _check_predictors(cohort: Cohort, choice: Choice, earlier: Sequence[Choice]) -> None:
    """Require a user's terms to have a value wherever an earlier gap may be filled."""
    for other in (own for own in earlier if not own.variable.levels):
        name, extremes = other.variable.name, other.variable.from_model(np.array([-6.0, 6.0]))
        if other.support is not None:
            extremes = np.clip(extremes, *other.support.limits)
        for x in extremes:
            if bad := _undefined(cohort, choice.columns, choice.knots, name, x):
                raise BayesmiError(
                    f"{listed(bad[:1])}, among the predictors of {choice.variable.name!r}, is "
                    f"undefined for values that {name!r} may be given, such as {x:.3g}. Give "
                    f"{name!r} bounds or a family that excludes them, such as 'lognormal'."
                )


def _order(cohort: Cohort, given: Mapping[str, Covariate], flexible: bool) -> list[str]:
    """The cohort's order, changed only as far as given predictors or a strong curve require."""
    names = [variable.name for variable in cohort.incomplete]
    continuous = [name for name in names if not cohort.variables[name].levels]
    needs: dict[str, set[str]] = {name: set() for name in names}
    for name, own in given.items():
        if name not in continuous:
            needs[name] |= set(continuous)
        formula = right_side(own)
        used = set(formula.covariates if formula else ()) & set(names)
        if name in continuous and used - set(continuous):
            raise BayesmiError(
                f"The predictors of {name!r} have {listed(sorted(used - set(continuous)))}, which "
                "is discrete and has gaps. Continuous covariates are modelled first, so put "
                f"{name!r} among that covariate's predictors instead."
            )
        needs[name] |= used
    if _has_circle(needs):
        raise BayesmiError(
            "The predictors go round in a circle. Of two incomplete covariates only one can "
            "predict the other, and none can predict itself."
        )
    # A delta is a shift given the earlier covariates, so their order is part of its meaning.
    if flexible and all(own.delta is None for own in given.values()):
        for first, second in _curved_pairs(cohort, continuous):
            if not _has_circle(needs | {second: needs[second] | {first}}):
                needs[second].add(first)

    order: list[str] = []
    while len(order) < len(names):
        order.append(next(n for n in names if n not in order and needs[n] <= set(order)))
    return order


def _has_circle(needs: Mapping[str, set[str]]) -> bool:
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError:
        return True
    return False


def _curved_pairs(cohort: Cohort, names: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs (a, b) in which b is a curve in a, but a is not one in b, as with a U shape."""
    pairs = []
    for a, b in itertools.combinations(names, 2):
        x, y = (cohort.variables[name].to_model(cohort.baseline[name]) for name in (a, b))
        both = ~np.isnan(x + y)
        if both.sum() >= 50:
            lead = _explained(x[both], y[both]) - _explained(y[both], x[both])
            if abs(lead) > ORDER_MARGIN + 15 / both.sum():
                pairs.append((abs(lead), (a, b) if lead > 0 else (b, a)))
    return [pair for _, pair in sorted(pairs, reverse=True)]


def _explained(x: Floats, y: Floats) -> float:
    """The share of the variance of y's ranks that lies between the deciles of x."""
    ranks = np.searchsorted(np.sort(y), y) / len(y)
    decile = np.searchsorted(np.sort(x), x) * 10 // len(x)
    means = np.bincount(decile, ranks)[decile] / np.bincount(decile)[decile]
    return float(means.var() / max(ranks.var(), 1e-12))
