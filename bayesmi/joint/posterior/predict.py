"""Survival and incidence under posterior draws. Piecewise-constant hazards make them exact."""

import math
from collections.abc import Sequence

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.data.predictors import predictor_values
from bayesmi.errors import BayesmiError
from bayesmi.joint.hazards.proportional import HazardModel, Hazards
from bayesmi.joint.model import Model
from bayesmi.joint.posterior.draws import Posterior, blocks, count_draws, take
from bayesmi.joint.posterior.links import further_links, model_links
from bayesmi.joint.posterior.particles import Particles, particle_chunks
from bayesmi.joint.site_priors import Parameters
from bayesmi.machine import on_threads
from bayesmi.survival.predictions import Setting, with_setting
from bayesmi.survival.probabilities import state_probabilities

MOST_DRAWS = 1000


def limits(draws: Floats, level: float) -> Floats:
    """The mean and the equal-tailed interval over the first axis."""
    tails = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.concatenate([draws.mean(axis=0)[None], tails])


class CellHazards:
    """Hazard k of ``part`` in every cell of its grid, for fixed rows and many draws at once."""

    def __init__(self, model: Model, cohort: Cohort, part: Hazards, k: int, values: Values) -> None:
        self.part, self.k, self.hazard = part, k, part.hazards[k]
        self.stratum = cohort.stratum(self.hazard, values)
        self.groups = {GROUP: values.get(GROUP, np.full(len(self.stratum), -1.0))}
        self.clock = self.hazard.timing.clock(cohort)
        self.x = np.zeros((len(model.design.columns), len(self.stratum)))
        own = sorted(set(self.hazard.columns))
        with np.errstate(all="ignore"):
            self.x[own] = model.design.evaluate(own, values, np)

    def __call__(self, parameters: Parameters) -> Floats:
        """(draws, rows, cells)."""
        hazard, eta = self.hazard, self.constant_part(parameters)[..., None]
        if hazard.varying:
            beta = self.part.with_added(parameters, self.k, np)
            eta = eta + self.x[hazard.varying].T @ hazard.varying_effects(beta).mT
        return self._by_row(self._rates(parameters)) * np.exp(np.minimum(eta, 300))

    def constant_part(self, parameters: Parameters) -> Floats:
        """What no time changes of the log hazard ratio: (draws, rows)."""
        beta = self.part.with_added(parameters, self.k, np)
        eta = self.hazard.constant_effects(beta, len(self.x)) @ self.x
        if self.part.frailty is None:
            return eta
        return eta + self.part.frailty.at(parameters, self.groups, np)[:, self.k]

    def accrued(self, parameters: Parameters, grid: Floats) -> Floats:
        """The hazard up to each time since the one before: (draws, rows, times)."""
        return self(parameters)[..., self.hazard.baseline.cell(grid)] * self._by_row(
            self._lengths(grid)
        )

    def cumulative(self, parameters: Parameters, times: Floats) -> Floats:
        """The hazard up to each time, if no effect changes: (draws, rows, times)."""
        grid = time_grid([self.hazard], times)
        accrued = self._rates(parameters)[..., self.hazard.baseline.cell(grid)] * self._lengths(
            grid
        )
        baseline = accrued.cumsum(axis=-1)[..., np.searchsorted(grid, times)]
        ratio = np.exp(np.minimum(self.constant_part(parameters), 300))
        return self._by_row(baseline) * ratio[..., None]

    def _rates(self, parameters: Parameters) -> Floats:
        return self.hazard.baseline.rates(parameters[self.part.rate_site])

    def _lengths(self, grid: Floats) -> Floats:
        return np.diff(self.clock.table(grid), prepend=0.0)

    def _by_row(self, table: Floats) -> Floats:
        """From (..., strata, times)."""
        return table[..., self.stratum, :] if self.hazard.strata else table


def with_groups(cohort: Cohort, values: Values) -> Values:
    """The values of the cohort's own rows, each in its own group."""
    return values if cohort.groups is None else {**values, GROUP: 1.0 * cohort.groups.index}


def cell_hazards(model: Model, cohort: Cohort, part: Hazards, values: Values) -> list[CellHazards]:
    return [CellHazards(model, cohort, part, k, values) for k in range(len(part.hazards))]


def time_grid(hazards: Sequence[HazardModel], times: Floats) -> Floats:
    """The given times, and every earlier time at which a hazard changes."""
    grid = np.unique(np.concatenate([times, *(hazard.baseline.edges for hazard in hazards)]))
    return grid[grid <= times.max()]


def _is_proportional(hazards: Sequence[HazardModel]) -> bool:
    """Whether there is one cause with constant effects, so that no path need be followed."""
    return len(hazards) == 1 and not hazards[0].varying


