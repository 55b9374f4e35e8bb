"""The pointwise log likelihood, for leave-one-out cross-validation."""

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import predictor_values
from bayesmi.errors import BayesmiError
from bayesmi.joint.hazards.stack import HazardStack, stacked_follow_up
from bayesmi.joint.model import Model
from bayesmi.joint.posterior.draws import blocks, count_draws, take
from bayesmi.joint.posterior.links import model_links
from bayesmi.joint.posterior.particles import particle_chunks
from bayesmi.joint.posterior.predict import with_groups
from bayesmi.joint.random_effects import MOST_DENSE_GROUPS
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.terms import Matrix
from bayesmi.machine import require_memory


@np.errstate(over="ignore", divide="ignore", invalid="ignore")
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
    hazards = HazardStack.build(model.outcomes, len(model.design.columns), cohort)
    for particles in particle_chunks(model_links(model, parameters), predictor_values(cohort)):
        rows, owner = outcome.rows_of(particles.row)
        values = {name: x[rows] for name, x in with_groups(cohort, cohort.values).items()}
        values |= {name: particles.values[name][owner] for name in cohort.gaps}
        followed = stacked_follow_up(model.outcomes, cohort, rows)
        x = Matrix.whole(model.design.evaluate(range(len(model.design.columns)), values, np))
        for draws in blocks(n_draws, len(rows)):
            each = (take(parameters, i) for i in range(n_draws)[draws])
            by_row = np.stack(
                [hazards.log_likelihood(own, x, values, followed, np) for own in each], 1
            )
            events, *censoring = np.add.reduceat(
                by_row, np.flatnonzero(np.diff(owner, prepend=-1)), axis=-1
            )
            weights = particles.log_weights(draws) + sum(censoring)
            found = particles.log_sum(weights + events) - particles.log_sum(weights)
            result[draws, particles.row[particles.starts]] = found
    return result
