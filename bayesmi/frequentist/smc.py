"""Substantive-model-compatible FCS (Bartlett et al., 2015; Keogh and Morris, 2018).

A gap is drawn in proportion to p(outcome | covariates) · p(x | other covariates). A discrete one
is drawn directly. For a continuous one, the current value competes with fresh draws from
p(x | other covariates), each weighted by the outcome's likelihood. That leaves the same
distribution invariant as rejection sampling does, but it needs no bound on the likelihood and
cannot run out of tries.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints, Values
from bayesmi.columns.families import Discrete, draw_category
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.errors import check_count
from bayesmi.formula.model_matrix import Design
from bayesmi.frequentist.chained import Filling, Imputed, Streams, run_chains
from bayesmi.frequentist.gamma_frailty import draw_log_frailties
from bayesmi.imputation.delayed_entry import with_entry_terms
from bayesmi.imputation.grouped_times import read_grouped_times
from bayesmi.imputation.regression import fit_regression
from bayesmi.likelihood.partial_likelihood import Maximum, PartialLikelihood, maximise
from bayesmi.likelihood.risk_sets import RiskSets, RiskWeights, risk_sets
from bayesmi.survival.probabilities import exit_rate

ITERATIONS = 10
FRAILTY_SWEEPS = 4  # in each cycle, since frailties and the baseline hold each other back


def smc(
    cohort: Cohort,
    streams: Streams,
    *,
    censoring: str = "independent",
    iterations: int = ITERATIONS,
    proposals: int = 12,
    grouped_times: bool | str = "auto",
) -> Imputed:
    check_count("proposals", proposals)
    cohort, outcome = with_entry_terms(cohort), cohort.outcome
    models = outcome_models(cohort, censoring, read_grouped_times(grouped_times, cohort))
    incomplete = [v for v in cohort.incomplete if len(cohort.gaps[v.name])]
    trials = {}
    for variable in incomplete:
        # Every level is tried, or else the current value and the proposals.
        tries = len(variable.levels) if variable.levels else 1 + proposals
        trials[variable.name] = outcome.rows_of(np.tile(cohort.gaps[variable.name], tries))
    starts: dict[str, Floats] = {}

    def update(state: Filling, variable: Variable) -> None:
        name, family, gaps = variable.name, variable.family, cohort.gaps[variable.name]
        x = state.predictors(variable)
        found = fit_regression(family, x, variable.to_model(state.whole[name]), starts.get(name))
        starts[name] = found.mode
        coef, extra = found.split(found.draw(state.rng))
        eta = coef @ x[:, gaps]
        if isinstance(family, Discrete):
            tried = np.repeat(variable.points, len(gaps))
            log_weights = family.log_probs(eta, extra).ravel()
        else:
            fresh = variable.from_model(family.draw(np.tile(eta, proposals), extra, state.rng))
            tried = np.concatenate([state.fills[name], fresh])
            log_weights = np.zeros(len(tried))
        rows, owner = trials[name]
        values = {key: x[rows] for key, x in cohort.completed(state.fills).items()}
        values[name] = tried[owner]
        with np.errstate(over="ignore", invalid="ignore"):
            by_row = sum(model.log_likelihood(name, rows, values) for model in models)
            log_weights += np.bincount(owner, by_row)
        by_gap = np.nan_to_num(log_weights, nan=-1e300).reshape(-1, len(gaps))
        chosen = draw_category(by_gap, state.rng)
        state.set(variable, tried.reshape(by_gap.shape)[chosen, np.arange(len(gaps))])

    def cycle(state: Filling, _: int) -> None:
        values = cohort.completed(state.fills)
        for model in models:
            model.redraw(values, state.rng)
        for variable in incomplete:
            update(state, variable)

    return run_chains(cohort, streams, iterations, cycle)


class _Terms(NamedTuple):
    """One hazard's part in the likelihood of each row."""

    log_likelihood: Floats  # η at an event, less the cumulative hazard
    in_interval: Floats  # for grouped times, the hazard over the interval of the row's event


