"""A paper's table of hazard ratios, as text, with any crude and complete-case fits.

Those keep the result's coding, knots, strata, frailty, ties, sampling and kind of variance, so that
a row means the same in every column.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.errors import BayesmiError, ConvergenceWarning, check_choice, listed, warn
from bayesmi.formatting import (
    count_text,
    format_number,
    labels_of,
    level_text,
    p_text,
    ratio_text,
    series,
)
from bayesmi.formula.model_matrix import Design
from bayesmi.pooling.complete_cases import complete_cases, complete_rows
from bayesmi.pooling.congeniality import warn_if_outside
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import Rubin
from bayesmi.survival.cox.fit import Fits, fit_cause
from bayesmi.survival.cox.frailty_results import describe_frailty, warn_if_unsettled
from bayesmi.tables.rows import (
    Estimates,
    RatioBlock,
    RatioRow,
    Section,
    count,
    overall_p,
    ratio,
    sections_of,
)
from bayesmi.tables.scales import subject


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
    in_time = (
        "Person-time" in table and (table["Patients"].eq("") & table["Person-time"].ne("")).any()
    )
    table.attrs["notes"] = _notes(fits, sections, labels, crude, complete_case, bool(in_time))
    return table


def _records(
    block: RatioBlock, section: Section, columns: Mapping[str, Estimates]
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
            **{name: ratio_cell(row, estimates) for name, estimates in columns.items()},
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


def ratio_cell(row: RatioRow, estimates: Estimates) -> str:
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
    has_levels_in_time: bool,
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
        *fits.sets.in_words,
        *describe_frailty(fits),
    ]
    if fits.sets.study.sampling.columns:
        notes.append("Counts are of the sample, and are not weighted.")
    if len(sections) > 1:
        notes.append("Hazard ratios are cause-specific.")
    if fits.sets.m > 1:
        notes.append(
            f"Estimates are pooled over {fits.sets.m} imputations by Rubin's rules, and counts "
            "are their rounded means, so they may not add up."
        )
    designs = [section.fit.design for section in sections]
    interacts = any(len(set(map(subject, c.parts))) > 1 for d in designs for c in d.columns)
    if any(not np.isnan(overall_p(block, s)) for s in sections for block in s.blocks):
        others = ["its interactions"] if interacts else []
        if any(design.varying_terms for design in designs):
            others.append("its changes over time")
        joined = f", with those of {series(others)}" if others else ""
        notes.append(
            f"Overall p is the joint Wald test of all of a variable's coefficients{joined}."
        )
    notes += dict.fromkeys(block.note for s in sections for block in s.blocks if block.note)
    named = labels_of(cohort.frame, labels)
    if changing := series([named[name] for name in _changing(cohort)]):
        notes.append(f"Values of {changing} change over time.")
    if has_levels_in_time:
        notes.append("Levels that change count person-time, and not patients.")
    strata = dict.fromkeys(named[name] for design in fits.designs for name in design.strata)
    if len({design.strata for design in designs}) > 1:
        notes += [
            f"Cause {level_text(s.cause)} is stratified by {series([named[n] for n in d.strata])}."
            for s, d in zip(sections, designs, strict=True)
            if d.strata
        ]
    elif strata:
        notes.append(f"Stratified by {series(list(strata))}.")
    if crude:
        kept = {
            "the frailty": cohort.groups,
            "the strata": strata,
            "interacting variables": interacts,
        }
        adjusted = series([name for name, present in kept.items() if present])
        notes.append(
            f"A crude ratio is adjusted only for {adjusted}."
            if adjusted
            else "A crude ratio is from a model with that variable alone."
        )
    if complete_case:
        complete = cohort.outcome.take(complete_rows(cohort))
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


def crude_estimates(section: Section, columns: Bools, robust: bool) -> Estimates:
    """The fit of these columns alone, to the same data sets."""
    sets = section.fit.sets
    designs = [Design.constant()] * len(sets.cohort.designs)
    designs[section.k] = _with_columns(section.fit.design, columns)
    warn_if_outside(sets, designs)
    # Variables with no gaps need one fit, and no pooling.
    used = {name: x for name, x in sets.cells.items() if name in designs[section.k].variables}
    return _refit(section, replace(sets, cells=used), columns, robust)


def complete_case_estimates(section: Section, robust: bool) -> Estimates:
    """The fit to the complete rows. What they cannot estimate is unknown, with a warning."""
    cohort, design = section.fit.sets.cohort, section.fit.design
    rows = complete_rows(cohort)
    problem = "They have no events."
    if (cohort.outcome.event[rows] == section.k + 1).any():
        sets = complete_cases(section.fit.sets)
        # A level that no complete case has need not cost the other rows their estimates.
        present = np.count_nonzero(design.matrix(sets.cohort.values), axis=0) > 0
        try:
            estimates = _refit(section, sets, present, robust) if present.any() else None
        except BayesmiError as error:
            estimates, problem = None, str(error)
        if estimates is not None:
            if not estimates.known.all():
                lost = itertools.compress(design.names, ~estimates.known)
                warn(
                    f"The complete cases cannot estimate {listed(lost)} for cause "
                    f"{section.cause}, as when a level has no patients or no events.",
                    ConvergenceWarning,
                )
            return estimates
    warn(
        f"The {rows.sum()} complete rows cannot support the model of cause {section.cause}. "
        f"{problem}",
        ConvergenceWarning,
    )
    return Estimates(section.estimates.rubin, np.zeros(len(design.names), bool))


def _refit(section: Section, sets: DataSets, columns: Bools, robust: bool) -> Estimates:
    """Fit some columns, and put their coefficients in their places in the whole design."""
    whole = section.fit.design
    design = _with_columns(whole, columns)
    fit = fit_cause(sets, design, section.k, section.fit.ties)
    found = Fits((fit,), robust).stacked
    warn_if_unsettled(fit)
    fitted = columns[whole.column_of]
    place = np.eye(len(fitted))[fitted]
    rubin = Rubin(found.estimates @ place, place.T @ found.covariances @ place, found.df_complete)
    return Estimates(rubin, fitted & ~np.isin(whole.names, fit.unbounded))


def _with_columns(design: Design, columns: Bools) -> Design:
    return replace(
        design,
        columns=tuple(itertools.compress(design.columns, columns)),
        bases=tuple(itertools.compress(design.bases, columns)),
    )
