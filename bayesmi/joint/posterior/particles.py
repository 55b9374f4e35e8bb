"""Integration over a row's missing covariates, given its observed ones.

Each incomplete row becomes a set of *particles*: every combination of its discrete gaps, times
quadrature nodes for its continuous ones. The nodes are placed once, at the posterior mean, and
each draw only reweights them.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Bools, Floats, Ints, Values
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import (
    INTERCEPT,
    complete_variables,
    ends,
    predictor_columns,
    predictor_values,
    score,
)
from bayesmi.data.readings import reading_keys
from bayesmi.errors import BayesmiError
from bayesmi.imputation.regression import fit_regression
from bayesmi.joint.completions import combinations
from bayesmi.joint.covariates.continuous import Conditional, Interval
from bayesmi.joint.covariates.readings import Measured
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.model import Model
from bayesmi.joint.posterior.draws import count_draws, take
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.terms import Terms

MAX_PARTICLES = 500_000
CHUNK = 4_000


@dataclass(frozen=True, eq=False)
class Link:
    """One covariate's model, with every draw of its parameters."""

    covariate: CovariateModel
    terms: Terms
    parameters: Parameters

    @property
    def variable(self) -> Variable:
        return self.covariate.variable


def model_links(model: Model, parameters: Parameters) -> list[Link]:
    links = []
    for covariate in model.covariates:
        sites = [*covariate.priors, *(s for e in covariate.effects for s in (e.sd_site, e.site))]
        links.append(Link(covariate, model.predictors, {site: parameters[site] for site in sites}))
    return links


def further_links(cohort: Cohort, values: Values, count: int, seed: int) -> list[Link]:
    """Models for covariates that were complete in the fit but have gaps in ``values``.

    Being complete, they are independent of the joint model's parameters in the posterior, so they
    can be fitted now, by a normal approximation.
    """
    rng, strata = np.random.default_rng([seed, 2]), cohort.union_design.strata
    order = sorted(complete_variables(cohort), key=lambda v: (v.name not in strata, bool(v.levels)))
    known, columns = predictor_values(cohort), [INTERCEPT]
    links: list[Link] = []
    for variable in order:
        # The observed values of later covariates say something about an earlier gap.
        if links or np.isnan(values[variable.name]).any():
            terms = Terms.build(dict.fromkeys(columns, 0.0), {}, ())
            x = terms.evaluate(terms.fixed, known, np)
            found = fit_regression(variable.family, x, known[score(variable.name)])
            coef, extra = found.split(np.array([found.draw(rng) for _ in range(count)]))
            # Only the sites' shapes matter here, since the draws are made already.
            coef_prior, extra_prior = Prior(coef[0], coef[0]), Prior(extra[0], extra[0])
            covariate = CovariateModel(variable, tuple(terms.fixed), coef_prior, extra_prior, None)
            parameters = {covariate.coef_site: coef, covariate.extra_site: extra}
            links.append(Link(covariate, terms, parameters))
        columns = columns + predictor_columns(variable)
    return links


class _Predictors(NamedTuple):
    """A link's predictors at each particle."""

    link: Link
    of_mean: Floats
    of_spread: Floats | None
    lacking: Bools
    values: Values

    def eta(self, parameters: Parameters) -> Floats:
        covariate = self.link.covariate
        eta = parameters[covariate.coef_site] @ self.of_mean + (covariate.delta or 0) * self.lacking
        return covariate.with_effects(eta, parameters, self.values, None, np)

    def conditional(self, parameters: Parameters) -> Conditional:
        covariate, spread = self.link.covariate, None
        if self.of_spread is not None:
            spread = parameters[covariate.spread_site] @ self.of_spread
        return covariate.conditional(parameters, self.eta(parameters), spread, np)


class _Evaluated(NamedTuple):
    """The same, with its response."""

    predictors: _Predictors
    y: Floats
    interval: Interval | None
    read: Measured | None = None  # the readings of new rows, if they have any

    def log_prob(self, parameters: Parameters) -> Floats:
        covariate = self.predictors.link.covariate
        if covariate.variable.levels:
            eta, extra = self.predictors.eta(parameters), covariate.extra(parameters)
            return covariate.variable.family.log_prob(eta, extra, self.y, np)
        own = self.predictors.conditional(parameters).log_prob(self.y, self.interval, np)
        readings = covariate.readings
        if readings is None or self.read is None:
            return own
        draws = (take(parameters, i) for i in range(count_draws(parameters)))
        return own + np.array([readings.log_prob(draw, self.y, self.read, np) for draw in draws])


@dataclass(frozen=True, eq=False)
class Particles:
    """Particles in row order. ``row`` indexes the values that they were made from."""

    row: Ints
    values: Values
    base: Floats  # the part of each log weight that no draw changes
    links: list[_Evaluated]

    @functools.cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.row, prepend=-1))

    def log_weights(self, draws: slice) -> Floats:
        """(draws or 1, particles), up to a constant per row."""
        total = self.base[None]
        for own in self.links:
            total = total + own.log_prob(take(own.predictors.link.parameters, draws))
        return total

    def weights(self, draws: slice) -> Floats:
        """The same as shares of each row."""
        log_weights = self.log_weights(draws)
        return np.exp(log_weights - self.log_sum(log_weights)[:, self.row - self.row[0]])

    def log_sum(self, terms: Floats) -> Floats:
        """The log of each row's sum of exp(terms), over the last axis."""
        top = np.maximum.reduceat(terms, self.starts, axis=-1)
        rest = np.exp(terms - top[..., self.row - self.row[0]])
        return top + np.log(np.add.reduceat(rest, self.starts, axis=-1))


