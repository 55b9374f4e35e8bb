"""Replicated outcomes, for predictive checks of our own and of ArviZ."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.columns.families import draw_one_each
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.data.predictors import predictor_values
from bayesmi.data.risk_table import RiskTable
from bayesmi.errors import BayesmiError
from bayesmi.joint.hazards.follow_up import cell_edges, entry_readings, time_in_cells
from bayesmi.joint.hazards.proportional import Hazards
from bayesmi.joint.posterior.draws import Completed, Posterior, blocks, count_draws, take
from bayesmi.joint.posterior.links import model_links
from bayesmi.joint.posterior.particles import particle_chunks
from bayesmi.joint.posterior.predict import CellHazards, cell_hazards, with_groups
from bayesmi.joint.site_priors import Parameters
from bayesmi.machine import require_memory

JITTER = 1e-8  # of the longest time


def replicates(posterior: Posterior) -> list[Outcome]:
    """A new outcome at every kept draw."""
    rng = np.random.default_rng([posterior.seed, 4])
    return [replicate(posterior, draw, rng) for draw in posterior.completed(posterior.n_kept)]


def replicate(
    posterior: Posterior, draw: Completed, rng: np.random.Generator, *, dropout: bool = True
) -> Outcome:
    """A new time and status for each patient, from the same entry time and covariates.

    Censoring follows its own hazard if that was modelled, and else its Kaplan–Meier estimate.
    Without ``dropout`` everyone is followed to the last observed time.
    """
    model, cohort, outcome = posterior.model, posterior.cohort, posterior.cohort.outcome
    if len(outcome.exit) > len(outcome.entering) and not outcome.overlaps:
        raise BayesmiError(
            "Outcomes cannot be replicated with several rows per patient: the covariates are "
            "unknown beyond each patient's last row."
        )
    values = with_groups(cohort, cohort.completed(draw.fills))

    def times(part: Hazards) -> Floats:
        hazards = cell_hazards(model, cohort, part, values)
        return np.array([_event_times(own, draw.parameters, cohort, rng) for own in hazards])

    exact, recorded = times(model.causes).transpose(1, 0, 2)
    if not dropout:
        censored = np.full(len(outcome.exit), np.inf)
    elif model.censoring is None:
        censored = _dropout_times(outcome, rng)
    else:
        ((_, censored),) = times(model.censoring)
    cause, censored = exact.argmin(axis=0), np.minimum(censored, outcome.exit.max())
    first = recorded[cause, np.arange(len(cause))]
    event = np.where(first <= censored, cause + 1, 0)
    drawn = replace(outcome, exit=np.minimum(first, censored), event=event)
    return posterior.recast.as_recorded(cohort, drawn, rng)


def _event_times(
    hazard: CellHazards, parameters: Parameters, cohort: Cohort, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """When each row's cumulative hazard reaches a standard exponential draw, and its record."""
    stratum, row = hazard.stratum, np.arange(len(hazard.stratum))
    edges = cell_edges(hazard.hazard.baseline, hazard.clock)
    start = entry_readings(hazard.clock, cohort, stratum, row)
    rates = hazard(take(parameters, None))[0].T
    cumulative = np.cumsum(rates * time_in_cells(edges, stratum, start, edges[stratum, -1]), axis=0)
    needed = rng.standard_exponential(len(row))
    cell = np.minimum((cumulative < needed).sum(axis=0), len(rates) - 1)
    with np.errstate(divide="ignore", over="ignore"):
        reading = edges[stratum, cell + 1] - (cumulative[cell, row] - needed) / rates[cell, row]
    # A vast hazard must not put the event at the entry itself.
    return hazard.clock.time_of(stratum, np.maximum(reading, start + 1e-12 * edges.max()))


def _dropout_times(outcome: Outcome, rng: np.random.Generator) -> Floats:
    """From the Kaplan–Meier estimate of censoring, which comes after any events at its time."""
    ends = (outcome.event > 0) + 2 * outcome.dropout
    table = RiskTable.build(replace(outcome, event=ends, causes=("event", "dropout")))
    grid, (events, dropouts) = table.times, table.hazards
    chance = dropouts / np.maximum(1 - events, 1e-12)
    cumulative = np.r_[0, np.cumsum(-np.log1p(-np.minimum(chance, 1 - 1e-12)))]
    at_entry = np.zeros(len(outcome.exit))
    if outcome.entry is not None:
        at_entry = cumulative[np.searchsorted(grid, outcome.entry, "right")]
    needed = at_entry + rng.standard_exponential(len(at_entry))
    return np.append(grid, np.inf)[np.searchsorted(cumulative[1:], needed)]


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
    n_draws, patients = count_draws(parameters), cohort.n_patients
    require_memory({"Fit with fewer draws.": 8.0 * n_draws * patients * (8 + len(cohort.gaps))})
    values = {name: np.empty((n_draws, patients)) for name in cohort.gaps}
    links = model_links(posterior.model, parameters)
    for particles in particle_chunks(links, predictor_values(cohort)):
        for draws in blocks(n_draws, len(particles.row)):
            shape = len(range(n_draws)[draws]), len(particles.row)
            log_weights = np.broadcast_to(particles.log_weights(draws), shape)
            chosen = np.array([draw_one_each(own, particles.row, rng) for own in log_weights])
            for name, x in values.items():
                x[draws, particles.row[particles.starts]] = particles.values[name][chosen]
    for i in range(n_draws):
        fills = {name: values[name][i, gaps] for name, gaps in cohort.gaps.items()}
        yield Completed(take(parameters, i), fills)
