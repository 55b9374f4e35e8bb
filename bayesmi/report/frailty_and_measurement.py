"""What the report says of a frailty, of readings with error, and of covariates that change."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmi.data.groups import GROUP
from bayesmi.data.reading_scales import on_slopes, slope_owner
from bayesmi.formatting import expression_text, format_number, level_text, series, share_text
from bayesmi.imputation.imputations import GIVEN
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.report.blocks import Block, Heading, Paragraph, Row, Table
from bayesmi.report.references import Bibliography
from bayesmi.report.subject import Subject


def describe_frailty_and_intervals(subject: Subject, sources: Bibliography) -> Iterator[str]:
    cohort = subject.cohort
    if cohort.groups is not None:
        hazards = "Each cause's log hazard" if subject.several_causes else "The log hazard"
        yield (
            f"{hazards} had a normal random intercept, or frailty, for each of the "
            f"{len(cohort.groups.labels)} levels of {subject.labels[cohort.groups.name]}, fitted "
            f"by penalised partial likelihood {sources.cite('ripatti')}. Hazard ratios therefore "
            "compare patients with the same frailty."
        )
    if cohort.changing:
        yield (
            f"Follow-up was split into {len(cohort.frame)} intervals {sources.cite('andersen')}, "
            f"and {series([subject.labels[name] for name in cohort.changing])} could change from "
            "one to the next, at a visit."
        )


def describe_readings(subject: Subject, sources: Bibliography) -> Iterator[str]:
    cohort = subject.cohort
    for name, columns in cohort.readings.items():
        label, known = subject.labels[name], np.count_nonzero(~np.isnan(cohort.baseline[name]))
        repeated = np.count_nonzero((~np.isnan(cohort.measured(name))).sum(axis=0) > 1)
        evidence = [f"{repeated} patients had more than one reading"] if repeated else []
        if known:
            evidence.append(f"the true value was known in {known} patients")
        yield (
            f"We took {series([subject.labels[own] for own in columns])} to measure {label} with "
            f"error, and treated its true value as missing data {sources.cite('keogh-bartlett')}; "
            f"{series(evidence)}."
        )
        scale = " on the log scale" if cohort.variables[name].family.name == "lognormal" else ""
        scales = cohort.scales(name)
        kinds = {slope_owner(scales, j) for j in range(len(columns))}
        variances = "one variance" if len(kinds) == 1 else "a variance for each kind of reading"
        yield (
            f"Errors were assumed to be normal{scale}, with {variances}, and independent of each "
            "other, the covariates and the outcome."
        )
        slopes = on_slopes([subject.labels[own] for own in columns], scales, past=True)
        yield f"Each reading was linear in the true value{scale}: {'; '.join(slopes)}."


def describe_visits(subject: Subject) -> Iterator[str]:
    if subject.cohort.imputed_by_visit and subject.imputations.method != GIVEN:
        yield (
            "A value that was missing at a visit was imputed from a mixed model and the hazard of "
            "that visit's own interval. Nothing was carried forward."
        )


def describe_covariate(subject: Subject, covariate: CovariateModel) -> Iterator[str]:
    """What a covariate's model has for each centre, patient and reading."""
    groups, readings = subject.cohort.groups, covariate.readings
    if groups is not None and any(effect.groups == GROUP for effect in covariate.effects):
        yield f"That model had a random intercept for each level of {subject.labels[groups.name]}."
    if any(effect.times is not None for effect in covariate.effects):
        yield "Each patient had a random level, and a random slope in time."
    if covariate.measurement.when == "first visit":
        yield "It had one value for each patient."
    if readings is not None and len(readings.shift_prior.mean):
        first, *_ = readings.columns
        shifted = readings.columns[-len(readings.shift_prior.mean) :]
        against = "the true value" if first in shifted else subject.labels[first]
        names = series([subject.labels[name] for name in shifted])
        yield f"The mean of {names} could differ from that of {against}."


