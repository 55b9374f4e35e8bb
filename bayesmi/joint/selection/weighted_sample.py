"""The patients who have one covariate, weighted to stand for the whole cohort.

Gaps may depend on the outcome, which would bend these patients' hazard. Inverse-probability
weights undo that well enough to choose terms by. The terms are estimated afresh in the joint model,
which needs no weights.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Bools, Floats, Ints, Values
from bayesmi.columns.families import Binary, Normal
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.data.predictors import complete_predictors
from bayesmi.formula.model_matrix import Design
from bayesmi.imputation.regression import fit_regression, outcome_terms, whitened
from bayesmi.joint.selection.regressions import MOST_PATIENTS
from bayesmi.likelihood.risk_sets import RiskSets

LEAST_CHANCE = 0.01


class WeightedSample(NamedTuple):
    """Rows of the cohort, with rough values in the gaps of the other covariates."""

    rows: Ints
    outcome: Outcome
    values: Values
    weights: Floats

    def risk_sets(self, design: Design, events: Bools, stratum: Ints) -> RiskSets:
        """``events`` and ``stratum`` are by row of the whole cohort."""
        risk = RiskSets.build(design, self.outcome, events[self.rows], stratum[self.rows])
        return risk.weighted(self.weights)


@dataclass(frozen=True, eq=False)
class WeightedSamples:
    cohort: Cohort

    def of(self, name: str) -> WeightedSample:
        outcome, has = self.cohort.outcome, ~np.isnan(self.cohort.approximate[name])
        weights = self._weights(name, has)
        # Those without an event are thinned first, since they say least.
        is_case, kept = outcome.has_event, []
        for group in (np.flatnonzero(has & is_case), np.flatnonzero(has & ~is_case)):
            step = 1 + 2 * len(group) // MOST_PATIENTS
            weights[group] *= step
            kept.append(group[::step])
        rows, owner = outcome.rows_of(np.sort(np.concatenate(kept)))
        own = outcome.take(rows, owner)
        values = {key: x[rows] for key, x in self.cohort.completed(self._fills).items()}
        return WeightedSample(rows, own, values, weights[outcome.patient[rows]])

    def _weights(self, name: str, has: Bools) -> Floats:
        """P(has it | covariates) / P(has it | covariates, outcome). The first steadies them."""
        if has.all():
            return np.ones(len(has))
        covariates = self._predictors(self._fills, name)
        chances = []
        for x in (covariates, np.vstack([covariates, self._outcome])):
            found = fit_regression(Binary(2), x, 1.0 * has)
            (eta,) = found.coefficients(found.mode) @ x
            chances.append(np.maximum(special.expit(eta), LEAST_CHANCE))
        return chances[0] / chances[1]

    @functools.cached_property
    def _fills(self) -> Values:
        """One pass of predictive mean matching. A gap with readings has their mean."""
        cohort, fills = self.cohort, dict(self.cohort.typical_fills)
        for name, gaps in cohort.gaps.items():
            x = np.vstack([self._predictors(fills, name), self._outcome])
            value = cohort.approximate[name]
            donors = np.flatnonzero(~np.isnan(value))
            y = cohort.variables[name].to_model(value[donors])
            found = fit_regression(Normal(), x[:, donors], y)
            (mean,) = found.coefficients(found.mode) @ x
            donors = donors[np.argsort(mean[donors], kind="stable")]
            # A few places either way, so that one donor does not serve many.
            place = np.searchsorted(mean[donors], mean[gaps]) + np.arange(len(gaps)) % 5 - 2
            matched = value[donors[place.clip(0, len(donors) - 1)]]
            fills[name] = np.where(np.isnan(value[gaps]), matched, value[gaps])
        return fills

    def _predictors(self, fills: Values, name: str) -> Floats:
        """The intercept and every other covariate, by patient."""
        cohort, values = self.cohort, self.cohort.completed(fills)
        others = [variable for variable in cohort.incomplete if variable.name != name]
        rows = [v.predictors(values[v.name][cohort.outcome.first]) for v in others]
        return np.vstack([self._complete, *rows])

    @functools.cached_property
    def _complete(self) -> Floats:
        return complete_predictors(self.cohort)[1]

    @functools.cached_property
    def _outcome(self) -> Floats:
        terms = outcome_terms(self.cohort, self.cohort.imputation_designs)
        return whitened(list(terms), self.cohort.n_patients)
