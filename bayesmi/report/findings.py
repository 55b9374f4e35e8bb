"""The sections with a paper's results."""

import warnings
from collections.abc import Iterator

import pandas as pd

from bayesmi import plot
from bayesmi.errors import BayesmiError, ImputationWarning
from bayesmi.formatting import p_text
from bayesmi.joint.posterior.results import findings_of
from bayesmi.pooling.congeniality import OneCauseWarning
from bayesmi.report import wording
from bayesmi.report.blocks import Block, Gallery, Heading, Paragraph, Row, Table, draw
from bayesmi.report.layout import MOST_ABREAST, counted, gallery, in_parts, nested, with_causes
from bayesmi.report.subject import Subject
from bayesmi.survival.cox.ph_test import OVERALL


def opening(subject: Subject) -> Iterator[Block]:
    cohort = subject.cohort
    for formula in [cohort.formula] if isinstance(cohort.formula, str) else cohort.formula:
        yield Paragraph(formula, "code")
    sound, verdict = wording.verdict(subject)
    if sound is None:
        yield Paragraph(verdict, "note", "Convergence.")
    elif sound:
        yield Paragraph(verdict, "good", "Convergence.")
    else:
        yield Paragraph(verdict, "bad", "Convergence problem.")
    fit = subject.imputations.fit
    misfit = None if fit is None else findings_of(fit).misfit
    for note in dict.fromkeys([*subject.notes, *([misfit] if misfit else []), *subject.data_notes]):
        yield Paragraph(note, "note", "Please check.")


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
    if subject.is_fine_gray and by in subject.imputations.variables:
        yield Paragraph(
            f"The imputation of {subject.labels[by]} did not tell a competing event from being "
            "free of any, so do not compare its groups' pooled competing events or follow-up.",
            "note",
            "Note.",
        )
    columns = range(1, len(whole.header))
    if len(columns) <= MOST_ABREAST:
        yield whole
        return
    pooled = [j for j in columns if whole.header[j].endswith(": pooled")]
    yield from in_parts(whole, [[j for j in columns if j not in pooled], pooled])


def table_one(
    subject: Subject, caption: str, *, by: str | None = None, compare_complete: bool = False
) -> Table:
    """Table 1, under a caption that says whom it stands for."""
    labels = subject.shown.labels
    with warnings.catch_warnings(action="ignore", category=OneCauseWarning):
        table = subject.imputations.table_one(by, labels=labels, compare_complete=compare_complete)
    if subject.matched:
        return nested(f"{caption}, in the matched sets and not the cohort", table)
    return nested(caption + subject.weighting, table)


def hazard_ratios(subject: Subject) -> Iterator[Block]:
    result, labels, per = subject.result, subject.shown.labels, subject.shown.per
    yield Heading(subject.ratios.capitalize())
    imputed = bool(subject.imputations.variables)
    table = result.table(
        labels=labels, per=per, crude=True, complete_case=subject.has_complete_cases
    )
    model = "Fine–Gray" if subject.is_fine_gray else "Cox"
    yield nested(f"{subject.ratios.capitalize()} from the {model} model", table)
    if imputed:
        yield Paragraph(wording.describe_precision(subject), "quiet")
    rows = len(table) + table["Variable"].ne("").sum() / 2 + len(subject.designs)
    caption = f"Adjusted {subject.ratios}, with 95% intervals"
    yield draw(caption, (8, 1 + 0.22 * rows), plot.forest, result, labels=labels, per=per)


def _tests(subject: Subject, caption: str, tests: pd.DataFrame, note: str) -> Table:
    """``tests`` has the columns of ``ph_test``, with labels for terms."""
    rows = [
        Row([test.term, f"{test.statistic:.2f}", f"{test.df:g}", p_text(test.p)])
        for test in tests.itertuples()
    ]
    statistic = "F (D1)" if subject.result.m > 1 else "χ²"
    header = ["Term", statistic, "df", "p"]
    return Table(
        caption, header, with_causes(rows, list(tests["cause"]), len(subject.designs) > 1), note
    )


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
    yield _tests(subject, "Tests of non-linearity", table, note)
    caption = f"Adjusted {subject.ratios} against the median, with 95% bands"
    labels = subject.shown.labels
    yield gallery(subject, caption, list(tests), plot.hazard_ratio_curve, result, labels=labels)


def proportional_hazards(subject: Subject) -> Iterator[Block]:
    result, analysed = subject.result, subject.designs
    hazards = "subdistribution hazards" if subject.is_fine_gray else "hazards"
    options = {"labels": subject.shown.labels, "time_unit": subject.shown.time_unit}
    yield Heading(f"Proportional {hazards}")
    varying = {
        column.name: None
        for design in analysed.values()
        for column, basis in zip(design.columns, design.bases, strict=True)
        if basis
    }
    if varying:
        caption = f"{subject.ratios.capitalize()} over time, with 95% bands"
        yield gallery(subject, caption, list(varying), plot.effect, result, **options)
    tests = result.ph_test(overall=True)
    labels = {**subject.term_labels, OVERALL: "These terms together"}
    note = "A small p suggests that the hazard ratio changes with time. "
    if varying:
        note += "A cause with time-varying effects has Wald tests of those alone. "
    if not all(design.varying_terms for design in analysed.values()):
        note += "Constant effects have score tests, against Kaplan–Meier time. "
        note += "To let one change, write tve(name) in the formula."
    named = tests.assign(term=tests["term"].map(labels))
    yield _tests(subject, f"Tests of proportional {hazards}", named, note)

    constant = [cause for cause, design in analysed.items() if not design.varying_terms]
    tested = tests[tests["cause"].isin(constant) & (tests["term"] != OVERALL)]
    if tested.empty:
        return
    with warnings.catch_warnings(action="ignore", category=ImputationWarning):
        # The test has just given the same warning, for all of the terms at once.
        pictures = [
            draw(
                labels[t.term], (7, 2.9), plot.schoenfeld, result, t.term, cause=t.cause, **options
            )
            for t in tested.nsmallest(3, "p").itertuples()
        ]
    caption = f"Scaled Schoenfeld residuals, smallest p first{counted(len(pictures), len(tested))}"
    yield Gallery(
        f"{caption}. The smooth is flat if {hazards} are proportional", pictures, abreast=1
    )
