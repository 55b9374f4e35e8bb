"""The pointwise log likelihood and replicated outcomes."""

from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.data.predictors import predictor_values
from bayesmi.data.risk_table import RiskTable
from bayesmi.errors import BayesmiError
from bayesmi.joint.grouping import MOST_DENSE_GROUPS
from bayesmi.joint.hazards.follow_up import cell_edges, entry_readings, follow_up, time_in_cells
from bayesmi.joint.hazards.grouped import log_interval_factor
from bayesmi.joint.hazards.proportional import Hazards
from bayesmi.joint.memory import require_memory
from bayesmi.joint.model import Model
from bayesmi.joint.posterior.draws import Completed, Posterior, blocks, count_draws, take
from bayesmi.joint.posterior.particles import model_links, particle_chunks
from bayesmi.joint.posterior.predict import CellHazards, cell_hazards, with_groups
from bayesmi.joint.site_priors import Parameters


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
    if len(outcome.exit) > len(outcome.entering):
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
