"""Hsu and Yu's two working models: one for the incomplete covariate, one for having it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.columns.families import Binary
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import complete_columns, complete_predictors
from bayesmi.errors import BayesmiError, check_choice, listed
from bayesmi.frequentist.borrowing import borrowed
from bayesmi.imputation.regression import RegressionFit, fit_regression, outcome_terms, whitened

COVARIATE_MODEL = ("covariates", "event", "hazard")
MISSING_MODEL = ("covariates", "event", "time")
# Weights divide by fitted chances, so these models are left all but unpenalised.
_SLOPE_SD = 25.0


class _Fits(NamedTuple):
    covariate: RegressionFit
    missing: RegressionFit


class _Predictors(NamedTuple):
    """(predictors, patients). They differ only for patients unlike any who has the covariate."""

    to_fit: Floats
    to_predict: Floats


class Scores(NamedTuple):
    """Every patient's predictions from the two models."""

    eta: Floats  # The covariate's linear predictors,
    extra: Floats  # and its family's extra parameters.
    logit: Floats  # Of having the covariate.


class WorkingModels:
    def __init__(
        self,
        cohort: Cohort,
        method: str,
        covariate_model: Sequence[str],
        missing_model: Sequence[str],
    ) -> None:
        if len(cohort.incomplete) != 1:
            raise BayesmiError(
                f"{method} handles exactly one incomplete covariate, and these data have "
                f"{listed(cohort.gaps) or 'none'}."
            )
        self.variable, outcome = cohort.incomplete[0], cohort.outcome
        self.values = cohort.baseline[self.variable.name]
        self.seen, self._y = ~np.isnan(self.values), self.variable.to_model(self.values)
        events, hazards = outcome_terms(cohort, cohort.designs).transpose(1, 0, 2)
        _, complete = complete_predictors(cohort)
        blocks = {
            "covariates": complete,
            "event": events,
            "hazard": hazards,
            "time": outcome.exit[outcome.last],
        }

        terms = {name: ["Surv()"] * len(np.atleast_2d(rows)) for name, rows in blocks.items()}
        terms["covariates"] = [column.term for column in complete_columns(cohort)]

        def predictors(names: Sequence[str]) -> _Predictors:
            names = [names] if isinstance(names, str) else names
            for name in names:
                check_choice("part of a working model", name, blocks)
            own_terms = [term for name in names for term in terms[name]]
            return _predictors([blocks[name] for name in names], own_terms, self.seen)

        self._covariate_x = predictors(covariate_model)
        self._missing_x = predictors(missing_model)
        self._whole = self._fit(np.arange(len(self.seen)), start=None)

    def _fit(self, sample: Ints, start: _Fits | None) -> _Fits:
        have = sample[self.seen[sample]]
        covariate = fit_regression(
            self.variable.family,
            self._covariate_x.to_fit[:, have],
            self._y[have],
            start.covariate.mode if start else None,
            _SLOPE_SD,
        )
        missing = fit_regression(
            Binary(2),
            self._missing_x.to_fit[:, sample],
            self.seen[sample].astype(float),
            start.missing.mode if start else None,
            _SLOPE_SD,
        )
        return _Fits(covariate, missing)

    def resample(self, rng: np.random.Generator) -> Ints:
        """A bootstrap sample of patients in which at least one has the covariate."""
        n = len(self.seen)
        while True:
            sample = rng.integers(n, size=n)
            if self.seen[sample].any():
                return sample

    def scores(self, sample: Ints) -> Scores:
        """Fit both models to a sample, and predict for everyone."""
        covariate, missing = self._fit(sample, start=self._whole)
        coef, extra = covariate.split(covariate.mode)
        eta, logit = coef @ self._covariate_x.to_predict, missing.mode @ self._missing_x.to_predict
        return Scores(eta, extra, logit)


def _predictors(blocks: list[Floats], terms: list[str], seen: Bools) -> _Predictors:
    ones = np.ones(len(seen))
    plain, white = np.vstack([ones, *blocks]), np.vstack([ones, whitened(blocks, len(seen))])
    moves = borrowed(plain[:, seen], plain[:, ~seen], ["Intercept", *terms]) - plain[:, ~seen]
    if not moves.any():
        return _Predictors(white, white)
    whiten = np.linalg.lstsq(plain.T, white.T, rcond=None)[0].T
    moved = white.copy()
    moved[:, ~seen] += whiten @ moves
    return _Predictors(white, moved)
