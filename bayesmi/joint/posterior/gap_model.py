"""The covariates' models at their posterior means, which a risk model carries.

They are a chain: each covariate given those before it. Those that were complete in the fit come
first. The joint model has none for them, so they get plain regressions, under a transformation
towards normality where that fits clearly better. A rounded value, or one in a pile at a limit, such
as 0 positive nodes, is fitted as the interval that it stands for.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.arrays import Bools, Floats, Values
from bayesmi.columns.frame import get_column
from bayesmi.columns.measurement import Measurement
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.gap_model import GapModel, WeightedFills
from bayesmi.data.predictors import INTERCEPT, predictor_columns, predictor_values, score
from bayesmi.data.reading_scales import ReadingScale
from bayesmi.data.readings import encode_readings
from bayesmi.errors import BayesmiError
from bayesmi.imputation.regression import RegressionFit, fit_regression
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.model import Model
from bayesmi.joint.posterior.links import Link, in_chain_order
from bayesmi.joint.posterior.particles import Particles, particle_chunks
from bayesmi.joint.selection.possible_values import find_support
from bayesmi.joint.selection.shapes import build_transformation
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.terms import Terms

MOST_PATIENTS = 20_000
# A row with many gaps gets the first number of points, or the next if they are worth too few.
POINTS = (128, 2048)
LEAST_EFFECTIVE = 64
CHUNK = 20_000
# In log likelihood, for each of its pieces.
LEAST_GAIN = 3.0
MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class SomeLinks:
    """Some links of the chain. Each site has one draw."""

    covariates: tuple[CovariateModel, ...]
    terms: Terms
    parameters: Parameters


@dataclass(frozen=True, eq=False)
class ChainOfCovariates(GapModel):
    parts: tuple[SomeLinks, ...] = ()
    variables: Mapping[str, Variable] = field(default_factory=dict)
    constants: Values = field(default_factory=dict)  # what the predictors use beside the variables
    scales: Mapping[str, tuple[ReadingScale, ...]] = field(default_factory=dict)  # of readings

    @functools.cached_property
    def _links(self) -> list[Link]:
        return [
            Link(own, part.terms, {site: part.parameters[site] for site in own.priors})
            for part in self.parts
            for own in part.covariates
        ]

    def extended(self, cohort: Cohort, weights: Floats) -> "ChainOfCovariates":
        variables = {**cohort.variables, **self.variables}
        modelled = {link.variable.name for link in self._links}
        others = [own for name, own in variables.items() if name not in modelled]
        # Evenly through the weights, so that a sample stands for its cohort.
        shares, count = weights.cumsum() / weights.sum(), min(len(weights), MOST_PATIENTS)
        if np.ptp(weights) > 0:
            count = min(10 * count, MOST_PATIENTS)
        patients = np.searchsorted(shares, (np.arange(count) + 0.5) / count)
        known = {name: x[patients] for name, x in predictor_values(cohort).items()}
        known |= {score(own.name): own.to_model(known[own.name]) for own in others}
        strata = cohort.union_design.strata
        first = _regressions(in_chain_order(others, strata), strata, known, len(weights))
        constants = self.constants or {name: np.ones(1) for name in INTERCEPT.variables}
        return replace(self, parts=(first, *self.parts), variables=variables, constants=constants)

    def fills(self, frame: pd.DataFrame, values: Values) -> Iterator[WeightedFills]:
        known, waiting = self._for_links(frame, values), np.arange(len(frame))
        for points in POINTS:
            own, again = {name: x[waiting] for name, x in known.items()}, [waiting[:0]]
            for particles in particle_chunks(self._links, own, CHUNK, points=points):
                weight, row = particles.weights(slice(None))[0], waiting[particles.row]
                is_kept = _is_enough(particles, weight) | (points == POINTS[-1])
                again.append(np.unique(row[~is_kept]))
                filled = {name: particles.values[name][is_kept] for name in values}
                if is_kept.any():
                    given = {name: x[row[is_kept]] for name, x in values.items()}
                    yield WeightedFills(row[is_kept], self._snapped(filled, given), weight[is_kept])
            if not len(waiting := np.concatenate(again)):
                return

    def _snapped(self, filled: Values, given: Values) -> Values:
        """Each gap at a value that it could have been recorded as, so that I(nodes > 0) holds."""
        found = dict(filled)
        for own in (link.covariate for link in self._links):
            if own.name in filled and own.support is not None:
                x, is_gap = filled[own.name].copy(), np.isnan(given[own.name])
                x[is_gap] = own.support.snap(x[is_gap], own.variable)
                found[own.name] = x
        return found

    def _for_links(self, frame: pd.DataFrame, values: Values) -> Values:
        """The hazards see a row's own values, but its covariate models only what they can give."""
        found = {name: np.repeat(x, len(frame)) for name, x in self.constants.items()}
        models = {link.variable.name: link.covariate for link in self._links}
        for name, variable in self.variables.items():
            x = values.get(name, np.full(len(frame), np.nan))
            if name not in values and name in frame.columns:
                x = variable.encode(get_column(frame, name), strict=not variable.scored)
            own = models.get(name)
            nearest = x if own is None else own.nearest(x)
            if own is None and np.isnan(x).any():
                raise BayesmiError(f"To fill a row's gaps, the model needs its stratum {name!r}.")
            if not variable.allows(nearest):
                raise BayesmiError(
                    f"Rows with gaps have values of {name!r} that its {variable.family.name} model "
                    "rules out."
                )
            found |= {name: x if name in values else nearest}
            found |= {score(name): variable.to_model(nearest)}
            if own is not None and own.readings is not None:
                found |= encode_readings(frame, variable, own.readings.columns, self.scales[name])
        return found


