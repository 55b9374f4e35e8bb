"""Table 1: the patients at entry, their gaps, their events and their follow-up."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.columns.frame import get_column
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.design.matched_cohort import column_of_sets
from bayesmi.errors import BayesmiError, check_choice
from bayesmi.formatting import count_text, labels_of, level_text, series, share_text
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.kaplan_meier import median_follow_up
from bayesmi.tables.table_one_columns import (
    PatientColumn,
    by_completeness,
    by_level,
    by_patient,
    everyone,
    overall,
)

FEW_VALUES = 5
"""A complete score with no more values than this is counted, since its quartiles say little."""
SCORE_VALUES = 12
SKEWED = 0.75
LAYOUTS = ("full", "paper", "imputed")


class Line(NamedTuple):
    """A row of the table, and how to fill its cell for a group."""

    level: str
    cell: functools.partial[str]  # of a PatientColumn


Described: TypeAlias = tuple[str, list[Line]]
"""A heading and its rows."""


class _Known(NamedTuple):
    """The values that a group has of one variable, in one data set."""

    x: Floats
    weights: Floats | None

    def quartiles(self) -> Floats:
        """With weights, the least values at which the weighted share reaches each quarter."""
        shares = np.array([0.25, 0.5, 0.75])
        if self.weights is None:
            return np.quantile(self.x, shares)
        order = np.argsort(self.x)
        reached = np.cumsum(self.weights[order])
        return self.x[order][np.searchsorted(reached, shares * reached[-1])]


def table_one(
    sets: DataSets,
    by: str | None,
    labels: Mapping[str, str] | None,
    compare_complete: bool,
    layout: str,
) -> pd.DataFrame:
    if not isinstance(by, str | None):
        raise BayesmiError(f"by must be the name of one column; found {by!r:.80}.")
    check_choice("value of compare_complete", compare_complete, [False, True])
    check_choice("layout", layout, LAYOUTS)
    people, by_row = sets.cohort.n_patients, _rows_differ(sets.cohort, by)
    if by_row:
        rows_apart = replace(sets.cohort.outcome, patient=np.arange(len(sets.cohort.frame)))
        sets = replace(sets, cohort=replace(sets.cohort, outcome=rows_apart))
    cohort = sets.cohort
    named = labels_of(cohort.frame, labels)
    completed = [] if layout == "paper" else by_patient(sets)
    groups = []
    if by is not None:
        groups += by_level(sets, completed, by, named)
    if compare_complete:
        groups += by_completeness(cohort, completed)
    if layout == "paper":
        groups = [overall(cohort), *groups]
    groups = groups or everyone(cohort, completed)
    if sets.study.sampling.columns:
        weights = sets.weights[cohort.outcome.first]
        groups = [group._replace(weights=weights) for group in groups]

    count = Line("", functools.partial(_total, np.ones(cohort.n_patients)))
    blocks = [("Rows" if by_row else "Patients", [count])]
    matched = not sets.study.sampling_in(cohort).keeps_times
    has_sets = matched or sets.study.matched_cohort or column_of_sets(cohort) is not None
    left_out = {by, *cohort.union_design.strata} if has_sets else {by}
    if layout == "imputed":
        left_out |= set(cohort.variables) - set(sets.cells)
    describe = _in_full if layout == "full" else _in_brief
    for name, variable in cohort.variables.items():
        if name not in left_out:
            blocks.append(describe(named[name], variable, cohort))
    if layout != "imputed":
        blocks += _event_blocks(cohort.outcome)
    if layout != "imputed" and not matched:
        median = Line("Median", functools.partial(_follow_up, cohort.outcome))
        blocks.append(
            ("Follow-up", [median]) if layout == "full" else _one_row("Follow-up", median)
        )
    rows = [
        [heading if i == 0 else "", line.level, *(line.cell(group) for group in groups)]
        for heading, lines in blocks
        for i, line in enumerate(lines)
    ]
    table = pd.DataFrame(rows, columns=["Variable", "Level", *(g.heading for g in groups)])
    table.attrs["notes"] = [
        *_key(blocks),
        *_notes(sets, named, len(completed), compare_complete, matched, layout),
    ]
    if by_row:
        table.attrs["notes"].append(f"Every row of the {people} patients is counted.")
    if by is not None and by in sets.derived and by in sets.cells:
        table.attrs["notes"].append(f"{named[by]} counts as observed where all imputations agree.")
    return table


def _rows_differ(cohort: Cohort, by: str | None) -> bool:
    """Whether rows that run side by side, such as two eyes, have no one description."""
    if not cohort.outcome.overlaps:
        return False
    if cohort.changing or by is None:
        return bool(cohort.changing)
    return bool(get_column(cohort.frame, by).groupby(cohort.outcome.patient).nunique().max() > 1)


def _in_full(label: str, variable: Variable, cohort: Cohort) -> Described:
    observed = cohort.baseline[variable.name]
    distinct = np.unique(observed)
    if not variable.levels and len(distinct) <= FEW_VALUES and not np.isnan(observed).any():
        variable = replace(variable, levels=tuple(distinct.tolist()))
    lines = _levels(variable) or _summaries(variable.name, _sample(variable.name, cohort))
    return label, [*lines, *_gaps(variable.name, cohort)]


def _in_brief(label: str, variable: Variable, cohort: Cohort) -> Described:
    """What the model takes as a number has one row: its median if it is skewed, else its mean."""
    name = variable.name
    if variable.levels and not variable.scored:
        return label, [*_levels(variable), *_gaps(name, cohort)]
    sample = _sample(name, cohort)
    median, mean = _summaries(name, sample)
    low, high = np.percentile(sample, [25, 75])
    is_skewed = abs(np.mean((sample - sample.mean()) ** 3)) > SKEWED * sample.std() ** 3
    is_score = len(np.unique(sample)) <= SCORE_VALUES
    if (sample % 1 == 0).all() and (is_score or high - low >= 10):
        median = median._replace(cell=functools.partial(_median, name, 0))
    heading, lines = _one_row(label, median if low < high and (is_skewed or is_score) else mean)
    return heading, [*lines, *_gaps(name, cohort)]


def _one_row(label: str, line: Line) -> Described:
    return f"{label}, {line.level[0].lower()}{line.level[1:]}", [line._replace(level="")]


def _sample(name: str, cohort: Cohort) -> Floats:
    """The values at entry; or rough ones, of a variable that nobody has then."""
    observed = cohort.baseline[name]
    sample = cohort.rough_values[name] if np.isnan(observed).all() else observed
    return sample[~np.isnan(sample)]


def _levels(variable: Variable) -> list[Line]:
    return [
        Line(level_text(level), functools.partial(_level, variable.name, point))
        for level, point in zip(variable.levels, variable.points, strict=True)
    ]


def _summaries(name: str, sample: Floats) -> list[Line]:
    return [
        Line("Median (IQR)", functools.partial(_median, name, _decimals(sample))),
        Line("Mean (SD)", functools.partial(_mean, name, _decimals(sample))),
    ]


def _gaps(name: str, cohort: Cohort) -> list[Line]:
    is_lacking = np.isnan(cohort.baseline[name]).any()
    return [Line("Missing", functools.partial(_missing, name))] if is_lacking else []


def _decimals(sample: Floats) -> int:
    """Enough for three digits of the median, and for two of the spread."""
    low, middle, high = np.percentile(sample, [25, 50, 75])
    spread = high - low or sample.std() or 1.0
    for_spread = 1 - math.floor(math.log10(spread))
    for_middle = 2 - math.floor(math.log10(max(abs(middle), spread)))
    return max(0, for_spread, for_middle)


def _weights(group: PatientColumn) -> Floats:
    return np.ones(len(group.samples[0].members)) if group.weights is None else group.weights


def _share(group: PatientColumn, some: list[Bools], among: list[Bools]) -> str:
    """The mean count over data sets, and its weighted percentage."""
    weights = _weights(group)
    return share_text(
        np.sum(some) / len(some), float(np.sum(among @ weights)), float(np.sum(some @ weights))
    )


def _known(name: str, group: PatientColumn) -> list[_Known]:
    """The group's values in each data set where it has any."""
    found = []
    for sample in group.samples:
        x = sample.values[name]
        seen = sample.members & ~np.isnan(x)
        if seen.any():
            found.append(_Known(x[seen], None if group.weights is None else group.weights[seen]))
    return found


