"""The distribution G of censoring, which a Fine–Gray model needs for competing events.

As in R's ``finegray``, an event comes just before a censoring at the same time. A patient with a
competing event at s is thus still under observation at a later t with the chance G(t−) / G(s−).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.frame import complete_column, get_column
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.data.reader import read_cohort
from bayesmi.errors import BayesmiError, ConvergenceWarning, listed, warn
from bayesmi.formula.model_matrix import Design
from bayesmi.formula.parse import Formula, has_dot, parse_formulas
from bayesmi.likelihood.partial_likelihood import maximise
from bayesmi.likelihood.risk_sets import RiskSets, RiskWeights

_EXAMPLE = '"strata(centre)" or "age + strata(centre)"'


class Steps(NamedTuple):
    """One stratum's censoring times, and −log G just after each, at a relative risk of 1."""

    times: Floats
    hazard: Floats  # The last is infinite if all who remained were censored.

    def before(self, times: Floats) -> Floats:
        """−log G(t−)."""
        return np.append(0.0, self.hazard)[np.searchsorted(self.times, times)]


@dataclass(frozen=True, eq=False)
class Censoring:
    """Row i has −log G(t) = ``relative[i]`` times the hazard in ``steps[stratum[i]]``."""

    exit: Floats
    stratum: Ints
    relative: Floats
    steps: tuple[Steps, ...]

    def time_after(self, rows: Ints, uniform: Floats) -> Floats:
        """Each row's censoring time at a quantile of G, given that it is not before the exit.

        It is the last time in the data where G does not reach the quantile. For a uniform
        quantile, the chance that it is t or later is the row's Fine–Gray weight at t.
        """
        exit_, stratum = self.exit[rows], self.stratum[rows]
        further = -np.log(np.maximum(1 - uniform, 1e-300)) / self.relative[rows]
        found, last = np.empty(len(exit_)), self.exit.max()
        for g, own in pd.Series(stratum).groupby(stratum).indices.items():
            steps = self.steps[g]
            reached = steps.before(exit_[own]) + further[own]
            place = np.searchsorted(steps.hazard, reached, side="right")
            found[own] = np.append(steps.times, last)[place]
        return found


def fit_censoring(
    cohort: Cohort, right_side: str | None, weights: Floats | None = None
) -> Censoring:
    """G by Kaplan–Meier within strata, or by a Cox model if ``right_side`` has covariates.

    None stands for the strata of the cohort's formula. ``weights`` are the rows' sampling weights.
    """
    outcome = cohort.outcome
    formula = _read_formula(cohort, right_side)
    stratum = np.zeros(len(outcome.exit), int)
    for name in formula.strata:
        codes, levels = pd.factorize(get_column(cohort.frame, name))
        _, stratum = np.unique(stratum * len(levels) + codes, return_inverse=True)
    censored = outcome.event == 0
    relative: Floats = np.ones(len(stratum))
    if not censored.any():
        never = Steps(np.zeros(0), np.zeros(0))
        return Censoring(outcome.exit, np.zeros_like(stratum), relative, (never,))

    # On this scale of ranks an event comes just before a censoring at the same time.
    times, rank = np.unique(outcome.exit, return_inverse=True)
    order = Outcome(None, rank + 0.5 * censored, censored.astype(int), (1,), outcome.patient)
    risk = RiskSets.build(Design.constant(), order, censored, stratum)
    if weights is not None:
        risk = risk.weighted(weights)
    if formula.terms:
        relative = _relative_risks(read_cohort(str(formula), cohort.frame), risk)
    jumps = _product_limit_jumps(risk, relative)
    edges = np.searchsorted(risk.stratum, np.arange(1, stratum.max() + 1))
    pieces = zip(np.split(times[risk.time.astype(int)], edges), np.split(jumps, edges), strict=True)
    steps = tuple(Steps(at, np.cumsum(own)) for at, own in pieces)
    return Censoring(outcome.exit, stratum, relative, steps)


def _is_right_side(text: object, cohort: Cohort) -> bool:
    if not isinstance(text, str):
        return False
    # These two are choices of an imputation.
    if text in ("model", "independent") and text not in cohort.frame:
        return False
    terms = text.lstrip(" ~")
    return terms != "" and "~" not in terms


def _read_formula(cohort: Cohort, right_side: str | None) -> Formula:
    own = cohort.formulas[0]
    if right_side is None:
        strata = tuple(dict.fromkeys(name for f in cohort.formulas for name in f.strata))
        formula = Formula(own.left, own.response, (), strata)
    elif _is_right_side(right_side, cohort):
        text = f"{own.left} ~ {right_side.lstrip(' ~')}"
        formula = parse_formulas(text)[0].absorbing()
        varies = any(term.tve is not None for term in formula.terms)
        if has_dot(text) or formula.cluster or formula.offsets or varies:
            raise BayesmiError(
                f"censoring takes named covariates with constant effects, and strata(), as in "
                f"{_EXAMPLE}; not tve(), cluster(), offset() or '.'. Found {right_side!r:.80}."
            )
    else:
        raise BayesmiError(
            f"censoring must be the right side of a formula, such as {_EXAMPLE}; found "
            f"{right_side!r:.80}."
        )
    for name in formula.covariates:
        if name in (*own.response.exit.columns, *own.response.status.columns):
            raise BayesmiError(f"{name!r} is the outcome, so censoring cannot be modelled on it.")
        advice = "Censoring may depend on complete columns only. Complete it, or leave it out."
        complete_column(cohort.frame, name, "The column", advice)
    return formula


def _relative_risks(covariates: Cohort, risk: RiskSets) -> Floats:
    """exp(z · γ) from the Cox model of censoring, with Efron's rule for ties."""
    design = covariates.designs[0]
    matrix = design.matrix(covariates.values)
    matrix = matrix - matrix.mean(axis=0)
    try:
        found = maximise(replace(risk, design=design), matrix, "efron")
    except BayesmiError as error:
        raise BayesmiError(f"In the model of censoring: {error}") from error
    if found.unbounded:
        warn(
            f"In the model of censoring, the coefficient of {listed(found.unbounded)} runs to "
            "infinity, as when nobody in a level is censored. Use strata() for it.",
            ConvergenceWarning,
        )
    return np.exp(np.clip(matrix @ found.coef, -200, 200))


def _product_limit_jumps(risk: RiskSets, relative: Floats) -> Floats:
    """The jumps a of −log G (Kalbfleisch and Prentice), which are Kaplan–Meier's if every r is 1.

    In each slot, Σ r / (e^(a r) − 1) over those censored equals Σ r over those who stay.
    """
    slot, own = risk.event_slot, relative[risk.events]
    counts = np.ones(len(slot)) if risk.event_weight is None else risk.event_weight
    stays = risk.leave.copy()
    stays[risk.events] -= 1
    others = replace(risk, leave=stays)
    ones = RiskWeights(others, np.zeros((len(stays), 0)), np.zeros(0))
    staying = ones.over_rows(relative[:, None])[:, 0]
    nobody = staying == 0
    staying[nobody] = 1.0
    # The left side falls as a rises, and is below d / a, which bounds a from above.
    high = np.log(np.bincount(slot, counts) / staying)
    low = high - 64
    for _ in range(56):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            short = np.bincount(slot, counts * own / np.expm1(np.exp(middle)[slot] * own)) > staying
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where(nobody, np.inf, np.exp(high))
