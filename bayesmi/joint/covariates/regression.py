"""p(x_j | earlier incomplete covariates, complete ones): a regression for each covariate.

    η = coef · predictors + random effects + delta · [x_j is missing],    y ~ family(η, extra)

y is the covariate's *score*: its standardised value or logarithm, or the position of its level.
columns/families.py has the discrete densities, and continuous.py the continuous one.
"""

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints, Namespace, Values
from bayesmi.columns.families import FLEXIBLE
from bayesmi.columns.measurement import Measurement
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import predictor_columns
from bayesmi.joint.covariates.continuous import Conditional, Interval
from bayesmi.joint.covariates.readings import Readings
from bayesmi.joint.covariates.skewed_residual import Tails
from bayesmi.joint.covariates.support import Support, as_score
from bayesmi.joint.covariates.transformation import FAR, Transformation
from bayesmi.joint.pytrees import pytree, static
from bayesmi.joint.random_effects import RandomEffect
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.terms import Terms, pick


@pytree
class Spread:
    """The predictors of log σ, as places in the shared ``Terms``."""

    predictors: tuple[int, ...] = static()
    prior: Prior  # (1, predictors)


@pytree
class CovariateModel:
    """The model of one incomplete covariate. ``predictors`` are places in the shared ``Terms``."""

    variable: Variable
    predictors: tuple[int, ...] = static()
    coef_prior: Prior  # (the family's linear predictors, predictors)
    extra_prior: Prior
    delta: float | None
    # The rest is for a continuous covariate.
    spread: Spread | None = None
    transformation: Transformation | None = None
    support: Support | None = None
    exact: bool = static(default=False)  # whether its predictors determine it, so that σ is held
    tails: Tails | None = None  # in place of a transformation
    readings: Readings | None = None
    # These are for any covariate.
    effects: tuple[RandomEffect, ...] = ()
    measurement: Measurement = static(default=Measurement())

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def family(self) -> str:
        is_learnt = self.transformation is not None or self.tails is not None
        return FLEXIBLE if is_learnt else self.variable.family.name

    @property
    def coef_site(self) -> str:
        return f"{self.name}_coef"

    @property
    def extra_site(self) -> str:
        return f"{self.name}_{self.variable.family.extra_name}"

    @property
    def spread_site(self) -> str:
        return f"{self.name}_spread"

    @property
    def shape_site(self) -> str:
        return f"{self.name}_shape"

    @property
    def observed_site(self) -> str:
        return f"{self.name}_observed"

    @property
    def gaps_site(self) -> str:
        return f"{self.name}_gaps"

    @property
    def priors(self) -> dict[str, Prior]:
        priors = {self.coef_site: self.coef_prior}
        if self.variable.family.n_extra:
            priors[self.extra_site] = self.extra_prior
        if self.spread is not None:
            priors[self.spread_site] = self.spread.prior
        if self.transformation is not None:
            priors[self.shape_site] = self.transformation.prior
        if self.tails is not None:
            priors[self.shape_site] = self.tails.prior
        if self.readings is not None:
            priors |= self.readings.priors
        return priors

    def with_effects(
        self, eta: Floats, parameters: Parameters, values: Values, unit: Ints | None, xp: Namespace
    ) -> Floats:
        """η with the random effects added. ``unit`` picks each of its columns from ``values``."""
        for effect in self.effects:
            eta = eta + pick(effect.at(parameters, values, xp), unit)
        return eta

    def extra(self, parameters: Parameters) -> Floats:
        """The family's further parameters; an empty array if it has none."""
        if not self.variable.family.n_extra:
            return np.zeros((*parameters[self.coef_site].shape[:-2], 0))
        return parameters[self.extra_site]

    def conditional(
        self, parameters: Parameters, eta: Floats, spread: Floats | None, xp: Namespace
    ) -> Conditional:
        """A continuous covariate's distribution, given its linear predictors (..., 1, patients)."""
        log_sd, lines = self.extra(parameters), None
        if spread is not None:
            log_sd = log_sd + spread[..., 0, :]
        if self.transformation is not None:
            lines = self.transformation.lines(parameters[self.shape_site], xp)
        skew = None if self.tails is None else self.tails.skew(parameters[self.shape_site])
        limits = truncation = None
        if self.support is not None:
            limits = Interval(*self.support.score_limits[:, None])
            truncation = limits if self.support.truncates else None
        return Conditional(eta[..., 0, :], log_sd, lines, limits, skew, truncation)

    def intervals(self, y: Floats, rounded: Bools) -> Interval:
        """What each known score stands for."""
        if self.support is None:
            return Interval(y, y)
        return Interval(*self.support.intervals(y, self.variable, rounded))

    def gap_intervals(self, bracket: Floats) -> Interval:
        """The scores between which gaps lie, from a ``bracket`` (2, gaps) in the data's units."""
        lower, upper = as_score(bracket, self.variable)
        if self.support is None:
            return Interval(lower, upper)
        low, high = self.support.score_limits
        if self.support.truncates:
            return Interval(np.maximum(lower, low), np.minimum(upper, high))
        return Interval(np.where(lower <= low, -FAR, lower), np.where(upper >= high, FAR, upper))

    def nearest(self, x: Floats) -> Floats:
        """New values, moved into a range or onto levels that were taken from the fitted data."""
        if self.variable.scored:
            points = self.variable.points
            return points[np.abs(x[:, None] - points).argmin(axis=1)] + 0 * x
        return x if self.support is None else np.clip(x, *self.support.limits)

    def labels(self, terms: Terms) -> list[str]:
        """A name for each element of each site, in order."""
        name, family, responses = self.name, self.variable.family, [self.name]
        if family.width > 1:
            responses = [dummy.name for dummy in predictor_columns(self.variable)]
        labels = [f"{y} ~ {terms.columns[j].name}" for y in responses for j in self.predictors]
        labels += [f"{name}, log scale {j + 1}" for j in range(family.n_extra)]
        if self.spread is not None:
            labels += [f"{name}, log SD ~ {terms.columns[j].name}" for j in self.spread.predictors]
        if self.transformation is not None:
            labels += [f"{name}, shape {k + 1}" for k in range(len(self.transformation.shares))]
        if self.tails is not None:
            labels += [f"{name}, log weight of tails", f"{name}, skew"]
        return labels if self.readings is None else labels + self.readings.labels

    def start(self, cohort: Cohort) -> dict[str, Floats]:
        """Parameters that fit the observed values with no predictors."""
        start = {site: np.zeros_like(prior.mean) for site, prior in self.priors.items()}
        y = self.variable.to_model(cohort.seen(self.name))
        intercepts, extra = self.variable.family.start(y)
        if self.transformation is not None:
            t, _ = self.transformation.lines(start[self.shape_site], np).forward(y, np)
            intercepts = np.mean(t, keepdims=True)
        if self.tails is not None:
            start[self.shape_site] = self.tails.start
        start[self.coef_site][:, 0] = intercepts
        if len(extra):
            start[self.extra_site] = self.extra_prior.mean + extra
        if self.readings is not None:
            start |= {site: prior.mean for site, prior in self.readings.priors.items()}
        return start