def _level(name: str, point: float, group: PatientColumn) -> str:
    seen = [s.members & ~np.isnan(s.values[name]) for s in group.samples]
    if not np.any(seen):
        return ""
    return _share(group, [s.members & (s.values[name] == point) for s in group.samples], seen)


def _median(name: str, decimals: int, group: PatientColumn) -> str:
    known = _known(name, group)
    if not known:
        return ""
    low, middle, high = np.mean([own.quartiles() for own in known], axis=0)
    return f"{middle:z.{decimals}f} ({low:z.{decimals}f} to {high:z.{decimals}f})"


def _mean(name: str, decimals: int, group: PatientColumn) -> str:
    known = _known(name, group)
    if not known:
        return ""
    mean = f"{np.mean([np.average(own.x, weights=own.weights) for own in known]):z.{decimals}f}"
    variances = [np.cov(own.x, aweights=own.weights) for own in known if len(own.x) > 1]
    if not variances:
        return mean
    return f"{mean} ({math.sqrt(np.mean(variances)):.{decimals}f})"


def _missing(name: str, group: PatientColumn) -> str:
    if group.pooled:
        return ""
    (sample,) = group.samples
    return _share(group, [sample.members & np.isnan(sample.values[name])], [sample.members])


def _event_blocks(outcome: Outcome) -> list[Described]:
    names = [level_text(cause) for cause in outcome.causes] if len(outcome.causes) > 1 else [""]
    events = [np.bincount(outcome.patient, outcome.event == k + 1) for k in range(len(names))]

    def lines(cell: Callable[[Ints, PatientColumn], str]) -> list[Line]:
        pairs = zip(names, events, strict=True)
        return [Line(name, functools.partial(cell, counts)) for name, counts in pairs]

    blocks = [("Events", lines(_with_event))]
    if outcome.has_repeats:
        blocks = [("Patients with an event", lines(_with_event)), ("Events", lines(_total))]
    return blocks


