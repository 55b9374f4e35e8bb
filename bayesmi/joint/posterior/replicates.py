"""Replicated outcomes in the forms that ArviZ's checks need."""

from collections.abc import Iterator

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import predictor_values
from bayesmi.joint.memory import require_memory
from bayesmi.joint.posterior.draws import Completed, Posterior, blocks, count_draws, take
from bayesmi.joint.posterior.log_likelihood import replicate
from bayesmi.joint.posterior.particles import model_links, particle_chunks

JITTER = 1e-8  # of the longest time


def event_times(posterior: Posterior, draws: list[Completed], rng: np.random.Generator) -> Floats:
    """(draws, patients): the time of the first event if nobody left before follow-up ended.

    ArviZ compares such times with the Kaplan–Meier curve, which is also free of censoring.
    """
    times = [replicate(posterior, draw, rng, dropout=False).exit for draw in draws]
    return untied(np.array(times), posterior.cohort, rng)


def untied(times: Floats, cohort: Cohort, rng: np.random.Generator) -> Floats:
    """Break ties at random. ArviZ's curves and PIT values take all times to be distinct."""
    return times + JITTER * cohort.outcome.exit.max() * rng.random(times.shape)


def every_draw(posterior: Posterior, rng: np.random.Generator) -> Iterator[Completed]:
    """Each draw, with gaps drawn given the patient's other covariates but not the outcome.

    The imputations have seen the outcome, so they could not stand for a patient who is left out.
    """
    cohort, parameters = posterior.cohort, posterior.parameters
    n_draws, patients = count_draws(parameters), len(cohort.outcome.first)
    require_memory({"Fit with fewer draws.": 8.0 * n_draws * patients * (8 + len(cohort.gaps))})
    values = {name: np.empty((n_draws, patients)) for name in cohort.gaps}
    links = model_links(posterior.model, parameters)
    for particles in particle_chunks(links, predictor_values(cohort)):
        starts, places = particles.starts, np.arange(len(particles.row))
        sizes = np.diff(starts, append=len(places))
        for draws in blocks(n_draws, len(places)):
            # The largest of log weight + Gumbel noise is a draw in proportion to the weights.
            log_weights = particles.log_weights(draws)
            shape = (len(range(n_draws)[draws]), len(places))
            keys = log_weights + rng.gumbel(size=shape)
            largest = np.maximum.reduceat(keys, starts, axis=1).repeat(sizes, axis=1)
            chosen = np.maximum.reduceat(np.where(keys == largest, places, 0), starts, axis=1)
            for name, x in values.items():
                x[draws, particles.row[starts]] = particles.values[name][chosen]
    for i in range(n_draws):
        fills = {name: values[name][i, gaps] for name, gaps in cohort.gaps.items()}
        yield Completed(take(parameters, i), fills)
