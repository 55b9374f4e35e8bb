"""What was recorded of the patients, as the covariate models take it."""

from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import score
from bayesmi.data.reading_scales import converted
from bayesmi.joint.covariates.continuous import Interval
from bayesmi.joint.covariates.readings import Measured
from bayesmi.joint.covariates.regression import CovariateModel


class Recorded(NamedTuple):
    """Arrays (incomplete covariates, patients). Each optional one is None if none needs it."""

    scores: Floats  # 0 in a gap
    lacking: Floats  # 1 in a gap
    shift: Floats | None  # the delta, in the patients whom it shifts
    measuring: Floats | None  # 0 at a visit that only repeats its subject's first value
    interval: Interval | None  # that each score stands for, or in which a gap lies


class Patients(NamedTuple):
    """Every array runs over the patients along its last axis."""

    weight: Floats  # 1 for a patient, and 0 for padding or one who is left out
    fixed: Floats  # the predictors that no gap changes
    values: dict[str, Floats]  # the complete variables that other predictors and the effects use
    continuous: Recorded
    discrete: Recorded
    readings: dict[str, Measured]  # for each covariate that has any


def recorded(covariates: list[CovariateModel], cohort: Cohort, values: Values) -> Recorded:
    """``values`` is from ``predictor_values``."""
    scores = np.reshape([values[score(c.name)] for c in covariates], (-1, cohort.n_patients))
    shift = measuring = interval = None
    if any(c.delta is not None for c in covariates):
        shift = np.array([(c.delta or 0.0) * cohort.lacks(c.name) for c in covariates])
    if any(is_steady(c) for c in covariates):
        measuring = np.array([cohort.measures(c.name) for c in covariates], float)
    if any(c.measurement.has_intervals for c in covariates):
        each = [_intervals(c, cohort, y) for c, y in zip(covariates, scores, strict=True)]
        interval = Interval(*np.stack(each, axis=1))
    return Recorded(np.nan_to_num(scores), 1.0 * np.isnan(scores), shift, measuring, interval)


def is_steady(covariate: CovariateModel) -> bool:
    """Whether a subject's visits share its one value."""
    return covariate.measurement.when == "first visit"


def _intervals(covariate: CovariateModel, cohort: Cohort, y: Floats) -> Floats:
    known = covariate.intervals(y, rounded=~np.isnan(y))
    return np.where(np.isnan(y), covariate.gap_intervals(cohort.bracket(covariate.name)), known)


def readings_of(covariate: CovariateModel, cohort: Cohort) -> Measured:
    name = covariate.name
    scores = covariate.variable.to_model(converted(cohort.measured(name), cohort.scales(name)))
    return Measured(np.nan_to_num(scores), 1.0 * ~np.isnan(scores))