class _Rule(NamedTuple):
    """A quadrature rule for a standard normal vector."""

    nodes: Floats  # (nodes, dimensions)
    log_weights: Floats


@functools.cache
def _rule(dimensions: int) -> _Rule:
    if dimensions == 0:
        return _Rule(np.zeros((1, 0)), np.zeros(1))
    if dimensions > 2:
        from scipy.stats import qmc

        uniform = qmc.Sobol(dimensions, rng=0).random(512).clip(1e-9, 1 - 1e-9)
        return _Rule(special.ndtri(uniform), np.zeros(512))
    # The trapezoid rule converges geometrically for these integrands, also when they are narrow.
    axis = np.linspace(-4.8, 4.8, 25 if dimensions == 1 else 17)
    grid = np.array(list(itertools.product(axis, repeat=dimensions)))
    squares = (grid**2).sum(axis=1)
    return _Rule(grid[squares < 24], -squares[squares < 24] / 2)


def particle_chunks(
    links: Sequence[Link], values: Values, size: int = CHUNK
) -> Iterator[Particles]:
    """Particles for a few rows at a time. ``values`` must have all that the links use."""
    n = len(next(iter(values.values())))
    lacking = np.array([np.isnan(values[link.variable.name]) for link in links], bool).reshape(
        -1, n
    )
    n_levels = np.array([len(link.variable.levels) for link in links], int)
    discrete = n_levels > 0
    dimensions = lacking[~discrete].sum(axis=0)
    n_nodes = np.array([len(_rule(d).nodes) for d in range(dimensions.max() + 1)])[dimensions]
    counts = n_nodes * np.where(lacking[discrete], n_levels[discrete, None], 1.0).prod(axis=0)
    if counts.max() > MAX_PARTICLES:
        raise BayesmiError(
            f"Integrating over one row's gaps takes {counts.max():,.0f} points, past the limit of "
            f"{MAX_PARTICLES:,}. Use a model or rows with fewer gaps at once."
        )
    chunk = np.cumsum(counts) // size
    for rows in np.split(np.arange(n), np.flatnonzero(np.diff(chunk)) + 1):
        place, levels = combinations(1.0 * lacking[discrete][:, rows], n_levels[discrete].tolist())
        owner = rows[place]
        rules = [_rule(d) for d in dimensions[owner]]
        row = np.repeat(owner, n_nodes[owner])
        points = _scatter(rules, (lacking & ~discrete[:, None])[:, row])
        points[discrete] = np.repeat(levels, n_nodes[owner], axis=1)
        base = np.concatenate([rule.log_weights for rule in rules])
        yield _place(links, row, {name: x[row] for name, x in values.items()}, points, base)


def _scatter(rules: Sequence[_Rule], gaps: Bools) -> Floats:
    """(links, particles): each particle's node, spread over the continuous gaps that it has."""
    points = np.zeros(gaps.T.shape)
    points[gaps.T] = np.concatenate([rule.nodes.ravel() for rule in rules])
    return points.T


def _measured(covariate: CovariateModel, values: Values) -> Measured | None:
    columns = () if covariate.readings is None else covariate.readings.columns
    keys = [reading_keys(column) for column in columns]
    if not keys or not all(scores in values for scores, _ in keys):
        return None
    return Measured(*(np.array([values[key] for key in own]) for own in zip(*keys, strict=True)))


def _place(
    links: Sequence[Link], row: Ints, values: dict[str, Floats], points: Floats, base: Floats
) -> Particles:
    """Fill the gaps link by link: with a level, or with the draw that a node stands for."""
    evaluated = []
    for link, point in zip(links, points, strict=True):
        covariate, name, variable = link.covariate, link.variable.name, link.variable
        lacking, of_spread = np.isnan(values[name]), None
        if covariate.spread is not None:
            of_spread = link.terms.evaluate(covariate.spread.predictors, values, np)
        of_mean = link.terms.evaluate(covariate.predictors, values, np)
        predictors = _Predictors(link, of_mean, of_spread, lacking, values)
        typical = {site: x.mean(axis=0) for site, x in link.parameters.items()}
        read = _measured(covariate, values)
        if not variable.levels:
            placing, within = predictors.conditional(typical), None
            if covariate.readings is not None and read is not None:
                placing = covariate.readings.update(typical, placing, read, np)
            if covariate.measurement.how == "brackets":
                within = covariate.gap_intervals(np.array([values[key] for key in ends(name)]))
            point = placing.draw(point, within, np)
        y = values[score(name)] = np.where(lacking, point, values[score(name)])
        values[name] = np.where(lacking, variable.from_model(point), values[name])
        interval = (
            covariate.intervals(y, rounded=~lacking)
            if covariate.measurement.has_intervals
            else None
        )
        evaluated.append(_Evaluated(predictors, y, interval, read))
        if not variable.levels:
            # The nodes follow the mean parameters, so each draw weights them by a ratio.
            base = base - np.where(lacking, placing.log_prob(y, interval, np), 0.0)
    return Particles(row, values, base, evaluated)
