"""A paper's table of hazard ratios, as text."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.errors import check_choice
from bayesmi.formatting import format_number
from bayesmi.pooling.complete_cases import complete_rows
from bayesmi.pooling.subsets import outcome_rows
from bayesmi.survival.cox.describing import describe_study
from bayesmi.survival.cox.fit import Fits
from bayesmi.survival.cox.frailty_results import describe_frailty
from bayesmi.tables.effects import Estimates, Section, count, overall_p, ratio, sections_of
from bayesmi.tables.labels import labels_of, level_text
from bayesmi.tables.refits import (
    complete_case_estimates,
    crude_estimates,
)
from bayesmi.tables.rows import Block, Row
from bayesmi.tables.text import count_text, p_text, ratio_text


def ratio_table(
    fits: Fits,
    labels: Mapping[str, str] | None,
    per: Mapping[str, float] | None,
    crude: bool,
    complete_case: bool,
) -> pd.DataFrame:
    check_choice("value of crude", crude, [False, True])
    check_choice("value of complete_case", complete_case, [False, True])
    sections = sections_of(fits, labels, per)
    name = "HR (95% CI)" if fits.sets.study.subdistribution is None else "SHR (95% CI)"
    main = name
    if fits.sets.m > 1:
        main = f"Pooled {name}"
    elif crude:
        main = f"Adjusted {name}"
    records: list[dict[str, str]] = []
    for section in sections:
        complete = complete_case_estimates(section, fits.robust) if complete_case else None
        own = []
        for block in section.blocks:
            columns = {}
            if crude:
                columns[f"Crude {name}"] = crude_estimates(section, block.crude, fits.robust)
            if complete is not None:
                columns[f"Complete-case {name}"] = complete
            own += _records(block, section, columns | {main: section.estimates})
        if len(sections) > 1:
            own = [{"Cause": "", **record} for record in own]
            own[0]["Cause"] = level_text(section.cause)
        records += own
    table = pd.DataFrame(records)
    table.attrs["notes"] = _notes(fits, sections, labels, crude, complete_case)
    return table


def _records(
    block: Block, section: Section, columns: Mapping[str, Estimates]
) -> list[dict[str, str]]:
    sets = section.fit.sets
    counts = count(block, sets, section.k)
    records = [
        {
            "Variable": "",
            "Level": row.level,
            "Patients": count_text(own.patients),
            **({"Person-time": _time_text(own.time)} if _changing(sets.cohort) else {}),
            "Events": count_text(own.events),
            **{name: _ratio_cell(row, estimates) for name, estimates in columns.items()},
            "p": p_text(ratio(row, section.estimates).p),
            "Overall p": "",
        }
        for row, own in zip(block.rows, counts, strict=True)
    ]
    records[0] |= {"Variable": block.heading, "Overall p": p_text(overall_p(block, section))}
    return records


def _changing(cohort: Cohort) -> list[str]:
    """Among the variables of the analysis."""
    return [name for name in cohort.changing if name not in cohort.auxiliary]


def _time_text(time: float) -> str:
    return "" if np.isnan(time) else format_number(time)


def _ratio_cell(row: Row, estimates: Estimates) -> str:
    # A formula may merge other levels with the reference.
    if row.reference or not row.weights.any():
        return "1 (reference)"
    found = ratio(row, estimates)
    return ratio_text(found.hr, found.hr_lower, found.hr_upper)


def _notes(
    fits: Fits,
    sections: list[Section],
    labels: Mapping[str, str] | None,
    crude: bool,
    complete_case: bool,
) -> list[str]:
    """The table's footnotes."""
    cohort = fits.sets.cohort
    modelled = None if fits.sets.study.subdistribution is None else sections[0].k
    ratio_name = "HR, hazard ratio"
    if modelled is not None:
        cause = level_text(sections[0].cause)
        ratio_name = f"SHR, subdistribution hazard ratio, from a Fine–Gray model of cause {cause}"
    notes = [
        f"{ratio_name}; CI, confidence interval.",
        f"The analysis has {_size(cohort.outcome, modelled)}.",
        *describe_study(fits.sets),
        *describe_frailty(fits),
    ]
    if len(sections) > 1:
        notes.append("Hazard ratios are cause-specific.")
    if fits.sets.m > 1:
        notes.append(
            f"Estimates are pooled over {fits.sets.m} imputations by Rubin's rules, and counts "
            "are their rounded means."
        )
    notes.append(
        "Overall p is the joint Wald test of all of a variable's coefficients, with those of its "
        "interactions and its changes over time."
    )
    notes += dict.fromkeys(block.note for s in sections for block in s.blocks if block.note)
    named = labels_of(cohort.frame, labels)
    if changing := " and ".join(named[name] for name in _changing(cohort)):
        notes.append(f"Values of {changing} change over time, so any levels count person-time.")
    strata = dict.fromkeys(named[name] for design in fits.designs for name in design.strata)
    if strata:
        notes.append(f"Stratified by {' and '.join(strata)}.")
    if crude:
        kept = "any strata" if cohort.groups is None else "the frailty, any strata"
        notes.append(f"A crude ratio is adjusted only for {kept} and interacting variables.")
    if complete_case:
        complete = outcome_rows(cohort.outcome, complete_rows(cohort))
        notes.append(f"The complete cases are {_size(complete, modelled)}.")
        if cohort.imputed_by_visit:
            notes.append("A patient counts among them for the intervals that have every variable.")
        if cohort.readings:
            true = " and ".join(named[name] for name in cohort.readings)
            notes.append(f"A complete case has the true value of {true}, and not only a reading.")
    return notes


def _size(outcome: Outcome, k: int | None) -> str:
    """``k`` is the cause of a Fine–Gray model."""
    patients, events = len(np.unique(outcome.patient)), np.count_nonzero(outcome.event)
    if k is None:
        return f"{patients} patients, with {events} events"
    own = np.count_nonzero(outcome.event == k + 1)
    return f"{patients} patients, with {own} events and {events - own} competing events"
