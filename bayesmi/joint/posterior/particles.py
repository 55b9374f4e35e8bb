"""Integration over a row's missing covariates, given its observed ones.

Each incomplete row becomes a set of *particles*: every combination of its discrete gaps, times
quadrature nodes for its continuous ones. A row with many gaps has a fixed number of evenly spread
points instead. They are placed once, at the posterior mean, and each draw only reweights them.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Bools, Floats, Ints, Values
from bayesmi.columns.families import Discrete
from bayesmi.data.predictors import (
    ends,
    score,
)
from bayesmi.data.readings import reading_keys
from bayesmi.joint.completions import combinations
from bayesmi.joint.covariates.continuous import Conditional, Interval
from bayesmi.joint.covariates.readings import Measured
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.posterior.draws import count_draws, take
from bayesmi.joint.posterior.links import Link
from bayesmi.joint.site_priors import Parameters

# A row is sampled if it has over two continuous gaps, or would need over twice this many particles.
N_SAMPLED = 1024
# Of those, it keeps enough to be worth this many under the weights that a draw gives them.
N_EFFECTIVE = 40
N_PROBED = 8  # the draws from which that is judged
CHUNK = 4_000


class _Predictors(NamedTuple):
    """A link's predictors at each particle."""

    link: Link
    of_mean: Floats
    of_spread: Floats | None
    lacking: Bools
    values: Values

    def eta(self, parameters: Parameters) -> Floats:
        covariate = self.link.covariate
        eta = parameters[covariate.coef_site] @ self.of_mean
        if covariate.delta is not None:
            eta = eta + covariate.delta * self.lacking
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
    are_sampled: bool

    @functools.cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.row, prepend=-1))

    @functools.cached_property
    def _owner(self) -> Ints:
        return np.cumsum(np.diff(self.row, prepend=-1) > 0) - 1

    def log_weights(self, draws: slice) -> Floats:
        """(draws or 1, particles), up to a constant per row."""
        total = self.base[None]
        for own in self.links:
            total = total + own.log_prob(take(own.predictors.link.parameters, draws))
        return total

    def typical_log_weights(self) -> Floats:
        """The same at the posterior mean."""
        each = (own.log_prob(take(own.predictors.link.typical, None))[0] for own in self.links)
        return sum(each, self.base)

    def weights(self, draws: slice) -> Floats:
        """The same as shares of each row."""
        log_weights = self.log_weights(draws)
        return np.exp(log_weights - self.log_sum(log_weights)[:, self._owner])

    def log_sum(self, terms: Floats) -> Floats:
        """The log of each row's sum of exp(terms), over the last axis."""
        top = np.maximum.reduceat(terms, self.starts, axis=-1)
        rest = np.exp(terms - top[..., self._owner])
        return top + np.log(np.add.reduceat(rest, self.starts, axis=-1))


class _Rule(NamedTuple):
    """A quadrature rule for a standard normal vector."""

    nodes: Floats  # (nodes, dimensions)
    log_weights: Floats


@functools.cache
def _rule(dimensions: int) -> _Rule:
    if dimensions == 0:
        return _Rule(np.zeros((1, 0)), np.zeros(1))
    # The trapezoid rule converges geometrically for these integrands, also when they are narrow.
    axis = np.linspace(-4.8, 4.8, 25 if dimensions == 1 else 17)
    grid = np.array(list(itertools.product(axis, repeat=dimensions)))
    squares = (grid**2).sum(axis=1)
    return _Rule(grid[squares < 24], -squares[squares < 24] / 2)


