"""The sections on the gaps, and on what filled them."""

from collections.abc import Iterator

import numpy as np

from bayesmi import plot
from bayesmi.formatting import series, share_text
from bayesmi.report import findings, wording
from bayesmi.report.blocks import Block, Heading, Paragraph, Row, Table, draw
from bayesmi.report.frailty_and_measurement import unmeasured_groups
from bayesmi.report.layout import gallery
from bayesmi.report.subject import Subject


def gaps(subject: Subject) -> Iterator[Block]:
    cohort = subject.cohort
    yield Heading("Missing data")
    if not cohort.incomplete:
        yield Paragraph("Nothing was missing.")
        return
    if cohort.readings:
        noisy = series([subject.labels[name] for name in cohort.readings])
        text = f"A patient counts as lacking {noisy} only with no reading and no true value."
        yield Paragraph(text if subject.lacking else f"{text} None did, and nothing else had gaps.")
    if subject.lacking:
        yield _counts(subject)
    yield from unmeasured_groups(subject)
    names = [own for name in cohort.gaps for own in (name, *cohort.readings.get(name, ()))]
    names = [name for name in names if cohort.frame[name].notna().any()]
    named = cohort.frame[names].set_axis(wording.distinct_labels(subject, names), axis=1)
    yield draw("Patterns of missing values", (7, 1 + 0.28 * len(names)), plot.missingness, named)
    if cohort.readings:
        return  # Whoever lacks the true value would count as incomplete.
    caption = "Patients with complete and with incomplete data"
    if cohort.imputed_by_visit:
        caption += " at entry"
    yield findings.table_one(subject, caption, compare_complete=True)


def _counts(subject: Subject) -> Table:
    """With a covariate that changes, it counts visits as well as patients."""
    cohort, n, n_visits = subject.cohort, subject.cohort.n_patients, len(subject.cohort.frame)
    header, note = ["Variable", f"Patients, of {n}"], ""
    cells = [
        [subject.labels[name], share_text(len(own), n)] for name, own in subject.lacking.items()
    ]
    cells.append(["Any of these", share_text(subject.n_incomplete, n)])
    if cohort.imputed_by_visit:
        header.append(f"Visits, of {n_visits}")
        note = "A patient is counted who lacks the value at any visit."
        visits = [subject.lacking_rows(name) for name in subject.lacking]
        for own, rows in zip(cells, [*visits, np.any(visits, axis=0)], strict=True):
            own.append(share_text(rows.sum(), n_visits))
    return Table("Missing values", header, [Row(own) for own in cells], note)


def fills(subject: Subject) -> Iterator[Block]:
    names = [variable.name for variable in subject.cohort.incomplete]
    if not names:
        return
    yield Heading("Observed against imputed")
    yield findings.table_one(
        subject, "Variables with gaps, as observed and with the imputed values", layout="imputed"
    )
    caption, labels = "Observed and imputed values", subject.shown.labels
    yield gallery(subject, caption, names, plot.imputed, subject.imputations, labels=labels)
    text = (
        "Thin lines and dots are single imputations. Observed and imputed values differ when "
        "patients with gaps differ from the rest."
    )
    if subject.cohort.readings:
        text += " True values should be less spread out than their readings."
    yield Paragraph(f"{text} Look for imputed values that are implausible.", "quiet")


def model_checks(subject: Subject) -> Iterator[Block]:
    imputations, fit = subject.imputations, subject.imputations.fit
    if fit is None:
        traces = imputations.traces
        if traces is not None and traces["iteration"].nunique() > 1:
            yield Heading("Traces of the chains")
            caption = "The mean imputed value at each iteration, which should show no trend"
            yield gallery(subject, caption, traces["variable"].unique(), plot.traces, imputations)
        return
    table = fit.check_covariates().query("check != 'range'")
    names = table.sort_values("flagged", ascending=False, kind="stable")["variable"].unique()
    if not len(names):
        return
    yield Heading("Fit of the covariate models")
    caption, labels = "Residuals, with 95% intervals", subject.shown.labels
    yield gallery(subject, caption, names, plot.covariate_check, fit, labels=labels)
    text = (
        "Each model was checked for its distribution, mean, interactions and spread. A plot shows "
        "the clearest misfit, or the distribution if there is none. Points should lie near 0."
    )
    if table["flagged"].any():
        text += (
            " A misfit acts only through the imputed values, so it matters little if they are few."
        )
    yield Paragraph(text, "quiet")