def _states(causes: Sequence[CellHazards], parameters: Parameters, times: Floats) -> Floats:
    """(draws, rows, states, times)."""
    if _is_proportional([cause.hazard for cause in causes]):
        survival = np.exp(-causes[0].cumulative(parameters, times))
        return np.stack([survival, 1 - survival], axis=-2)
    grid = time_grid([cause.hazard for cause in causes], times)
    path = state_probabilities(np.stack([own.accrued(parameters, grid) for own in causes], axis=-2))
    return path[..., 1 + np.searchsorted(grid, times)]


def _width(model: Model, times: Floats) -> int:
    """The size of one row's path in one draw."""
    hazards = model.causes.hazards
    if _is_proportional(hazards):
        return 2 * len(times) + 8
    return len(hazards) * len(time_grid(hazards, times))


def each_row(posterior: Posterior, values: Values, times: Floats, level: float) -> Floats:
    """Limits (3, rows, states, times), with each row's gaps integrated out within each draw."""
    model, cohort = posterior.model, posterior.cohort
    thinning = math.ceil(count_draws(posterior.with_effects) / MOST_DRAWS)
    parameters = take(posterior.with_effects, slice(None, None, thinning))
    n_draws, links = count_draws(parameters), []
    if any(np.isnan(x).any() for x in values.values()):
        if cohort.outcome.subject is not None:
            raise BayesmiError(
                "newdata has gaps, but this fit's covariates change over time, and its models of "
                "them need a patient's other visits. Give complete rows."
            )
        links = further_links(cohort, values, n_draws, posterior.seed)
        links += model_links(model, parameters)
        # The hazards see a row's own values, but its covariate models only what they can give.
        nearest = {**values, **{c.name: c.nearest(values[c.name]) for c in model.covariates}}
        for variable in (link.variable for link in links):
            if not variable.allows(nearest[variable.name]):
                raise BayesmiError(
                    f"newdata has gaps, and values of {variable.name!r} that its "
                    f"{variable.family.name} model rules out."
                )
        values = {**predictor_values(cohort, nearest), **values}

    typical = {site: x.mean(axis=0, keepdims=True) for site, x in parameters.items()}

    def risk(values: Values) -> Floats:
        causes = cell_hazards(model, cohort, model.causes, values)
        return np.sum([cause(typical)[0].sum(axis=-1) for cause in causes], axis=0)

    n_rows = len(next(iter(values.values())))
    found = np.empty((3, n_rows, 1 + len(model.causes.hazards), len(times)))

    def predict(particles: Particles) -> None:
        causes, means = cell_hazards(model, cohort, model.causes, particles.values), []
        for draws in blocks(n_draws, _width(model, times) * len(particles.row)):
            states = _states(causes, take(parameters, draws), times)
            weighted = states * particles.weights(draws)[..., None, None]
            means.append(np.add.reduceat(weighted, particles.starts, axis=1))
        found[:, particles.row[particles.starts]] = limits(np.concatenate(means), level)

    chunks = particle_chunks(links, values, max(1, 5000 // len(times)), risk)
    for _ in on_threads(predict, chunks):
        pass
    return np.clip(found, 0, 1)


def averages(
    posterior: Posterior, count: int, settings: Sequence[Setting], times: Floats
) -> Floats:
    """The cohort's mean states at ``count`` draws: (draws, settings, states, times).

    Bayesian-bootstrap weights add the uncertainty of the covariate distribution.
    """
    model, cohort = posterior.model, posterior.cohort
    rng, outcome = np.random.default_rng([posterior.seed, 3]), cohort.outcome
    patient = outcome.patient[outcome.starting]
    person = patient if outcome.subject is None else outcome.subject[outcome.starting]
    means = np.zeros((count, len(settings), 1 + len(cohort.outcome.causes), len(times)))
    for i, (parameters, fills) in enumerate(posterior.completed(count)):
        completed = with_groups(cohort, cohort.completed(fills))
        starting = {name: x[outcome.starting] for name, x in completed.items()}
        weights = rng.dirichlet(np.ones(len(outcome.entering)))[person]
        if posterior.represented is not None:
            weights *= posterior.represented[patient]
        weights /= weights.sum()
        for j, setting in enumerate(settings):
            everyone = with_setting(starting, setting)
            for rows in blocks(len(weights), _width(model, times)):
                values = {name: x[rows] for name, x in everyone.items()}
                causes = cell_hazards(model, cohort, model.causes, values)
                (states,) = _states(causes, take(parameters, None), times)
                means[i, j] += np.tensordot(weights[rows], states, 1)
    return means