def _is_enough(particles: Particles, weight: Floats) -> Bools:
    """For each particle, whether its row's are listed, or else sampled with even enough weights."""
    sizes = np.diff(particles.starts, append=len(weight))
    effective = 1 / np.add.reduceat(weight**2, particles.starts)
    return np.repeat((effective >= LEAST_EFFECTIVE) | (not particles.are_sampled), sizes)


def chain_of(model: Model, cohort: Cohort, parameters: Parameters) -> ChainOfCovariates | None:
    """That of a fit, for a typical group. None if its models need a patient's other visits."""
    if cohort.outcome.subject is not None:
        return None
    covariates = tuple(replace(own, effects=()) for own in model.covariates)
    sites = (site for own in covariates for site in own.priors)
    means = {site: parameters[site].mean(axis=0, keepdims=True) for site in sites}
    blank = predictor_values(cohort, dict.fromkeys(cohort.variables, np.full(1, np.nan)))
    return ChainOfCovariates(
        (SomeLinks(covariates, model.predictors, means),),
        cohort.variables,
        {name: x for name, x in blank.items() if not np.isnan(x).any()},
        {name: cohort.scales(name) for name in cohort.readings},
    )


def _regressions(
    variables: list[Variable], strata: tuple[str, ...], known: Values, n_patients: int
) -> SomeLinks:
    """Each on all before it. A stratum never has gaps, so it needs none."""
    columns = [INTERCEPT, *(column for own in variables for column in predictor_columns(own))]
    terms = Terms.build(dict.fromkeys(columns, 0.0), {}, ())
    x, size = terms.evaluate(terms.fixed, known, np), 1
    covariates = []
    parameters: dict[str, Floats] = {}
    for variable in variables:
        if variable.name not in strata:
            covariate, own = _regression(variable, x[:size], known, n_patients)
            covariates.append(covariate)
            parameters |= {site: value[None] for site, value in own.items()}
        size += len(predictor_columns(variable))
    return SomeLinks(tuple(covariates), terms, parameters)


def _regression(
    variable: Variable, x: Floats, known: Values, n_patients: int
) -> tuple[CovariateModel, Parameters]:
    y, seen = known[score(variable.name)], known[variable.name]
    support, learnt, measurement = None, None, Measurement()
    if variable.levels:
        found = fit_regression(variable.family, x, y)
    else:
        support = find_support(variable, seen, (-np.inf, np.inf), None)
        support = replace(support, piles=np.zeros(0))
        scores = np.array([y, *support.intervals(y, variable, np.ones(len(y), bool))])
        if (scores[1] < scores[2]).any():
            measurement = Measurement(how="intervals")
        found, plain = _fit_to_intervals(variable, x, scores)
        if shape := build_transformation(variable, seen, support, 0, 0):
            t, log_slopes = shape.lines(shape.prior.mean, np).forward(scores, np)
            other, shaped = _fit_to_intervals(variable, x, t)
            gain = n_patients * (shaped + np.mean(log_slopes[0] * (t[1] == t[2])) - plain)
            if gain > LEAST_GAIN * len(shape.shares):
                found, learnt = other, shape
    coef, extra = found.split(found.mode)
    # Only the sites' shapes matter, since nothing is sampled.
    priors = (Prior(np.zeros_like(own), np.ones_like(own)) for own in (coef, extra))
    coef_prior, extra_prior = priors
    covariate = CovariateModel(
        variable, tuple(range(len(x))), coef_prior, extra_prior, None, None, learnt, support
    )
    covariate = replace(covariate, measurement=measurement)
    parameters = {site: prior.mean for site, prior in covariate.priors.items()}
    return covariate, parameters | {covariate.coef_site: coef, covariate.extra_site: extra}


def _fit_to_intervals(variable: Variable, x: Floats, scores: Floats) -> tuple[RegressionFit, float]:
    """A normal regression by EM, and its mean log likelihood.

    ``scores`` has each value and the two ends of its interval, which are equal if it is exact.
    """
    y, is_exact = scores[0].copy(), scores[1] == scores[2]
    found, ends = fit_regression(variable.family, x, y), scores[1:, ~is_exact]
    for _ in range(MOST_ITERATIONS):
        before, eta, sd = found.mode, found.mode[:-1] @ x, np.exp(found.mode[-1])
        u = (ends - eta[~is_exact]) / sd
        # Φ is precise only in its lower tail.
        chance = np.ptp(special.ndtr(np.where(u[0] > 0, -u, u)), axis=0) + 1e-300
        heights = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi) / chance
        mean = np.clip(heights[0] - heights[1], *u)
        variance = np.clip(1 + u[0] * heights[0] - u[1] * heights[1] - mean**2, 0, 1)
        y[~is_exact] = eta[~is_exact] + sd * mean
        filled = fit_regression(variable.family, x, y)
        total = np.exp(2 * filled.mode[-1]) + sd**2 * variance.sum() / len(y)
        found = replace(filled, mode=np.append(filled.mode[:-1], np.log(total) / 2))
        if np.abs(found.mode - before).max() < 1e-4:
            break
    densities = -(((y - eta)[is_exact] / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return found, float(densities.sum() + np.log(chance).sum()) / len(y)
