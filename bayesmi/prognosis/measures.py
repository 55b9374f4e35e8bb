"""Every measure of one set of risks, and their pooling over completed data sets."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmi.arrays import Floats, Ints
from bayesmi.prognosis.calibration import (
    CalibrationCurve,
    as_risk,
    calibration_curve,
    calibration_slope,
)
from bayesmi.prognosis.calibration_error import DISTANCES, calibration_errors, error_limits
from bayesmi.prognosis.discrimination import discrimination
from bayesmi.prognosis.horizon import Horizon, Influenced
from bayesmi.prognosis.net_benefit import net_benefit
from bayesmi.survival.probabilities import pool_linear

SHARES = ("harrell_c", "uno_c", "auc")
MEASURES = (*SHARES, "brier", "ipa", "oe", "slope", *DISTANCES)


@dataclass(frozen=True, eq=False)
class Scored:
    """One risk for each patient. Those of a fold come from one model."""

    horizon: Horizon
    risks: Floats
    fold: Ints

    @functools.cached_property
    def measures(self) -> dict[str, tuple[float, float]]:
        """Estimates and variances."""
        horizon, risks = self.horizon, self.risks
        (observed, of_observed), (expected, of_expected) = horizon.observed, horizon.mean(risks)
        brier = horizon.mean_of_known((horizon.is_case - risks) ** 2)
        null, expected = observed * (1 - observed), max(expected, 1e-300)
        of_null, ratio = (1 - 2 * observed) * of_observed, observed / expected
        scaled = brier.estimate / null
        found = discrimination(horizon, risks, self.fold) | {
            "brier": brier,
            "ipa": Influenced(1 - scaled, (scaled * of_null - brier.influence) / null),
            "oe": Influenced(ratio, (of_observed - ratio * of_expected) / expected),
            "slope": calibration_slope(horizon, risks, self.fold),
        }
        distances = calibration_errors(self.curve, risks, horizon.weights)
        return {
            **{
                name: (own.estimate, horizon.variance(own.influence)) for name, own in found.items()
            },
            **{name: (own, 0.0) for name, own in distances.items()},
        }

    @functools.cached_property
    def curve(self) -> CalibrationCurve:
        return calibration_curve(self.horizon, self.risks)


def unfolded(horizon: Horizon, risks: Floats) -> Scored:
    return Scored(horizon, risks, np.zeros(len(risks), int))


def pooled_measures(sets: Sequence[Scored], level: float) -> Floats:
    """(estimate and limits, measures): C and AUC on the logit scale, and O/E on the log."""
    found = []
    for name in MEASURES:
        x, variances = np.array([own.measures[name] for own in sets]).T
        if name in SHARES:
            x = x.clip(1e-12, 1 - 1e-12)
            logits = special.logit(x), variances / (x * (1 - x)) ** 2
            found.append(special.expit(pool_linear(*logits, np.inf, level)))
        elif name == "oe":
            found.append(np.exp(pool_linear(np.log(x), variances / x**2, np.inf, level)))
        else:
            found.append(pool_linear(x, variances, np.inf, level))
    return np.array(found).T


def with_distance_limits(limits: Floats, sets: Sequence[Scored], level: float) -> Floats:
    """Those of ``pooled_measures``, with intervals for the curve's distances too."""
    curves, risks = [own.curve for own in sets], [own.risks for own in sets]
    limits = limits.copy()
    for name, (low, high) in error_limits(curves, risks, sets[0].horizon.weights, level).items():
        own = limits[:, MEASURES.index(name)]
        own[1:] = min(low, own[0]), max(high, own[0])
    return limits


def pooled_curve(sets: Sequence[Scored], risks: Floats, level: float) -> Floats:
    """(estimate and limits, risks): the observed risk at each predicted one."""
    bases = [(own.curve, own.curve.basis(risks)) for own in sets]
    estimates = np.array([basis @ curve.coef for curve, basis in bases])
    variances = np.array([np.sum(basis @ curve.covariance * basis, 1) for curve, basis in bases])
    return as_risk(pool_linear(estimates, variances, np.inf, level))


def pooled_benefit(sets: Sequence[Scored], thresholds: Floats, level: float) -> Floats:
    """(estimate and limits, thresholds)."""
    estimates, variances = np.zeros((2, len(sets), len(thresholds)))
    for i, own in enumerate(sets):
        for j, threshold in enumerate(thresholds):
            estimates[i, j], influence = net_benefit(own.horizon, own.risks > threshold, threshold)
            variances[i, j] = own.horizon.variance(influence)
    return pool_linear(estimates, variances, np.inf, level)
