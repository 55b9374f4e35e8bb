"""The draft of a paper's methods, its references, and the items that it should report."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from bayesmi._version import __version__
from bayesmi.analysis.cox import fits_of
from bayesmi.formatting import level_text, series, short_number
from bayesmi.formula.model_matrix import Design
from bayesmi.formula.splines import TimeBasis
from bayesmi.imputation.imputations import GIVEN
from bayesmi.report import wording
from bayesmi.report.blocks import Block, Heading, Items, Paragraph
from bayesmi.report.frailty_and_measurement import describe_frailty_and_intervals
from bayesmi.report.references import Bibliography
from bayesmi.report.study_design import describe_analysis, name_model
from bayesmi.report.subject import Subject
from bayesmi.tables.scales import read_scales

MOST_LISTED = 8  # terms. The main text leaves more to its table


class _Text(NamedTuple):
    """Paragraphs of the main text and of the supplement, and the sources that they cite."""

    main: list[str]
    details: list[str]
    sources: list[str]


def _written(subject: Subject) -> _Text:
    sources = Bibliography()
    main = [
        _analysis(subject, sources),
        wording.describe_imputation(subject, sources),
        _checks(subject, sources),
    ]
    details = [
        _terms_in_full(subject),
        wording.describe_imputation_model(subject, sources),
        wording.describe_computation(subject, sources),
    ]
    first, rest = ([" ".join(own) for own in part] for part in (main, details))
    return _Text(first, [text for text in rest if text], sources.entries)


def draft(subject: Subject) -> Iterator[Block]:
    yield Heading("Draft methods")
    yield from map(Paragraph, _written(subject).main)


def references(subject: Subject) -> Iterator[Block]:
    yield Heading("References")
    yield Items(_written(subject).sources, numbered=True)


def details(subject: Subject) -> Iterator[Block]:
    imputations, paragraphs = subject.imputations, _written(subject).details
    if paragraphs:
        yield Heading("Supplementary methods")
    yield from map(Paragraph, paragraphs)
    if imputations.variables and subject.spec is None and imputations.method != GIVEN:
        yield Paragraph(
            "These imputations were saved without their options. If you set any, such as a delta, "
            "the terms for the outcome or the model of censoring, amend the text.",
            "quiet",
        )


def _analysis(subject: Subject, sources: Bibliography) -> Iterator[str]:
    cohort, ties = subject.cohort, fits_of(subject.result).ties
    model = name_model(subject, sources)
    rule = "the exact likelihood" if ties == "exact" else f"{ties.capitalize()}'s method"
    yield (
        f"We fitted {model} to {subject.cohort.n_patients} patients, with {rule} for ties "
        f"{sources.cite(ties)}."
    )
    yield from _models(subject, MOST_LISTED)
    yield from describe_frailty_and_intervals(subject, sources)
    yield from describe_analysis(subject, sources)
    if cohort.outcome.start[cohort.outcome.first].any():
        yield "Patients were at risk only from their entry times."
    if subject.fine_gray:
        causes = [
            level_text(fits_of(own.result).sets.study.subdistribution) for own in subject.fine_gray
        ]
        yield (
            f"We also fitted {'a Fine–Gray model' if len(causes) == 1 else 'Fine–Gray models'} "
            f"{sources.cite('fine')} for {'cause' if len(causes) == 1 else 'causes'} "
            f"{series(causes)}, with robust standard errors."
        )


def _terms_in_full(subject: Subject) -> Iterator[str]:
    if any(len(design.terms) > MOST_LISTED for design in subject.designs.values()):
        yield from _models(subject, math.inf)


def _models(subject: Subject, most: float) -> Iterator[str]:
    by_terms: dict[str, list[str]] = {}
    for cause, design in subject.designs.items():
        by_terms.setdefault(_terms(subject, design, most), []).append(level_text(cause))
    for terms, causes in by_terms.items():
        which = "The model" if len(subject.designs) == 1 else "Each model"
        if len(by_terms) > 1:
            noun = "cause" if len(causes) == 1 else "each of causes"
            which = f"The model for {noun} {series(causes)}"
        yield f"{which} included {terms}."


def _terms(subject: Subject, design: Design, most: float) -> str:
    """A design in words, with each reference level, spline, change over time and stratum."""
    (scales,) = read_scales(subject.cohort, [design], subject.shown.labels, None)
    phrases, special = {}, {}
    for column, basis in zip(design.columns, design.bases, strict=True):
        label, part = subject.term_labels[column.term], column.parts[0]
        details = []
        if len(column.parts) > 1:
            label = f"the interaction {label}"
        elif part.spline_term is not None:
            knots = series([short_number(knot) for knot in design.knots[part.factor]])
            details.append(f"a restricted cubic spline with knots at {knots}")
        elif part.tree in scales and scales[part.tree].kind == "levels":
            details.append(f"reference: {scales[part.tree].base.text}")
        if basis:
            details.append(_over_time(basis, subject.in_units))
        phrases[column.term] = f"{label} ({'; '.join(details)})" if details else label
        if basis or len(column.parts) > 1 or part.spline_term is not None:
            special[column.term] = phrases[column.term]
    text = series(list(phrases.values()))
    if len(phrases) > most:
        among = f", among them {series(list(special.values()))}" if special else ""
        text = f"the {len(phrases)} terms of Table 2{among}"
    if design.strata:
        strata = series([subject.labels[name] for name in design.strata])
        text += f", with a separate baseline hazard for each level of {strata}"
    return text


def _over_time(basis: TimeBasis, unit: str) -> str:
    times = series([short_number(knot) for knot in basis.knots]) + unit
    forms = {
        "spline": f"as a restricted cubic spline of time, with knots at {times}",
        "step": f"in steps at {times}",
        "linear": "linearly with time",
        "log": "linearly with log time",
    }
    return f"its log hazard ratio changing {forms[basis.form]}"


def _checks(subject: Subject, sources: Bibliography) -> Iterator[str]:
    cohort = subject.cohort
    if not all(design.varying_terms for design in subject.designs.values()):
        hazards = "subdistribution hazards" if subject.is_fine_gray else "hazards"
        tests = "score tests" if fits_of(subject.result).sets.is_plain else "robust score tests"
        yield (
            f"We tested proportional {hazards} by {tests} on the Schoenfeld residuals "
            f"{sources.cite('grambsch')}."
        )
    if any(design.varying_terms for design in subject.designs.values()):
        yield f"Time-varying effects were tested by joint Wald tests {sources.cite('keogh')}."
    if not subject.matched:
        yield from _curves(subject, sources)
    if subject.has_complete_cases:
        cases = "intervals" if cohort.imputed_by_visit else "cases"
        yield f"We also analysed the complete {cases} {sources.cite('sterne')}."
    if subject.sensitivity:
        deltas = subject.sensitivity.deltas
        shifts = []
        for name in deltas[0]:
            values = dict.fromkeys(f"{delta[name]:g}" for delta in deltas)
            shifts.append(f"{subject.labels[name]} by {series(list(values))}")
        yield (
            "To allow for values missing not at random, we repeated the analysis with the linear "
            f"predictor of the missing values shifted: {'; '.join(shifts)}."
        )
    yield f"Analyses used bayesmi {__version__}."


def _curves(subject: Subject, sources: Bibliography) -> Iterator[str]:
    weighted = subject.weighting
    if not subject.cohort.outcome.has_recurrences:
        if subject.several_causes:
            method = f"Cumulative incidence was the Aalen–Johansen estimate {sources.cite('aalen')}"
        else:
            method = f"Survival was estimated by the Kaplan–Meier method {sources.cite('kaplan')}"
        yield f"{method}{weighted}."
        if subject.shown.by and not subject.is_fine_gray:
            test = "log-rank" if fits_of(subject.result).sets.is_plain else "robust log-rank"
            what = "Cause-specific hazards were" if subject.several_causes else "It was"
            by = subject.labels[subject.shown.by]
            yield f"{what} compared between groups of {by} by the {test} test."
        if not subject.is_fine_gray:
            time = "time free of any event" if subject.several_causes else "survival time"
            yield f"We give the median and the restricted mean of the {time}."
    source = sources.cite("schemper")
    yield f"Median follow-up was estimated by reverse Kaplan–Meier {source}{weighted}."
