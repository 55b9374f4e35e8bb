"""The joint likelihood by brute force: one patient, one combination and one cell at a time."""

import itertools
import math
import re

import numpy as np
from scipy import special, stats

from bayesmi.data.predictors import complete_predictors, predictor_columns
from bayesmi.joint.covariates.support import PILE_WIDTH


def level_chances(family, eta, extra):
    if family == "ordinal":
        cuts = np.r_[-np.inf, 0, np.cumsum(np.exp(extra)), np.inf]
        return np.diff(stats.logistic.cdf(cuts - eta[0]))
    return special.softmax(np.r_[0, eta])


def predictor(name, known, knots):
    """A covariate model's column, worked out from its name and the linear columns."""
    if name in known:
        return known[name]
    if ":" in name:
        return math.prod(predictor(part, known, knots) for part in name.split(":"))
    if name.endswith("^2"):
        return known[name[:-2]] ** 2
    term, inner, i = re.fullmatch(r"(spline\((.*)\))\[(\d)\]", name).groups()
    own, penult, last = knots[term][[int(i) - 1, -2, -1]]
    a, b, c = (np.maximum(known[inner] - knot, 0) ** 3 for knot in (own, penult, last))
    cubic = a - (b * (last - own) - c * (penult - own)) / (last - penult)
    return cubic / (last - knots[term][0]) ** 2


def predictors(model, places, known):
    terms = model.predictors
    return np.array(
        [predictor(terms.columns[j].name, known, terms.knots) - terms.centre[j] for j in places]
    )


def linear_columns(variable, x):
    names = [column.name for column in predictor_columns(variable)]
    rows = [x] if variable.scored else variable.predictors(np.atleast_1d(x))
    return {name: np.reshape(row, np.shape(x)) for name, row in zip(names, rows, strict=True)}


class Continuous:
    """A continuous covariate given its predictors. Arguments are in the data's units."""

    def __init__(self, model, covariate, parameters, known, lacking=False):
        c, self.variable, self.support = covariate, covariate.variable, covariate.support
        self.mean = parameters[c.coef_site][0] @ predictors(model, c.predictors, known)
        self.mean = self.mean + (c.delta or 0) * lacking
        self.sd = np.exp(parameters[c.extra_site][0])
        if c.spread is not None:
            columns = predictors(model, c.spread.predictors, known)
            self.sd = self.sd * np.exp(parameters[c.spread_site][0] @ columns)
        self.low, self.high = (-np.inf, np.inf) if c.support is None else c.support.limits
        self.truncates = c.support is not None and c.support.truncates

        knots, self.slopes = [], np.ones(1)
        if c.transformation is not None:
            knots, w = c.transformation.knots, parameters[c.shape_site]
            mean = np.average(w, weights=c.transformation.shares)
            self.slopes = np.exp(c.transformation.log_slopes + w - mean)
        self.grid = np.r_[-100.0, knots, 100.0]
        heights = np.r_[0, np.cumsum(self.slopes * np.diff(self.grid))]
        self.heights = heights - np.interp(0, self.grid, heights)

    def z(self, x, shift=0.0):
        with np.errstate(all="ignore"):
            y = np.nan_to_num(self.variable.to_model(np.float64(x)), nan=-np.inf) + shift
        t = np.where(np.abs(y) > 100, y, np.interp(y, self.grid, self.heights))
        return (np.clip(t, -1e6, 1e6) - self.mean) / self.sd

    def value(self, z):
        y = np.interp(self.mean + self.sd * z, self.heights, self.grid)
        return np.clip(self.variable.from_model(y), self.low, self.high)

    def ends(self, lower, upper):
        """In z. A limit that does not truncate holds all that lies beyond it."""
        if self.truncates:
            return self.z(max(lower, self.low)), self.z(min(upper, self.high))
        return (
            -np.inf if lower <= self.low else self.z(lower),
            np.inf if upper >= self.high else self.z(upper),
        )

    def log_chance(self, a, b):
        chance = stats.norm.sf(a) - stats.norm.sf(b) if a > 0 else np.ptp(stats.norm.cdf([a, b]))
        return np.log(chance) - self.log_total()

    def log_total(self):
        if not self.truncates:
            return 0.0
        return np.log(np.ptp(stats.norm.cdf(self.ends(-np.inf, np.inf))))

    def log_observed(self, x):
        """A chance if x is rounded or in a pile, and else the density of its score."""
        support = self.support
        if support is not None and not self.truncates:
            half = support.step / 2 if support.coarse else 0.0
            if half or x in support.limits:
                return self.log_chance(*self.ends(x - half, x + half))
            if x in support.piles:
                return self.log_chance(self.z(x, -PILE_WIDTH), self.z(x, PILE_WIDTH))
        slope = self.slopes[np.searchsorted(self.grid, self.variable.to_model(x)) - 1]
        return stats.norm.logpdf(self.z(x)) + np.log(slope / self.sd) - self.log_total()

    def gap(self, u, lower=-np.inf, upper=np.inf):
        """The value that u stands for, and the log chance of the gap's bracket."""
        a, b = self.ends(lower, upper)
        z = u if (a, b) == (-np.inf, np.inf) else stats.truncnorm.ppf(stats.norm.cdf(u), a, b)
        return self.value(z), self.log_chance(a, b)


