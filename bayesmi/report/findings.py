"""The sections with a paper's results."""

from collections.abc import Iterator

import pandas as pd

from bayesmi import plot
from bayesmi.analysis.cox import CoxResult, fits_of
from bayesmi.errors import BayesmiError
from bayesmi.formatting import level_text
from bayesmi.report import wording
from bayesmi.report.blocks import Block, Heading, Paragraph, Table, draw
from bayesmi.report.layout import gallery, in_parts, nested, table_of_tests
from bayesmi.report.subject import Subject


def opening(subject: Subject, n_notes: int) -> Iterator[Block]:
    """What must be seen before the main text is used."""
    sound, verdict = wording.verdict(subject)
    if sound is False:
        yield Paragraph(verdict, "bad", "Convergence problem.")
    if n_notes:
        notes = "the note" if n_notes == 1 else f"the {n_notes} notes"
        yield Paragraph(f"Draft. Read {notes} at the start of the supplement first.", "quiet")


def checks(subject: Subject) -> Iterator[Block]:
    cohort = subject.cohort
    yield Heading("To check")
    for formula in [cohort.formula] if isinstance(cohort.formula, str) else cohort.formula:
        yield Paragraph(formula, "code")
    sound, verdict = wording.verdict(subject)
    if sound is not False:
        yield Paragraph(verdict, "good" if sound else "note", "Convergence.")
    if subject.imputations.variables:
        yield _precision(subject.result, "Imputations.")
        for _, result in subject.fine_gray:
            cause = level_text(fits_of(result).sets.study.subdistribution)
            yield _precision(result, f"Imputations for the Fine–Gray model of cause {cause}.")
    for note in wording.notes(subject):
        yield Paragraph(note, "note", "Please check.")


def _precision(result: CoxResult, lead: str) -> Paragraph:
    is_enough = result.imputations_needed() <= result.m
    return Paragraph(wording.describe_precision(result), "good" if is_enough else "note", lead)


def patients(subject: Subject) -> Iterator[Block]:
    yield Heading("Patients")
    yield Paragraph(wording.describe_patients(subject))
    by = subject.shown.by
    caption = f"Characteristics of the patients{subject.by_phrase(by)}"
    whole = table_one(subject, caption, by=by)
    if subject.matched:
        yield Paragraph(
            "Follow-up, and the characteristics of the cohort: matched sets have far more than "
            "their share of cases. The table describes the sets alone.",
            "note",
            "Left out.",
        )
    yield from in_parts(whole, [range(1, len(whole.header))])


def table_one(
    subject: Subject,
    caption: str,
    *,
    by: str | None = None,
    compare_complete: bool = False,
    layout: str = "paper",
) -> Table:
    """Table 1, under a caption that says whom it stands for."""
    table = subject.imputations.table_one(
        by, labels=subject.shown.labels, compare_complete=compare_complete, layout=layout
    )
    if unit := subject.shown.time_unit:
        table = table.replace({"Variable": {"Follow-up, median": f"Follow-up in {unit}, median"}})
    if subject.matched:
        return nested(f"{caption}, in the matched sets and not the cohort", table)
    return nested(caption + subject.weighting, table)


def hazard_ratios(subject: Subject) -> Iterator[Block]:
    result, labels, per = subject.result, subject.shown.labels, subject.shown.per
    yield Heading(subject.ratios.capitalize())
    table = result.table(
        labels=labels, per=per, crude=True, complete_case=subject.has_complete_cases
    )
    # The crude ratios are pooled too, so that word would not set this column apart.
    table.columns = table.columns.str.replace("Pooled ", "Adjusted ")
    if table["Overall p"].eq("").all():
        table = table.drop(columns="Overall p")
    if subject.has_complete_cases:
        table.attrs["notes"].append("Complete-case ratios are adjusted too.")
    table.attrs["notes"].append("The p values belong to the column of adjusted ratios.")
    if "Person-time" in table and subject.shown.time_unit:
        table.attrs["notes"].append(f"Person-time is in {subject.shown.time_unit}.")
    model = "Fine–Gray model" if subject.is_fine_gray else "Cox model"
    if len(subject.designs) > 1:
        model = "cause-specific Cox models"
    yield nested(f"{subject.ratios.capitalize()} from the {model}", table)
    rows = len(table) + table["Variable"].ne("").sum() / 2 + len(subject.designs)
    caption = f"Adjusted {subject.ratios}, with 95% intervals"
    yield draw(caption, (8, 1 + 0.22 * rows), plot.forest, result, labels=labels, per=per)


def curved_effects(subject: Subject) -> Iterator[Block]:
    result, tests = subject.result, {}
    for name, variable in subject.cohort.variables.items():
        if not variable.levels:
            try:
                tests[name] = result.nonlinearity_test(name).assign(term=subject.labels[name])
            except BayesmiError:
                continue  # The model has it as a straight line, or not at all.
    if not tests:
        return
    yield Heading("Non-linear effects")
    order = subject.cohort.outcome.causes.index
    table = pd.concat(tests.values()).sort_values(
        "cause", key=lambda c: c.map(order), kind="stable"
    )
    note = "Each is the Wald test of the terms by which the effect leaves a straight line."
    yield table_of_tests(subject, "Tests of non-linearity", table, note)
    caption = f"Adjusted {subject.ratios} against the median, with 95% bands"
    labels = subject.shown.labels
    yield gallery(subject, caption, list(tests), plot.hazard_ratio_curve, result, labels=labels)