@functools.cache
def _spread_points(dimensions: int, count: int) -> Floats:
    """Richtmyer's sequence, the multiples of the roots of primes, with its mirror image."""
    primes = (k for k in itertools.count(2) if all(k % j for j in range(2, math.isqrt(k) + 1)))
    roots = np.sqrt(list(itertools.islice(primes, dimensions)))
    half = special.ndtri(np.outer(np.arange(1, count // 2 + 1), roots) % 1)
    return np.vstack([half, -half])


class _Seeds(NamedTuple):
    """Particles before they are placed."""

    row: Ints
    points: Floats  # (links, particles): a standard normal node, or a listed level
    base: Floats
    are_sampled: bool  # if so, the points of discrete gaps are normal too


def particle_chunks(
    links: Sequence[Link],
    values: Values,
    size: int = CHUNK,
    risk: Callable[[Values], Floats] | None = None,
    points: int = N_SAMPLED,
) -> Iterator[Particles]:
    """Particles for a few rows at a time. ``values`` must have all that the links use.

    Given the ``risk`` of any values, a sampled row keeps only a few points, spread evenly over it.
    """
    n = len(next(iter(values.values())))
    lacking = np.reshape([np.isnan(values[link.variable.name]) for link in links], (-1, n)) > 0
    n_levels = np.array([len(link.variable.levels) for link in links], int)
    dimensions = lacking[n_levels == 0].sum(axis=0)
    counts = np.array([len(_rule(d).nodes) for d in range(3)])[dimensions.clip(max=2)]
    counts = counts * np.where(lacking, n_levels.clip(1)[:, None], 1.0).prod(axis=0)
    is_sampled = (dimensions > 2) | (counts > 2 * points)
    counts[is_sampled] = points if risk is None else points // 4
    for sampled in (False, True):
        own = np.flatnonzero(is_sampled == sampled)
        starts = np.flatnonzero(np.diff(np.cumsum(counts[own]) // size, prepend=-1))
        for rows in np.split(own, starts)[1:]:
            seeds = _sampled(rows, lacking, points) if sampled else _listed(rows, lacking, n_levels)
            if sampled and risk is not None:
                seeds = _thinned(seeds, _place(links, values, seeds), risk)
            yield _place(links, values, seeds)


def _listed(rows: Ints, lacking: Bools, n_levels: Ints) -> _Seeds:
    discrete = n_levels > 0
    place, levels = combinations(1.0 * lacking[discrete][:, rows], n_levels[discrete].tolist())
    rules = [_rule(d) for d in lacking[~discrete][:, rows[place]].sum(axis=0)]
    n_nodes = [len(rule.nodes) for rule in rules]
    row = np.repeat(rows[place], n_nodes)
    points = _scatter([rule.nodes for rule in rules], (lacking & ~discrete[:, None])[:, row])
    points[discrete] = np.repeat(levels, n_nodes, axis=1)
    return _Seeds(row, points, np.concatenate([rule.log_weights for rule in rules]), False)


def _sampled(rows: Ints, lacking: Bools, count: int) -> _Seeds:
    row = np.repeat(rows, count)
    nodes = [_spread_points(dimensions, count) for dimensions in lacking[:, rows].sum(axis=0)]
    return _Seeds(row, _scatter(nodes, lacking[:, row]), np.zeros(len(row)), True)


def _thinned(seeds: _Seeds, placed: Particles, risk: Callable[[Values], Floats]) -> _Seeds:
    """Each row's points at even quantiles of the risk, weighted to keep the mean of every gap."""
    log_weights = placed.typical_log_weights()
    scores = np.array([own.y for own in placed.links]).T
    step = math.ceil(count_draws(placed.links[0].predictors.link.parameters) / N_PROBED)
    log_ratios = placed.log_weights(slice(None, None, step)) - log_weights
    kept, tilts = [], []
    for own in np.lexsort([risk(placed.values), seeds.row]).reshape(len(placed.starts), -1):
        shares, ratios = special.softmax(log_weights[own]), log_ratios[:, own]
        variance = np.mean((ratios - (ratios @ shares)[:, None]) ** 2 @ shares)
        count = int(N_EFFECTIVE * np.exp(min(variance, 10)))
        if count > len(own) / 2:
            kept.append(own)
            tilts.append(log_weights[own])
        else:
            kept.append(own[np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)])
            tilts.append(_tilt(scores[kept[-1]] - shares @ scores[own]))
    index = np.concatenate(kept)
    base = np.concatenate(tilts) - log_weights[index]
    return _Seeds(seeds.row[index], seeds.points[:, index], base, True)


def _tilt(x: Floats) -> Floats:
    """Log weights that all but bring the mean of x (points, scores) to 0, from one Newton step.

    The ridge spares a score that hardly varies, such as a rare level, from large weights.
    """
    centred = x - x.mean(axis=0)
    covariance = centred.T @ centred / len(x) + 0.01 * np.eye(x.shape[1])
    return -centred @ np.linalg.solve(covariance, x.mean(axis=0)).astype(float)


def _scatter(nodes: Sequence[Floats], gaps: Bools) -> Floats:
    """(links, particles): each particle's node, spread over the gaps that it is for."""
    points = np.zeros(gaps.T.shape)
    points[gaps.T] = np.concatenate([own.ravel() for own in nodes])
    return points.T


def _measured(covariate: CovariateModel, values: Values) -> Measured | None:
    columns = () if covariate.readings is None else covariate.readings.columns
    keys = [reading_keys(column) for column in columns]
    if not keys or not all(scores in values for scores, _ in keys):
        return None
    return Measured(*(np.array([values[key] for key in own]) for own in zip(*keys, strict=True)))


def _place(links: Sequence[Link], by_row: Values, seeds: _Seeds) -> Particles:
    """Fill the gaps link by link: with a level, or with the draw that a node stands for."""
    values, base = {name: x[seeds.row] for name, x in by_row.items()}, seeds.base
    evaluated: list[_Evaluated] = []
    filled: set[str] = set()
    for link, point in zip(links, seeds.points, strict=True):
        covariate, name, variable = link.covariate, link.variable.name, link.variable
        lacking = np.isnan(values[name])
        of_spread = () if covariate.spread is None else covariate.spread.predictors
        if not (lacking.any() or filled & link.terms.variables(covariate.predictors + of_spread)):
            continue  # Its density is the same for all of a row's particles.
        predictors = _Predictors(
            link,
            link.terms.evaluate(covariate.predictors, values, np),
            link.terms.evaluate(of_spread, values, np) if of_spread else None,
            lacking,
            values,
        )
        read, seen = _measured(covariate, values), values[score(name)]
        if variable.levels:
            point, log_density = _level(predictors, point) if seeds.are_sampled else (point, 0.0)
            y, interval = np.where(lacking, point, seen), None
        else:
            placing, within = predictors.conditional(link.typical), None
            if covariate.readings is not None and read is not None:
                placing = covariate.readings.update(link.typical, placing, read, np)
            if covariate.measurement.how == "brackets":
                within = covariate.gap_intervals(np.array([values[key] for key in ends(name)]))
            point = placing.draw(point, within, np)
            y, interval = np.where(lacking, point, seen), None
            if covariate.measurement.has_intervals:
                interval = covariate.intervals(y, rounded=~lacking)
            log_density = placing.log_prob(y, interval, np)
        # The points follow the mean parameters, so each draw weights them by a ratio.
        base = base - np.where(lacking, log_density, 0.0)
        values[score(name)] = y
        values[name] = np.where(lacking, variable.from_model(point), values[name])
        filled |= {name, score(name)}
        evaluated.append(_Evaluated(predictors, y, interval, read))
    return Particles(seeds.row, values, base, evaluated, seeds.are_sampled)


def _level(predictors: _Predictors, normal: Floats) -> tuple[Floats, Floats | float]:
    """The level at each normal value's quantile, and the log of its chance."""
    link = predictors.link
    family = link.variable.family
    assert isinstance(family, Discrete)
    logs = family.log_probs(predictors.eta(link.typical), link.covariate.extra(link.typical))
    level = (np.exp(logs[:-1]).cumsum(axis=0) < special.ndtr(normal)).sum(axis=0)
    return 1.0 * level, logs[level, np.arange(len(level))]