def hazards_of(model, cohort, parameters):
    """Each hazard with its design, its coefficients and the log rates."""
    designs = [*cohort.imputation_designs, cohort.union_design]
    own = [(part, k) for part in model.outcomes for k in range(len(part.hazards))]
    return [
        (part.hazards[k], design, part.beta(parameters, k), parameters[part.rate_site])
        for (part, k), design in zip(own, designs, strict=False)
    ]


def centred(design, cohort, values):
    seen = design.matrix(cohort.values)
    if (never := np.isnan(seen).all(axis=0)).any():
        seen[:, never] = design.matrix(cohort.rough_values)[:, never]
    return design.matrix(values) - np.nanmean(seen, axis=0)


def outcome_term(cohort, hazard, design, beta, log_rate, rows, patient_values):
    baseline, event, total = hazard.baseline, hazard.timing.events(cohort), 0.0
    values = {name: x[rows] for name, x in cohort.values.items()}
    values |= {name: np.full(len(rows), x) for name, x in patient_values.items()}
    x = centred(design, cohort, values)
    for row, own, stratum in zip(rows, x, cohort.stratum(design, values), strict=True):
        start, stop = cohort.outcome.start[row], cohort.outcome.exit[row]
        for j, (low, high) in enumerate(itertools.pairwise(baseline.edges)):
            eta = beta @ (own[design.column_of] * baseline.functions[j, design.function_of])
            eta += log_rate[baseline.index[stratum, j]]
            total += eta * (event[row] and low < stop <= high)
            total -= np.exp(eta) * max(min(stop, high) - max(start, low), 0)
    return total


def completions(model, cohort, parameters, latents, outcome=True):
    """For each patient, {the values of the incomplete variables: log density}."""
    names, complete = complete_predictors(cohort)
    hazards = hazards_of(model, cohort, parameters) if outcome else []
    u = {
        c.name: dict(zip(cohort.gaps[c.name], latents[c.gaps_site], strict=True))
        for c in model.continuous
    }
    for i in range(len(cohort.outcome.first)):
        known = [cohort.baseline[c.name][i] for c in model.covariates]
        options = [
            c.variable.points if np.isnan(x) and c.variable.levels else [x]
            for c, x in zip(model.covariates, known, strict=True)
        ]
        found = {}
        for combination in itertools.product(*options):
            columns, values, total = dict(zip(names, complete[:, i], strict=True)), {}, 0.0
            for c, x, given in zip(model.covariates, combination, known, strict=True):
                variable, lacking = c.variable, np.isnan(given)
                if variable.levels:
                    eta = parameters[c.coef_site] @ predictors(model, c.predictors, columns)
                    eta += (c.delta or 0) * lacking
                    chances = level_chances(variable.family.name, eta, c.extra(parameters))
                    total += np.log(chances[variable.points == x][0])
                elif lacking:
                    own = Continuous(model, c, parameters, columns, lacking)
                    x, log_chance = own.gap(u[c.name][i], *cohort.bracket(c.name)[:, i])
                    total += log_chance
                else:
                    total += Continuous(model, c, parameters, columns).log_observed(x)
                values[c.name] = x
                columns |= linear_columns(variable, x)
            rows = np.flatnonzero(cohort.outcome.patient == i)
            total += sum(outcome_term(cohort, *hazard, rows, values) for hazard in hazards)
            found[tuple(values.values())] = total
        yield found
