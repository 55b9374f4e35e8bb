"""The calibration slope and curve at a horizon, in x = log(−log(1 − risk)).

The slope is x's Cox coefficient; or with competing risks, its coefficient in a regression of
pseudo-values (van Geloven et al., 2022). The curve is a 3-knot spline of x in a Cox or Fine–Gray
fit (Austin, Harrell and van Klaveren, 2020). Every variance is a sandwich.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.errors import BayesmiError
from bayesmi.formula.model_matrix import Design
from bayesmi.formula.splines import COVARIATE_KNOTS, place_knots, spline_basis
from bayesmi.likelihood.censoring import Censoring, Steps
from bayesmi.likelihood.fine_gray_risk_sets import FineGrayRiskSets
from bayesmi.likelihood.partial_likelihood import Maximum, maximise
from bayesmi.likelihood.risk_sets import RiskSets
from bayesmi.prognosis.horizon import Horizon, Influenced

MAX_ITERATIONS = 100


def log_hazard(risks: Floats) -> Floats:
    return np.log(-np.log1p(-np.clip(risks, 1e-12, 1 - 1e-12)))


def as_risk(x: Floats) -> Floats:
    return -np.expm1(-np.exp(np.minimum(x, 50)))


def _fit(horizon: Horizon, matrix: Floats, stratum: Ints) -> Maximum:
    """Cox's model, or Fine and Gray's. Refuses coefficients that are not finite."""
    design = Design.unnamed(matrix.shape[1])
    outcome = horizon.outcome
    risk = RiskSets.build(design, outcome, horizon.is_case, stratum).weighted(horizon.weights)
    if horizon.is_competing.any():
        table, n = horizon.censoring, len(stratum)
        times = np.unique(outcome.exit[table.event > 0])
        steps = Steps(times, -np.log(np.maximum(table.states[0, 1:], 1e-300)))
        censoring = Censoring(outcome.exit, np.zeros(n, int), np.ones(n), (steps,))
        risk = FineGrayRiskSets.keeping(risk, stratum, horizon.is_competing, censoring)
    found = maximise(risk, matrix, "efron")
    if found.unbounded:
        raise BayesmiError("The risks separate the events from the other patients.")
    return found


def calibration_slope(horizon: Horizon, risks: Floats, fold: Ints) -> Influenced:
    """Each fold has a baseline of its own. It is NaN if the risks do not vary, or separate."""
    x = log_hazard(risks)
    x = x - (np.bincount(fold, x) / np.bincount(fold))[fold]
    with contextlib.suppress(BayesmiError, np.linalg.LinAlgError):
        if np.ptp(x) > 1e-9 and horizon.is_competing.any():
            return _slope_of_pseudo_values(horizon, x, fold)
        if np.ptp(x) > 1e-9:
            found = _fit(horizon, x[:, None], fold)
            influence = found.likelihood.score_residuals() @ found.covariance
            return Influenced(float(found.coef[0]), influence[:, 0])
    return Influenced(np.nan, np.full(len(x), np.nan))


def _slope_of_pseudo_values(horizon: Horizon, x: Floats, fold: Ints) -> Influenced:
    """Least squares with the same link, on the infinitesimal jackknife's pseudo-values."""
    observed, weights = horizon.observed, horizon.weights
    pseudo = observed.estimate + weights.sum() * observed.influence / weights
    matrix = np.column_stack([x, fold[:, None] == np.unique(fold)])
    coef = np.r_[0.0, np.repeat(log_hazard(np.array(observed.estimate)), matrix.shape[1] - 1)]

    def loss(coef: Floats) -> float:
        return float(weights @ (pseudo - as_risk(matrix @ coef)) ** 2)

    for _ in range(MAX_ITERATIONS):
        eta = np.minimum(matrix @ coef, 50)
        slopes = matrix * np.exp(eta - np.exp(eta))[:, None]
        to_coef = np.linalg.pinv(slopes.T * weights @ slopes)
        influence = (weights * (pseudo - as_risk(eta)))[:, None] * slopes @ to_coef
        step, before = influence.sum(axis=0), loss(coef)
        if abs(step[0]) < 1e-8 and before - loss(coef + step) < 1e-10 * before:
            return Influenced(float(coef[0]), influence[:, 0])
        while loss(coef + step) > before * (1 + 1e-12):
            step /= 2
        coef = coef + step
    raise BayesmiError("The risks separate the events from the other patients.")


@dataclass(frozen=True, eq=False)
class CalibrationCurve:
    """The observed log hazard by the horizon is ``basis(risks) @ coef``."""

    knots: Floats
    centre: Floats  # of each column: two for a spline, one for a line, or none
    coef: Floats
    covariance: Floats

    def basis(self, risks: Floats) -> Floats:
        columns = _columns(log_hazard(risks), self.knots, len(self.centre)) - self.centre
        return np.column_stack([np.ones(len(risks)), columns])

    def observed(self, risks: Floats) -> Floats:
        return as_risk(self.basis(risks) @ self.coef)


def _columns(x: Floats, knots: Floats, count: int) -> Floats:
    return np.column_stack(spline_basis(x, knots, np) if count == 2 else [x])[:, :count]


def calibration_curve(horizon: Horizon, risks: Floats) -> CalibrationCurve:
    """Risks with too few values for a spline get a line, or a single point."""
    x = log_hazard(risks)
    for count in (2, 1):
        with contextlib.suppress(BayesmiError):
            knots = place_knots(3, x, COVARIATE_KNOTS, "the risk") if count == 2 else x[:0]
            if np.ptp(x) > 1e-9:
                return _curve(horizon, _columns(x, knots, count), knots)
    risk, influence = horizon.observed
    variance = horizon.variance(influence) / ((1 - risk) * np.log1p(-risk)) ** 2
    return CalibrationCurve(x[:0], x[:0], log_hazard(np.array([risk])), np.array([[variance]]))


def _curve(horizon: Horizon, matrix: Floats, knots: Floats) -> CalibrationCurve:
    centre = matrix.mean(axis=0)
    found = _fit(horizon, matrix - centre, np.zeros(len(matrix), int))
    at = found.likelihood
    of_coef, hazard = at.score_residuals() @ found.covariance, at.hazard.sum()
    of_hazard = at.hazard_residuals(np.ones((len(at.hazard), 1)))[:, 0]
    of_hazard = of_hazard - of_coef @ at.hazard_slope.sum(axis=0)
    covariance = horizon.covariance(np.vstack([of_hazard / hazard, of_coef.T]))
    return CalibrationCurve(knots, centre, np.r_[np.log(hazard), found.coef], covariance)
