"""Hazard ratios as a paper reports them, in numbers."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools
from bayesmi.formatting import hazard_ratios
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import Rubin
from bayesmi.survival.cox.fit import CauseFit, Fits
from bayesmi.tables.rows import Block, Row, blocks_of
from bayesmi.tables.scales import read_scales

LEVEL = 0.95


class Estimates(NamedTuple):
    """A cause's coefficients. ``known`` is False for any that is infinite or was not fitted."""

    rubin: Rubin
    known: Bools


class Ratio(NamedTuple):
    hr: float = math.nan
    hr_lower: float = math.nan
    hr_upper: float = math.nan
    p: float = math.nan


class Counts(NamedTuple):
    patients: float = math.nan
    events: float = math.nan
    time: float = math.nan  # at risk


class Section(NamedTuple):
    """One cause's part of the table. ``k`` is its position among the causes."""

    k: int
    cause: Hashable
    fit: CauseFit
    estimates: Estimates
    blocks: list[Block]


def sections_of(
    fits: Fits, labels: Mapping[str, str] | None, per: Mapping[str, float] | None
) -> list[Section]:
    cohort, sections = fits.sets.cohort, []
    scales = read_scales(cohort, fits.designs, labels, per)
    for cause, fit, rubin in fits:
        event_times = cohort.outcome.exit[cohort.outcome.event == fit.k + 1]
        estimates = Estimates(rubin, ~np.isin(fit.design.names, fit.unbounded))
        blocks = blocks_of(fit.design, scales[fit.k], event_times)
        sections.append(Section(fit.k, cause, fit, estimates, blocks))
    return sections


def ratio(row: Row, estimates: Estimates) -> Ratio:
    """The row's combination is formed in each data set, and then pooled by Rubin's rules."""
    weights, rubin = row.weights, estimates.rubin
    if not weights.any():
        return Ratio(hr=1.0)
    if weights[~estimates.known].any():
        return Ratio()
    found = rubin.combinations(weights[None], LEVEL)
    ratios = hazard_ratios(found["coef"], found["lower"], found["upper"])
    return Ratio(**{name: float(x[0]) for name, x in ratios.items()}, p=float(found["p"][0]))


def overall_p(block: Block, section: Section) -> float:
    """The joint Wald test of a block's coefficients, if it has several and all are finite."""
    chosen = np.flatnonzero(block.tested[section.fit.design.column_of])
    if len(chosen) < 2 or not section.estimates.known[chosen].all():
        return math.nan
    return section.estimates.rubin.wald(chosen)["p"]


def count(block: Block, sets: DataSets, k: int) -> list[Counts]:
    """For each row, the patients in its level and period, with their events and time there."""
    outcome = sets.cohort.outcome
    totals = np.zeros((len(block.rows), len(Counts._fields)))
    for i in range(sets.m):
        values = sets.values(i)
        for total, row in zip(totals, block.rows, strict=True):
            inside = (outcome.exit > row.period.start) & (outcome.start < row.period.end)
            for scale, step in row.steps.items():
                if scale.kind == "levels":
                    inside &= scale.values(values) == step.value
            ended = inside & (outcome.event == k + 1) & (outcome.exit <= row.period.end)
            times = np.clip([outcome.start, outcome.exit], row.period.start, row.period.end)
            patients = np.count_nonzero(np.bincount(outcome.patient[inside]))
            total += patients, ended.sum(), np.diff(times[:, inside], axis=0).sum()
    counts = []
    for total, row in zip(totals, block.rows, strict=True):
        found = Counts(*total / sets.m)
        levels = [scale for scale in row.steps if scale.kind == "levels"]
        if any(name in sets.cohort.changing for scale in levels for name in scale.tree.columns):
            found = found._replace(patients=math.nan)  # They would count in several levels.
        counts.append(Counts() if any(scale.kind == "curve" for scale in row.steps) else found)
    return counts