def frailty(subject: Subject) -> Iterator[Block]:
    groups = subject.cohort.groups
    if groups is None:
        return
    yield Heading("Frailty")
    pooled, fit = subject.result.frailty_variance(), subject.imputations.fit
    header = ["Cause", "Variance", "Hazard ratio for 1 SD"]
    cells = [
        [level_text(cause), format_number(variance), f"{np.exp(np.sqrt(variance)):.2f}"]
        for cause, variance in zip(pooled["cause"], pooled["estimate"], strict=True)
    ]
    note = "The hazard ratio sets a group whose frailty is one SD above the mean against the mean."
    if fit is not None:
        header.append("Variance in the joint model (95% CrI)")
        for own, row in zip(cells, fit.frailty_variance().itertuples(), strict=True):
            own.append(_interval(row.estimate, row.lower, row.upper))
        note += " The joint model's is a posterior median, adjusted for any auxiliary variables."
        note += " CrI, credible interval."
    first = 0 if subject.several_causes else 1
    caption = f"Variance of the log hazard between levels of {subject.labels[groups.name]}"
    yield Table(caption, header[first:], [Row(own[first:]) for own in cells], note)


def readings(subject: Subject) -> Iterator[Block]:
    cohort, fit, n = subject.cohort, subject.imputations.fit, subject.cohort.n_patients
    if not cohort.readings:
        return
    yield Heading("Measurement error")
    rows = []
    for name, columns in cohort.readings.items():
        rows.append(Row([subject.labels[name], "", ""]))
        measures = [*zip([subject.labels[c] for c in columns], cohort.measured(name), strict=True)]
        for label, x in [*measures, ("The true value", cohort.baseline[name])]:
            seen = x[~np.isnan(x)]
            spread = ""
            if len(seen) > 1:
                spread = f"{format_number(seen.mean())} ({format_number(seen.std(ddof=1))})"
            rows.append(Row([label, share_text(len(seen), n), spread], indented=True))
    yield Table("Readings", ["Measurement", f"Patients with it, of {n}", "Mean (SD)"], rows)
    if fit is None:
        text = "The reliability needs the fit, and these imputations were saved without it."
        yield Paragraph(text, "note", "Left out.")
        return
    yield _reliability(subject, fit.reliability(by_reading=True))


def _reliability(subject: Subject, found: pd.DataFrame) -> Table:
    header = ["Variable", "Reliability (95% CrI)", "SD of the error"]
    cells = [
        [
            expression_text(row.variable, subject.labels),
            _interval(row.estimate, row.lower, row.upper),
            format_number(row.error_sd),
        ]
        for row in found.itertuples()
    ]
    note = "Reliability is the share of one reading's variance that is the true value's. "
    if (found["slope_lower"] < found["slope_upper"]).any():
        header[1:1] = ["Reading", "Slope (95% CrI)"]
        for own, row in zip(cells, found.itertuples(), strict=True):
            slope = _interval(row.slope, row.slope_lower, row.slope_upper)
            names = series([subject.labels[name] for name in row.readings])
            own[1:1] = [names, slope if row.slope_lower < row.slope_upper else "1 (assumed)"]
        note += "The slope and the error are in the reading's own unit, or its logarithm. "
    note += (
        "The hazard ratios are those of the true value. Estimates are posterior medians; CrI, "
        "credible interval."
    )
    return Table("Reliability of one reading", header, [Row(own) for own in cells], note)


def _interval(*limits: float) -> str:
    estimate, lower, upper = map(format_number, limits)
    return f"{estimate} ({lower} to {upper})"


def unmeasured_groups(subject: Subject) -> Iterator[Block]:
    """The groups of a frailty in which nobody has a variable."""
    cohort, groups = subject.cohort, subject.cohort.groups
    if groups is None or len(groups.labels) == subject.cohort.n_patients:
        return
    for name in cohort.gaps:
        seen = np.bincount(groups.index, ~np.isnan(cohort.rough_values[name]))
        if not seen.all():
            yield Paragraph(
                f"In {np.count_nonzero(seen == 0)} of the {len(seen)} levels of "
                f"{subject.labels[groups.name]}, no patient had a value of {subject.labels[name]}. "
                "Their imputations rest on the other levels."
            )
