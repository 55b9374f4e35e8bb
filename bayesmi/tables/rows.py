"""The rows of a table of hazard ratios, each a linear combination of a cause's coefficients.

A row is the change in the log hazard when one covariate takes a step and those that it interacts
with stay at their base. For an interaction it is the change in that change.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats
from bayesmi.formatting import hazard_ratios, level_text
from bayesmi.formula.expression import Node
from bayesmi.formula.model_matrix import Column, Design
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import Rubin
from bayesmi.survival.cox.fit import CauseFit, Fits
from bayesmi.tables.scales import Scale, Step, product_at, read_scales, round_within, subject

LEVEL = 0.95


class Period(NamedTuple):
    """A row's effect is taken at ``time``, and its events are counted in (start, end]."""

    text: str
    time: float
    start: float = -math.inf
    end: float = math.inf


@dataclass(frozen=True, eq=False)
class RatioRow:
    level: str
    weights: Floats
    reference: bool
    steps: Mapping[Scale, Step]
    period: Period


@dataclass(frozen=True, eq=False)
class RatioBlock:
    """The rows of one covariate or one interaction. The masks choose columns of the design."""

    heading: str
    rows: tuple[RatioRow, ...]
    tested: Bools  # its own columns, and those of the interactions that contain it
    crude: Bools  # the smallest model in which its rows mean the same
    note: str


def blocks_of(
    design: Design, scales: Mapping[Node, Scale], event_times: Floats
) -> list[RatioBlock]:
    groups: dict[frozenset[Node], list[Scale]] = {}
    for own in design.columns:
        trees = dict.fromkeys(map(subject, own.parts))
        groups.setdefault(frozenset(trees), [scales[tree] for tree in trees])
    return [_block(own, design, scales, event_times) for own in groups.values()]


def _subjects(column: Column) -> set[Node]:
    return {subject(part) for part in column.parts}


def _block(
    own: Sequence[Scale], design: Design, scales: Mapping[Node, Scale], event_times: Floats
) -> RatioBlock:
    trees = {scale.tree for scale in own}
    tested = np.array([trees <= _subjects(column) for column in design.columns])
    within = [scale for scale in own if _has_every_level(scale, trees, design)]
    if len(within) == len(own):
        within = within[1:]
    changed = [scale for scale in own if scale not in within]

    periods = _periods(design, tested, event_times)
    rows = []
    for steps in _combinations(own, within):
        chosen = dict(steps)
        text = _row_text(chosen, within)
        change = np.zeros(len(design.columns))
        for j in np.flatnonzero(tested):
            change[j] = _change(design.columns[j], chosen, within, scales, design)
        if any(chosen[scale] == scale.base for scale in changed):
            rows.append(
                RatioRow(text, 0.0 * change[design.column_of], True, chosen, Period("", 1.0))
            )
            continue
        for period in periods:
            functions = design.functions(np.array([period.time]))[0]
            weights = change[design.column_of] * functions[design.function_of]
            level = ", ".join(words for words in (text, period.text) if words)
            rows.append(RatioRow(level, weights, False, chosen, period))

    note = ""
    if any(scale.kind == "curve" for scale in own):
        note = "An effect that is not linear is shown at chosen values, against the median."
    if len(changed) > 1:
        note = "Rows marked × are interactions: ratios of hazard ratios."
    involved = {tree for c in itertools.compress(design.columns, tested) for tree in _subjects(c)}
    heading = _heading(changed, within, involved, scales)
    return RatioBlock(heading, tuple(rows), tested, _connected(trees, design), note)


def _heading(
    changed: Sequence[Scale],
    within: Sequence[Scale],
    involved: set[Node],
    scales: Mapping[Node, Scale],
) -> str:
    """What changes, and what the rows hold still that a reader would not assume."""
    heading = " × ".join(scale.heading for scale in changed)
    if within:
        heading += ", by " + " and ".join(scale.label for scale in within)
    held = [s for tree, s in scales.items() if tree in involved and s not in (*changed, *within)]
    if held:
        heading += ", at " + " and ".join(f"{scale.label} = {scale.base.text}" for scale in held)
    columns = {name for scale in changed for name in scale.tree.columns}
    kin = [s.label for t, s in scales.items() if t not in involved and columns & set(t.columns)]
    if kin:
        heading += f", with {' and '.join(kin)} held fixed"
    return heading


