"""Substantive-model-compatible FCS (Bartlett et al., 2015; Keogh and Morris, 2018).

A gap is drawn in proportion to p(outcome | covariates) · p(x | other covariates). A discrete one
is drawn directly. For a continuous one, the current value competes with fresh draws from
p(x | other covariates), each weighted by the outcome's likelihood. That leaves the same
distribution invariant as rejection sampling does, but it needs no bound on the likelihood and
cannot run out of tries.
"""

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.columns.families import Discrete, draw_category
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.errors import check_choice, check_count
from bayesmi.frequentist.chained import Imputed, State, Streams, run_chains
from bayesmi.frequentist.smc_hazards import outcome_models
from bayesmi.imputation.delayed_entry import with_survivor_terms
from bayesmi.imputation.grouped_times import read_grouped_times
from bayesmi.imputation.regression import fit_regression

ITERATIONS = 10


def smc(
    cohort: Cohort,
    streams: Streams,
    *,
    censoring: str = "independent",
    iterations: int = ITERATIONS,
    proposals: int = 12,
    grouped_times: bool | str = "auto",
) -> Imputed:
    check_choice("value of censoring", censoring, ["model", "independent"])
    check_count("proposals", proposals)
    cohort, outcome = with_survivor_terms(cohort), cohort.outcome
    models = outcome_models(cohort, censoring, read_grouped_times(grouped_times, cohort))
    incomplete = [v for v in cohort.incomplete if len(cohort.gaps[v.name])]
    trials = {}
    for variable in incomplete:
        # Every level is tried, or else the current value and the proposals.
        tries = len(variable.levels) if variable.levels else 1 + proposals
        trials[variable.name] = outcome.rows_of(np.tile(cohort.gaps[variable.name], tries))
    starts: dict[str, Floats] = {}

    def update(state: State, variable: Variable) -> None:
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

    def cycle(state: State, _: int) -> None:
        values = cohort.completed(state.fills)
        for model in models:
            model.redraw(values, state.rng)
        for variable in incomplete:
            update(state, variable)

    return run_chains(cohort, streams, iterations, cycle)