def _with_event(events: Ints, group: PatientColumn) -> str:
    members = [sample.members for sample in group.samples]
    return _share(group, [own & (events > 0) for own in members], members)


def _total(counts: Floats | Ints, group: PatientColumn) -> str:
    return count_text(float(np.mean([counts[sample.members].sum() for sample in group.samples])))


def _follow_up(outcome: Outcome, group: PatientColumn) -> str:
    memberships = [s.members for s in group.samples if s.members.any()]
    if not memberships:
        return ""
    if all(np.array_equal(members, memberships[0]) for members in memberships):
        memberships = memberships[:1]
    weights = _weights(group)[outcome.patient]
    chosen = [own[outcome.patient] for own in memberships]
    medians = [median_follow_up(outcome.take(rows), weights[rows]) for rows in chosen]
    if np.isnan(medians).any():
        return "Not reached"
    decimals = _decimals(np.bincount(outcome.patient, outcome.exit - outcome.start).astype(float))
    return f"{np.mean(medians):.{decimals}f}"


def _key(blocks: list[Described]) -> list[str]:
    """How to read the kinds of row that the table has, and their abbreviations."""
    cells = {line.cell.func for _, lines in blocks for line in lines}
    sentences = ["Levels are n (%) of the patients with a value."] if _level in cells else []
    of_all = {"missing values": _missing, "events": _with_event}
    if counted := series([name for name, cell in of_all.items() if cell in cells]):
        sentences.append(f"{counted.capitalize()} are n (%) of all patients.")
    words = {"IQR, interquartile range": _median, "SD, standard deviation": _mean}
    if used := "; ".join(text for text, cell in words.items() if cell in cells):
        sentences.append(f"{used}.")
    return [" ".join(sentences)] if sentences else []


def _notes(
    sets: DataSets,
    named: Mapping[str, str],
    m: int,
    compare_complete: bool,
    matched: bool,
    layout: str,
) -> list[str]:
    """The table's other footnotes."""
    notes = []
    if matched:
        notes.append("These are matched sets, not the cohort. Anyone in several counts in each.")
    elif layout != "imputed":
        notes.append("Median follow-up is by reverse Kaplan–Meier.")
    if layout == "paper" and sets.cells:
        notes.append("Values are as observed, before imputation.")
    cohort = sets.cohort
    if sets.study.sampling.columns:
        notes.append(
            "Counts are of the sample. All else, with percentages, is weighted to the cohort."
        )
    if m:
        notes.append(f"Pooled values are means over {m} imputations, with counts rounded.")
    if cohort.outcome.has_several_rows:
        notes.append("Each patient is counted once, with the values at entry.")
    for name in cohort.imputed_by_visit:
        gaps = np.isnan(cohort.values[name])
        notes.append(f"{named[name]} is missing at {gaps.sum()} of all {len(gaps)} visits.")
    for name, columns in cohort.readings.items():
        readings = " and ".join(named[column] for column in columns)
        notes.append(f"{named[name]} is the true value behind {readings}.")
    if compare_complete:
        when = " at entry" if cohort.imputed_by_visit else ""
        notes.append(f"Complete patients have every variable of the analysis{when}.")
    return notes