def _has_every_level(scale: Scale, trees: set[Node], design: Design) -> bool:
    """Whether a term has a coefficient within each level of this factor, as in x:C(g)."""
    columns = [column for column in design.columns if _subjects(column) == trees]
    coded = {part.equals for c in columns for part in c.parts if subject(part) == scale.tree}
    return all(step.value in coded for step in scale.steps)


def _combinations(
    own: Sequence[Scale], within: Sequence[Scale]
) -> Iterator[tuple[tuple[Scale, Step], ...]]:
    """Each row's step on every scale. Only a lone covariate has a row for its reference."""
    choices = []
    for scale in own:
        keeps_base = len(own) == 1 or scale in within
        choices.append([(scale, s) for s in scale.steps if keeps_base or s != scale.base])
    return itertools.product(*choices)


def _row_text(steps: Mapping[Scale, Step], within: Sequence[Scale]) -> str:
    changes = []
    for scale, step in steps.items():
        if scale.kind == "curve" and len(steps) > 1:
            changes.append(f"{step.text} against {scale.base.text}")
        elif scale not in within and step.text:
            changes.append(step.text)
    words = [" × ".join(changes), *(f"{s.label} = {steps[s].text}" for s in within)]
    return ", ".join(filter(None, words))


def _change(
    column: Column,
    steps: Mapping[Scale, Step],
    within: Sequence[Scale],
    scales: Mapping[Node, Scale],
    design: Design,
) -> float:
    """A column is a product over its subjects, so its mixed difference is one too."""
    product = 1.0
    for tree in dict.fromkeys(map(subject, column.parts)):
        scale = scales[tree]
        parts = [part for part in column.parts if subject(part) == tree]
        ends = np.array([scale.base.value, steps.get(scale, scale.base).value])
        before, after = product_at(parts, ends, design)
        product *= after - before if scale in steps and scale not in within else after
    return product


def _periods(design: Design, columns: Bools, event_times: Floats) -> list[Period]:
    """One period if the effect is constant, each if it steps, or else the events' quartiles."""
    bases = [basis for basis in itertools.compress(design.bases, columns) if basis]
    if not bases:
        return [Period("", 1.0)]
    if any(basis.form != "step" for basis in bases):
        later = event_times[event_times > 0]
        times = {round_within(float(t), later) for t in np.percentile(later, [25, 50, 75])}
        return [Period(f"at time {level_text(t)}", t) for t in sorted(times)]
    cuts = sorted({cut for basis in bases for cut in basis.knots})
    periods = [Period(f"up to time {level_text(cuts[0])}", cuts[0], end=cuts[0])]
    for start, end in itertools.pairwise(cuts):
        periods.append(Period(f"time {level_text(start)} to {level_text(end)}", end, start, end))
    return [*periods, Period(f"after time {level_text(cuts[-1])}", cuts[-1] + 1, start=cuts[-1])]


def _connected(trees: set[Node], design: Design) -> Bools:
    """The columns of these subjects, and of all that a chain of interactions joins to them."""
    while True:
        touching = np.array([bool(trees & _subjects(column)) for column in design.columns])
        reached = {t for c in itertools.compress(design.columns, touching) for t in _subjects(c)}
        if reached == trees:
            return touching
        trees = reached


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
    blocks: list[RatioBlock]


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


def ratio(row: RatioRow, estimates: Estimates) -> Ratio:
    """The row's combination is formed in each data set, and then pooled by Rubin's rules."""
    weights, rubin = row.weights, estimates.rubin
    if not weights.any():
        return Ratio(hr=1.0)
    if weights[~estimates.known].any():
        return Ratio()
    found = rubin.combinations(weights[None], LEVEL)
    ratios = hazard_ratios(found["coef"], found["lower"], found["upper"])
    return Ratio(**{name: float(x[0]) for name, x in ratios.items()}, p=float(found["p"][0]))


def overall_p(block: RatioBlock, section: Section) -> float:
    """The joint Wald test of a block's coefficients, if it has several and all are finite."""
    chosen = np.flatnonzero(block.tested[section.fit.design.column_of])
    if len(chosen) < 2 or not section.estimates.known[chosen].all():
        return math.nan
    return section.estimates.rubin.wald(chosen)["p"]


def count(block: RatioBlock, sets: DataSets, k: int) -> list[Counts]:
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
