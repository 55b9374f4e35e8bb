"""The sections on whether hazard ratios change with time."""

import warnings
from collections.abc import Iterator

import pandas as pd

from bayesmi import plot
from bayesmi.analysis.cox import CoxResult, fits_of
from bayesmi.errors import ImputationWarning
from bayesmi.formatting import level_text, p_text, series
from bayesmi.imputation.imputations import data_sets
from bayesmi.report.blocks import Block, Gallery, Heading, Paragraph, draw
from bayesmi.report.layout import counted, gallery, table_of_tests
from bayesmi.report.subject import Subject
from bayesmi.survival.cox.ph_test import OVERALL, schoenfeld_tests

SMALL_P = 0.05
MANY_GAPS = 0.1  # the share from which imputing a constant effect costs a test much of its power


def _hazards(subject: Subject) -> str:
    return "subdistribution hazards" if subject.is_fine_gray else "hazards"


def _of_constant_effects(subject: Subject, found: pd.DataFrame) -> pd.DataFrame:
    constant = [cause for cause, design in subject.designs.items() if not design.varying_terms]
    return found[found["cause"].isin(constant)]


def over_time(subject: Subject) -> Iterator[Block]:
    """For the main text: what the tests found, and any effects that were let change."""
    yield Heading(f"Proportional {_hazards(subject)}")
    sentences = []
    for cause, own in _of_constant_effects(subject, subject.ph_tests).groupby("cause", sort=False):
        overall, terms = own[own["term"] == OVERALL], own[own["term"] != OVERALL]
        which = f" for cause {level_text(cause)}" if len(subject.designs) > 1 else ""
        small = [
            f"{subject.term_labels[test.term]} ({_p_is(test.p)})"
            for test in terms[terms["p"] < SMALL_P].itertuples()
        ]
        each = f"No single term had p < {SMALL_P}"
        if small:
            each = f"Tests of single terms suggested a changing effect of {series(small)}"
        sentences.append(
            f"The global test of proportional {_hazards(subject)}{which} gave "
            f"{_p_is(overall['p'].min())}. {each}."
        )
    for _, result in subject.fine_gray:
        sentences += _of_subdistribution(result)
    if sentences:
        yield Paragraph(" ".join(sentences))
    varying = {
        column.name: None
        for design in subject.designs.values()
        for column, basis in zip(design.columns, design.bases, strict=True)
        if basis
    }
    if varying:
        caption = f"{subject.ratios.capitalize()} over time, with 95% bands"
        options = {"labels": subject.shown.labels, "time_unit": subject.shown.time_unit}
        yield gallery(subject, caption, list(varying), plot.effect, subject.result, **options)


def _of_subdistribution(result: CoxResult) -> Iterator[str]:
    ((cause, fit, _),) = fits_of(result)
    if not fit.design.varying_terms:
        p = schoenfeld_tests(fit, "km", overall=True, approximate=False)[OVERALL]["p"]
        yield (
            f"In the Fine–Gray model of cause {level_text(cause)}, the global test gave {_p_is(p)}."
        )


def _p_is(p: float) -> str:
    text = p_text(p) or "not estimable"
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def tests(subject: Subject) -> Iterator[Block]:
    hazards, found = _hazards(subject), subject.ph_tests
    yield Heading(f"Tests of proportional {hazards}")
    constant = _of_constant_effects(subject, found)
    notes = []
    if len(constant) < len(found):
        notes.append("A cause with time-varying effects has Wald tests of those alone.")
    if len(constant):
        notes.append("Constant effects have score tests, against Kaplan–Meier time.")
    labels = {**subject.term_labels, OVERALL: "These terms together"}
    named = found.assign(term=found["term"].map(labels))
    note = " ".join([*notes, *_lost_power(subject)])
    yield table_of_tests(subject, f"Tests of proportional {hazards}", named, note)

    terms = constant[constant["term"] != OVERALL]
    if terms.empty:
        return
    options = {"labels": subject.shown.labels, "time_unit": subject.shown.time_unit}
    with warnings.catch_warnings(action="ignore", category=ImputationWarning):
        # The table's footnote says the same, for all of the terms at once.
        pictures = [
            draw(
                labels[t.term],
                (7, 2.7),
                plot.schoenfeld,
                subject.result,
                t.term,
                cause=t.cause,
                **options,
            )
            for t in terms.nsmallest(3, "p").itertuples()
        ]
    caption = f"Scaled Schoenfeld residuals, smallest p first{counted(len(pictures), len(terms))}"
    yield Gallery(
        f"{caption}. The smooth is flat if {hazards} are proportional", pictures, abreast=1
    )


def _lost_power(subject: Subject) -> Iterator[str]:
    sets = data_sets(subject.imputations)
    free = {
        term.variables[0] for term in sets.added_terms if term.varies and term.cause is not None
    }
    columns = [column for design in subject.designs.values() for column in design.columns]
    free |= {name for column in columns if column.term in sets.varying for name in column.variables}
    analysed = {name for column in columns for name in column.variables}
    names = [
        subject.labels[name]
        for name in subject.lacking
        if name in analysed - free and subject.lacking_rows(name).mean() >= MANY_GAPS
    ]
    if names:
        yield f"Tests have less power for {series(names)}, imputed with effects taken as constant."