class Cause:
    """One cause's Cox model, with coefficients drawn and Breslow's hazard at that draw.

    With grouped times, the rows that are ``cut_short`` leave before their last recorded time. Those
    that are also ``partial`` return as further rows, at risk for a share of its interval alone.
    """

    def __init__(
        self, cohort: Cohort, design: Design, event: Bools, cut_short: Bools, partial: Bools
    ) -> None:
        self.design, self.event = design, event
        whole = risk_sets(cohort, design, event)
        last = np.maximum(whole.leave - 1, 0)
        ends_in_slot = (whole.leave > whole.enter) & (whole.time[last] == cohort.outcome.exit)
        self._partial, self._last = np.flatnonzero(partial & ends_in_slot), last
        self._exact = whole
        if cut_short.any():
            self._exact = replace(
                whole,
                enter=np.r_[whole.enter, last[self._partial]],
                leave=np.r_[whole.leave - (cut_short & ends_in_slot), last[self._partial] + 1],
                events=len(event) + np.searchsorted(self._partial, whole.events),
            )
        self._ends = event | (partial & ends_in_slot)
        # The fit is about to be perturbed by a whole standard error, so it can be less exact.
        # Interpolation errors change sign within a segment, and all but cancel in its sums.
        self.risk = replace(self._exact, nodes=4, tolerance=0.1)
        self._precision = np.sqrt(event.sum()) / 10
        self._start: Floats | None = None
        self._subsets: dict[str, RiskSets] = {}
        self._groups = cohort.groups
        self._frailty: Floats = np.zeros(len(event))  # each row's, as a logarithm

    def redraw(self, values: Values, share: Floats, rng: np.random.Generator) -> None:
        """``share`` is how far into its interval each partial row's event came."""
        self._refit(values, share, rng)
        if self._groups is None:
            return
        index, rows = self._groups.index, np.arange(len(self.event))
        for _ in range(FRAILTY_SWEEPS):
            accrued, eta = self._accrued("", rows, values)
            accrued[self._partial] += (share * self.hazard[self._last] * np.exp(eta))[self._partial]
            by_row = np.column_stack([self.event, accrued * np.exp(-self._frailty)])
            events, expected = self._groups.sums(by_row).T
            self._frailty = draw_log_frailties(events, expected, rng)[index]
            self._refit(values, share, rng)

    def _refit(self, values: Values, share: Floats, rng: np.random.Generator) -> None:
        matrix = self.design.matrix(values)
        self.centre = matrix.mean(axis=0)
        matrix -= self.centre
        risk, exact = self.risk, self._exact
        if len(self._partial):
            exposure = np.r_[np.ones(len(matrix)), share[self._partial]]
            risk, exact = replace(risk, weight=exposure), replace(exact, weight=exposure)
            matrix = np.vstack([matrix, matrix[self._partial]])
        if self._groups is not None:
            offset = np.r_[self._frailty, self._frailty[self._partial]]
            risk, exact = replace(risk, offset=offset), replace(exact, offset=offset)
        found = maximise(risk, matrix, "breslow", self._start, self._precision)
        if found.unbounded and risk.n_nodes not in (1, exact.n_nodes):
            # A coarse fit that stalls on its interpolation error looks like one that diverges.
            found = maximise(exact, matrix, "breslow")
        self._start = None if found.unbounded else found.coef
        self.coef = _draw(found, rng)
        at = PartialLikelihood(found.likelihood.risk, matrix, self.coef, "breslow")
        while finer := at.risk.refined(at.weights):
            at = PartialLikelihood(finer, matrix, self.coef, "breslow")
        if at.risk is not risk:
            self.risk, self._subsets = replace(at.risk, weight=None, offset=None), {}
        self.hazard = at.hazard

    def _accrued(self, name: str, rows: Ints, values: Values) -> tuple[Floats, Floats]:
        """Each row's cumulative hazard; and η at its end, if that is an event or an interval."""
        if name not in self._subsets:
            self._subsets[name] = self.risk.take(rows)
        risk, matrix = self._subsets[name], self.design.matrix(values) - self.centre
        frailty = None if self._groups is None else self._frailty[rows]
        accrued = RiskWeights(risk, matrix, self.coef, frailty).over_time(self.hazard[:, None])[
            :, 0
        ]
        ending, eta = np.flatnonzero(self._ends[rows]), np.zeros(len(rows))
        effects = self.design.effects(self.coef, risk.functions)[self._last[rows[ending]]]
        eta[ending] = np.einsum("ec,ec->e", matrix[ending], effects) + self._frailty[rows[ending]]
        return accrued, eta

    def terms(self, name: str, rows: Ints, values: Values) -> _Terms:
        """Of trial versions of the given rows. ``name`` identifies that list of rows."""
        accrued, eta = self._accrued(name, rows, values)
        in_interval = np.zeros(len(rows))
        if len(self._partial):
            in_interval = np.where(self._ends[rows], self.hazard[self._last[rows]] * np.exp(eta), 0)
        return _Terms(np.where(self.event[rows], eta, 0.0) - accrued, in_interval)


