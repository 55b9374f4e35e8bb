"""The draft of a paper's methods, its references, and the items that it should report."""

import importlib.metadata
import platform
from collections.abc import Iterator

from bayesmi._version import __version__
from bayesmi.analysis.cox import fits_of
from bayesmi.formatting import level_text, series
from bayesmi.formula.model_matrix import Design
from bayesmi.formula.splines import TimeBasis
from bayesmi.imputation.imputations import GIVEN
from bayesmi.report import wording
from bayesmi.report.blocks import Block, Heading, Items, Paragraph, Row, Table
from bayesmi.report.frailty_and_measurement import describe_frailty_and_intervals
from bayesmi.report.references import SOURCES, Bibliography
from bayesmi.report.study_design import describe_analysis, name_model
from bayesmi.report.subject import Subject
from bayesmi.tables.scales import read_scales


def draft(subject: Subject) -> Iterator[Block]:
    sources = Bibliography()
    yield Heading("Draft methods")
    yield Paragraph(" ".join(_analysis(subject, sources)))
    yield Paragraph(" ".join(wording.describe_imputation(subject, sources)))
    yield Paragraph(" ".join(_checks(subject, sources)))
    imputations = subject.imputations
    if imputations.variables and subject.spec is None and imputations.method != GIVEN:
        yield Paragraph(
            "These imputations were saved without their options. If you set any, such as a delta, "
            "the terms for the outcome or the model of censoring, amend the text.",
            "quiet",
        )
    yield Heading("References")
    yield Items(sources.entries, numbered=True)


def _analysis(subject: Subject, sources: Bibliography) -> Iterator[str]:
    cohort, ties = subject.cohort, fits_of(subject.result).ties
    yield (
        f"We fitted {name_model(subject, sources)} to {subject.cohort.n_patients} patients, with "
        f"{ties.capitalize()}'s method for ties {sources.cite(ties)}."
    )
    by_terms: dict[str, list[str]] = {}
    for cause, design in subject.designs.items():
        by_terms.setdefault(_terms(subject, design), []).append(level_text(cause))
    for terms, causes in by_terms.items():
        which = "The model"
        if len(subject.designs) > 1:
            which += f" for {'cause' if len(causes) == 1 else 'each of causes'} {series(causes)}"
        yield f"{which} included {terms}."
    yield from describe_frailty_and_intervals(subject, sources)
    yield from describe_analysis(subject, sources)
    if cohort.outcome.start[cohort.outcome.first].any():
        yield "Patients were at risk only from their entry times."


def _terms(subject: Subject, design: Design) -> str:
    """A design in words, with each reference level, spline, change over time and stratum."""
    (scales,) = read_scales(subject.cohort, [design], subject.shown.labels, None)
    phrases = {}
    for column, basis in zip(design.columns, design.bases, strict=True):
        label, part = subject.term_labels[column.term], column.parts[0]
        details = []
        if len(column.parts) > 1:
            label = f"the interaction {label}"
        elif part.spline_term is not None:
            knots = series([_number(knot) for knot in design.knots[part.factor]])
            details.append(f"a restricted cubic spline with knots at {knots}")
        elif part.tree in scales and scales[part.tree].kind == "levels":
            details.append(f"reference: {scales[part.tree].base.text}")
        if basis:
            details.append(_over_time(basis, subject.in_units))
        phrases[column.term] = f"{label} ({'; '.join(details)})" if details else label
    text = series(list(phrases.values()))
    if design.strata:
        strata = series([subject.labels[name] for name in design.strata])
        text += f", with a separate baseline hazard for each level of {strata}"
    return text


def _number(value: float) -> str:
    return level_text(float(f"{value:.4g}"))


def _over_time(basis: TimeBasis, unit: str) -> str:
    times = series([_number(knot) for knot in basis.knots]) + unit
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
    if not subject.cohort.outcome.has_repeats:
        if subject.several_causes:
            method = f"Cumulative incidence was the Aalen–Johansen estimate {sources.cite('aalen')}"
        else:
            method = f"Survival was estimated by the Kaplan–Meier method {sources.cite('kaplan')}"
        yield f"{method}{weighted}."
        if subject.shown.by and not subject.is_fine_gray:
            test = "log-rank" if fits_of(subject.result).sets.is_plain else "robust log-rank"
            yield f"Groups of {subject.labels[subject.shown.by]} were compared by the {test} test."
    source = sources.cite("schemper")
    yield f"Median follow-up was estimated by reverse Kaplan–Meier {source}{weighted}."


def checklist(subject: Subject) -> Iterator[Block]:
    if not subject.cohort.incomplete:
        return
    draft_methods = "Draft methods"
    if subject.imputations.method == GIVEN:
        draft_methods = "For you to add: the imputations were made elsewhere."
    departures = "Not done. Use --delta, or bayesmi.sensitivity."
    if subject.sensitivity:
        departures = "Sensitivity to values missing not at random"
    complete = f"{subject.ratios.capitalize()}. Discuss any differences."
    differences = "Missing data"
    if not subject.has_complete_cases:
        complete = "Not possible: no patient has the true value."
    if subject.cohort.readings:
        differences = "For you to add, if any patient lacks more than the true value."
    items = {
        "How many values each variable lacks, and how many patients are complete": "Missing data",
        "Why values are missing, in terms of other variables where possible": "For you to add",
        "Patients excluded for missing data": "Patients. Add any excluded before this analysis.",
        "How complete and incomplete patients differ": differences,
        "The method, and what it assumes": draft_methods,
        "The software and its settings": draft_methods,
        "The number of imputations": "Draft methods",
        "The variables in the imputation model": draft_methods,
        "How skewed and categorical variables were handled": draft_methods,
        "Whether interactions in the analysis were in the imputation model": draft_methods,
        "Observed against imputed values": "Observed against imputed",
        "Complete-case results, beside the imputed": complete,
        "Why missing at random is plausible, given the variables used": "For you to add",
        "Robustness to departures from missing at random": departures,
    }
    yield Heading("What to report")
    rows = [Row(cells) for cells in items.items()]
    caption = "The reporting items of Sterne and others, and the sections that have them"
    yield Table(caption, ["Item", "Where"], rows, SOURCES["sterne"], text_columns=2)


def versions(subject: Subject) -> Iterator[Block]:
    imputations = subject.imputations
    libraries = ["numpy", "scipy", "pandas"]
    if imputations.fit is not None:
        libraries.append("jax")
    found = [f"bayesmi {__version__}", f"Python {platform.python_version()}"]
    found += [f"{name} {importlib.metadata.version(name)}" for name in libraries]
    run = f"Method {imputations.method}, m = {imputations.m}"
    if imputations.seed is not None:
        run += f", seed {imputations.seed}"
    yield Heading("Versions and seed")
    yield Paragraph(f"{run}. {', '.join(found)}.", "quiet")
