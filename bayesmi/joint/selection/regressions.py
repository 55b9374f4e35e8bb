"""What one incomplete covariate can be regressed on."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Ints, Values
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import (
    INTERCEPT,
    VISIT_TIME,
    complete_columns,
    complete_variables,
    entry_columns,
    predictor_columns,
    predictor_values,
    score,
)
from bayesmi.errors import BayesmiError, listed
from bayesmi.formula.model_matrix import Column, build_design, check_finite
from bayesmi.formula.parse import Formula
from bayesmi.formula.splines import COVARIATE_KNOTS
from bayesmi.imputation.regression import outcome_terms, whitened
from bayesmi.joint.selection.screen import Columns, Screen, spline, square
from bayesmi.joint.stakes import LEAST_COVARIATE_SHIFT, least_misfit

MOST_PATIENTS = 20_000
# A factor with more levels, such as the centre, is not crossed with other predictors.
MOST_CROSSED_LEVELS = 6
N_KNOTS = 5
LEAST_FAIR = 50


@dataclass(frozen=True, eq=False)
class Regressions:
    cohort: Cohort
    name: str
    earlier: Sequence[Variable]  # the incomplete covariates before it

    @functools.cached_property
    def patients(self) -> Ints:
        """Those with a value or a bracket, thinned evenly if they are many."""
        return self._known[:: 1 + len(self._known) // MOST_PATIENTS]

    @functools.cached_property
    def _known(self) -> Ints:
        bracketed = np.isfinite(self.cohort.bracket(self.name)).any(axis=0)
        has_value = ~np.isnan(self.cohort.approximate[self.name])
        return np.flatnonzero((has_value | bracketed) & self.cohort.measures(self.name))

    @property
    def fair(self) -> Ints:
        """Places in ``patients``, with the cases thinned if a design has made them far too common.

        Their values are tilted by their risk, which adjusting the mean does not undo in the tails.
        """
        outcome = self.cohort.outcome
        is_case = np.bincount(outcome.patient, outcome.event) > 0
        cases, others = (np.flatnonzero(is_case[self.patients] == own) for own in (True, False))
        if len(others) < LEAST_FAIR:
            return np.arange(len(self.patients))
        surplus = len(cases) / len(others) / (is_case.sum() / np.sum(~is_case))
        return np.union1d(others, cases[:: max(int(surplus), 1)])

    def base(self, formula: Formula | None) -> tuple[list[Column], Values]:
        """The user's terms, or a linear term for each predictor; and their knots."""
        cohort = self.cohort
        if formula is None:
            linear = [column for v in self.earlier for column in predictor_columns(v)]
            return self._relevant(complete_columns(cohort)) + linear, {}
        factors = [factor.columns[0] for factor in formula.factors if factor.calls("C")]
        if numbers := [name for name in factors if not cohort.variables[name].levels]:
            raise BayesmiError(
                f"The predictors of {self.name!r} take {listed(numbers)} as a factor, but it is "
                "continuous elsewhere. Make the column categorical."
            )
        design = build_design(formula, cohort.variables, cohort.rough_values, cohort.outcome.exit)
        check_finite(design, cohort.rough_values, cohort.frame)
        return [INTERCEPT, *design.columns, *self._relevant(entry_columns(cohort))], design.knots

    def _relevant(self, columns: list[Column]) -> list[Column]:
        """A steady covariate is modelled at the first visit, whose time says nothing."""
        steady = self.cohort.measurement(self.name).when == "first visit"
        return [column for column in columns if not (steady and column.name == VISIT_TIME)]

    def least_misfit(self, columns: Sequence[Column]) -> float:
        """The χ² among ``patients`` that matters in some predictors, whose own gaps count too."""
        used = {key for column in columns for key in column.variables}
        names = [v.name for v in self.earlier if used & {v.name, score(v.name)}]
        in_cohort = least_misfit(self.cohort, [self.name, *names], LEAST_COVARIATE_SHIFT)
        return in_cohort * len(self.patients) / len(self._known)

    def screen(self, base: Sequence[Column], knots: Values, free: bool) -> Screen:
        everyone = predictor_values(self.cohort)
        for name in self.cohort.readings:
            everyone[name] = self.cohort.approximate[name]
            everyone[score(name)] = self.cohort.variables[name].to_model(everyone[name])
        values = {key: x[self.patients] for key, x in everyone.items()}
        mains: list[Columns] = [(column,) for column in self._relevant(entry_columns(self.cohort))]
        curves: list[Columns] = [square(column) for (column,) in mains if column.name == VISIT_TIME]
        knots = dict(knots)
        for variable in [*complete_variables(self.cohort), *self.earlier]:
            own = tuple(predictor_columns(variable))
            if 0 < len(own) < MOST_CROSSED_LEVELS:
                mains.append(own)
            if variable.scored or not variable.levels:
                curves.append(square(own[0]))
            if not variable.levels:
                # The knots are every patient's, so that all models can share the spline.
                placed = np.nanpercentile(everyone[score(variable.name)], COVARIATE_KNOTS[N_KNOTS])
                if np.diff(placed).min() > 0.02:
                    curves.append(spline(own[0], N_KNOTS))
                    knots[curves[-1][0].term] = placed
        lacking = [1.0 * np.isnan(values[variable.name]) for variable in self.earlier]
        outcome = outcome_terms(self.cohort, self.cohort.imputation_designs)[..., self.patients]
        adjusters = whitened([*outcome, *lacking], len(self.patients))
        return Screen(values, knots, adjusters, base, mains, curves, free, self.least_misfit)