class Competing:
    """Hazards that share their intervals: those of all causes, or that of censoring alone.

    With grouped times the likelihood is Prentice and Gloeckler's, as in the joint model. Each
    event's place within its interval is drawn afresh in every cycle, which makes it a Cox model's.
    """

    def __init__(self, causes: list[Cause], grouped: bool) -> None:
        self.causes, self.grouped, self._fitted = causes, grouped, False

    def redraw(self, values: Values, rng: np.random.Generator) -> None:
        share: Floats = np.ones(len(self.causes[0].event))
        if self.grouped:
            share = self._draw_shares(values, rng)
        for cause in self.causes:
            cause.redraw(values, share, rng)
        self._fitted = True

    def _draw_shares(self, values: Values, rng: np.random.Generator) -> Floats:
        """Exponential times, given that they fall within (0, 1]."""
        n = len(self.causes[0].event)
        uniform = 1 - rng.random(n)
        if not self._fitted:
            return uniform
        total = sum(cause.terms("", np.arange(n), values).in_interval for cause in self.causes)
        total = np.clip(total, 1e-12, 30)
        return -np.log1p(uniform * np.expm1(-total)) / total

    def log_likelihood(self, name: str, rows: Ints, values: Values) -> Floats:
        terms = [cause.terms(name, rows, values) for cause in self.causes]
        result = np.sum([own.log_likelihood for own in terms], axis=0)
        if self.grouped:
            result += np.log(exit_rate(np.sum([own.in_interval for own in terms], axis=0)))
        return result


def outcome_models(cohort: Cohort, censoring: str, grouped: bool) -> list[Competing]:
    outcome = cohort.outcome
    ended = (outcome.event > 0) & grouped
    designs = enumerate(cohort.imputation_designs, 1)
    causes = [Cause(cohort, design, outcome.event == k, ended, ended) for k, design in designs]
    models = [Competing(causes, grouped)]
    if censoring == "model" and outcome.dropout.any():
        # Censoring comes after the events of its interval, and not at all in the last.
        cut_short = ended | ((outcome.exit == outcome.exit.max()) & grouped)
        dropout = outcome.dropout & grouped
        cause = Cause(cohort, cohort.union_design, outcome.dropout, cut_short | dropout, dropout)
        models.append(Competing([cause], grouped))
    return models


def _draw(found: Maximum, rng: np.random.Generator) -> Floats:
    """Coefficients from the fit's normal approximation.

    One on its way to infinity has none, so it is held, and the others are drawn given it.
    """
    free = ~np.isin(found.likelihood.risk.design.names, found.unbounded)
    if found.unbounded:
        information = found.likelihood.score_and_information.information
        covariance = np.linalg.inv(information[np.ix_(free, free)])
    else:
        covariance = found.covariance
    coef = found.coef.copy()
    coef[free] += np.linalg.cholesky(covariance) @ rng.standard_normal(free.sum())
    return coef
