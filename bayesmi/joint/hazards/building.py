"""From a cohort to its hazards and their priors, and from those to hazards with added terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.formula.model_matrix import Design
from bayesmi.joint.hazards.baseline import (
    LEAST_EVENTS,
    Baseline,
    build_grid,
    cell_means,
    share_rates,
)
from bayesmi.joint.hazards.follow_up import Timing, totals
from bayesmi.joint.hazards.proportional import CENSORING, Addition, Additions, HazardModel, Hazards
from bayesmi.joint.priors import CoefficientPrior, Priors, coefficient_prior
from bayesmi.joint.random_effects import random_effect
from bayesmi.joint.site_priors import MappedPrior, Prior
from bayesmi.joint.terms import Terms

EARLY_WIDTH = 4.0


def build_hazards(
    cohort: Cohort,
    designs: Mapping[int, Design],
    terms: Terms,
    intervals: int,
    priors: Priors,
    grouped: bool,
    further: Mapping[int, Floats],
) -> Hazards:
    """``designs`` and any ``further`` cuts are by the cause's number, or 0 for censoring."""
    baselines, coefficients, end = [], [], cohort.outcome.exit.max()
    crude_rates: list[float] = []
    widths: list[float] = []
    for number, design in designs.items():
        timing = Timing(number, design.strata, grouped)
        times, n_strata = (
            cohort.outcome.exit[timing.events(cohort)],
            cohort.stratum(design).max() + 1,
        )
        cuts = further.get(number, np.zeros(0))
        grid = build_grid(design, times, end, n_strata, intervals, grouped, cuts)
        events, exposure = totals(timing, grid, cohort)
        least = np.where(np.isin(grid.edges[:-1], cuts), 1, LEAST_EVENTS)
        baseline = replace(grid, index=share_rates(events, exposure, len(crude_rates), least))
        baselines.append(baseline)
        coefficients.append(coefficient_prior(cohort, design, times, priors))
        crude_rates += [np.log(len(times) / exposure.sum())] * len(baseline.own_rates)
        # While a few patients carry the risk, an average patient's rate is far below the crude one.
        is_early = np.isin(baseline.own_rates, baseline.index[:, np.isin(grid.edges[1:], cuts)])
        widths += np.where(is_early, EARLY_WIDTH * priors.baseline, 1.0 * priors.baseline).tolist()
    rate_prior = Prior(np.array(crude_rates), np.array(widths))
    part = assemble_hazards(designs, terms, baselines, coefficients, rate_prior, grouped)
    return with_frailty(part, cohort, priors)


def assemble_hazards(
    designs: Mapping[int, Design],
    terms: Terms,
    baselines: Sequence[Baseline],
    coefficients: Sequence[CoefficientPrior],
    rate_prior: Prior,
    grouped: bool,
) -> Hazards:
    """Set each hazard's coefficients in one table, with one prior."""
    names = tuple(dict.fromkeys(name for design in designs.values() for name in design.names))
    hazards, weights, inverse = [], [], []
    for (number, design), baseline, prior in zip(
        designs.items(), baselines, coefficients, strict=True
    ):
        places = [names.index(name) for name in design.names]
        hazard = HazardModel(
            name=f"cause {number}" if number else CENSORING,
            number=number,
            strata=design.strata,
            terms=tuple(places),
            columns=tuple(terms.columns.index(design.columns[j]) for j in design.column_of),
            functions=tuple(design.function_of.tolist()),
            baseline=baseline,
            grouped=grouped,
        )
        hazards.append(hazard)
        # This hazard's coefficients go to their places in its row of the table.
        to_row = np.eye(len(names))[:, places]
        weights.append(to_row @ (prior.mix / prior.scale[:, None]))
        inverse.append(to_row @ (np.linalg.inv(prior.mix) * prior.scale).T)

    shape = (len(designs), len(names), -1)
    beta_prior = MappedPrior(
        mean=np.concatenate([prior.mean for prior in coefficients]),
        sd=np.concatenate([prior.sd for prior in coefficients]),
        weights=linalg.block_diag(*weights).reshape(shape),
        inverse=linalg.block_diag(*inverse).reshape(shape),
    )
    return Hazards(tuple(hazards), names, beta_prior, rate_prior)


def with_frailty(part: Hazards, cohort: Cohort, priors: Priors) -> Hazards:
    if cohort.groups is None:
        return part
    index, size = cohort.groups.index, len(cohort.groups.labels)
    events = np.array([np.bincount(index, h.timing.events(cohort), size) for h in part.hazards])
    # A group's expected events say more about it than the few that it happened to have.
    rows = np.bincount(index, minlength=size)
    information = (events + events.sum(axis=1, keepdims=True) * rows / rows.sum()) / 2
    effect = random_effect(f"frailty{part.suffix}", GROUP, None, information, priors.group)
    return replace(part, frailty=effect)


def widened_hazard(
    hazard: HazardModel, additions: Sequence[Addition], old: Terms, new: Terms, cohort: Cohort
) -> HazardModel:
    """The added coefficients come after the formula's. The baseline keeps its cells."""
    columns = [old.columns[j] for j in hazard.columns]
    functions, baseline = list(hazard.functions), hazard.baseline
    event_times = cohort.outcome.exit[hazard.timing.events(cohort)]
    for design in (addition.design for addition in additions):
        n_before = baseline.functions.shape[1]
        columns += [design.columns[j] for j in design.column_of]
        functions += [n_before + f - 1 if f > 0 else 0 for f in design.function_of.tolist()]
        in_cells = cell_means(design, baseline.edges, event_times)[:, 1:]
        baseline = replace(baseline, functions=np.hstack([baseline.functions, in_cells]))
    places = tuple(new.columns.index(column) for column in columns)
    return replace(hazard, columns=places, functions=tuple(functions), baseline=baseline)


def joined_additions(part: Hazards, chosen: Mapping[str, Sequence[Addition]]) -> Additions | None:
    every = [addition for hazard in part.hazards for addition in chosen[hazard.name]]
    if not every:
        return None
    blocks = []
    for hazard in part.hazards:
        own = chosen[hazard.name]
        block = np.zeros((len(hazard.terms), 0))
        if own:
            explained = np.hstack([addition.explained for addition in own])
            block = np.vstack([-explained, linalg.block_diag(*(a.root for a in own))])
        blocks.append(block)
    ends = np.cumsum([len(block) for block in blocks])[:-1]
    return Additions(
        terms=tuple(addition.term for addition in every),
        sizes=tuple(addition.root.shape[1] for addition in every),
        weights=tuple(np.split(linalg.block_diag(*blocks), ends)),
    )
