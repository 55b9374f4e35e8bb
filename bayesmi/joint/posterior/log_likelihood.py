"""The pointwise log likelihood, for leave-one-out cross-validation."""

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import predictor_values
from bayesmi.errors import BayesmiError
from bayesmi.imputation.grouped_times import log_interval_factor
from bayesmi.joint.hazards.follow_up import follow_up
from bayesmi.joint.model import Model
from bayesmi.joint.posterior.draws import blocks, count_draws, take
from bayesmi.joint.posterior.particles import model_links, particle_chunks
from bayesmi.joint.posterior.predict import CellHazards, cell_hazards, with_groups
from bayesmi.joint.random_effects import MOST_DENSE_GROUPS
from bayesmi.joint.site_priors import Parameters
from bayesmi.machine import require_memory


def pointwise_log_likelihood(model: Model, cohort: Cohort, parameters: Parameters) -> Floats:
    """log ∫ p(events | x) p(x | observed covariates, censoring) dx, as (draws, patients).

    The covariate and censoring models only weight the gaps, so models that differ in them are
    still compared on the same thing: how well they predict the events.
    """
    if cohort.outcome.subject is not None or cohort.readings:
        raise BayesmiError(
            "The pointwise log likelihood cannot integrate over a gap that has readings, or other "
            "visits of its patient. Compare pooled fits instead."
        )
    if any(effect.latent for effect in model.effects):
        raise BayesmiError(
            f"The pointwise log likelihood needs each group's frailty at every draw, and these are "
            f"kept for up to {MOST_DENSE_GROUPS} groups. Compare pooled fits instead."
        )
    outcome, n_draws = cohort.outcome, count_draws(parameters)
    require_memory({"Fit with fewer draws.": 24.0 * n_draws * len(outcome.first)})
    result = np.empty((n_draws, len(outcome.first)))
    for particles in particle_chunks(model_links(model, parameters), predictor_values(cohort)):
        rows, owner = outcome.rows_of(particles.row)
        values = {name: x[rows] for name, x in with_groups(cohort, cohort.values).items()}
        values |= {name: particles.values[name][owner] for name in cohort.gaps}
        likelihoods = [
            _Likelihood(cohort, cell_hazards(model, cohort, part, values), rows, owner)
            for part in model.outcomes
        ]
        for draws in blocks(n_draws, len(rows) * model.intervals):
            events, *censoring = (own(take(parameters, draws)) for own in likelihoods)
            weights = particles.log_weights(draws) + sum(censoring)
            found = particles.log_sum(weights + events) - particles.log_sum(weights)
            result[draws, particles.row[particles.starts]] = found
    return result


class _Likelihood:
    """``Hazards.log_likelihood`` for many draws at once, summed over each owner's rows."""

    def __init__(self, cohort: Cohort, hazards: list[CellHazards], rows: Ints, owner: Ints) -> None:
        self.hazards, self.starts = hazards, np.flatnonzero(np.diff(owner, prepend=-1))
        self.follow_ups = [
            follow_up(own.hazard.timing, own.hazard.baseline, cohort, rows, by_cell=True)
            for own in hazards
        ]
        self.ended = np.flatnonzero(hazards[0].hazard.timing.ticks(cohort)[rows])

    def __call__(self, parameters: Parameters) -> Floats:
        ended, log_hazards = self.ended, []
        by_row = np.zeros((count_draws(parameters), len(self.follow_ups[0].event)))
        for own, followed in zip(self.hazards, self.follow_ups, strict=True):
            rates, relative = own.factors(parameters)
            assert followed.time_in_cells is not None
            if own.hazard.strata or own.hazard.varying:
                each = rates[:, own.stratum] if own.hazard.strata else rates
                by_row -= np.einsum("drc,drc,cr->dr", each, relative, followed.time_in_cells)
            else:
                by_row -= (rates[:, 0] @ followed.time_in_cells) * relative[..., 0]
            stratum, cell = divmod(followed.exit.cell[ended], rates.shape[-1])
            at_exit = (
                rates[:, stratum, cell] * relative[:, ended, cell if own.hazard.varying else 0]
            )
            log_hazards.append(np.log(np.maximum(at_exit, 1e-300)))
            by_row[:, ended] += followed.event[ended] * log_hazards[-1]
        intervals = [own.interval[ended] for own in self.follow_ups if own.interval is not None]
        if intervals:
            events = [own.event[ended] for own in self.follow_ups]
            by_row[:, ended] += log_interval_factor(log_hazards, events, intervals, np)
        return np.add.reduceat(by_row, self.starts, axis=1)
