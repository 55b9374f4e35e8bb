"""The comparison of two treatments under propensity weights."""

from collections.abc import Iterator

import numpy as np

from bayesmi import plot
from bayesmi.analysis.cox import fits_of
from bayesmi.analysis.propensity import BALANCED, Propensity, arm_sizes, weighting_of
from bayesmi.design.treatment_weights import ESTIMANDS
from bayesmi.errors import BayesmiError
from bayesmi.formatting import (
    expression_text,
    format_number,
    level_text,
    p_text,
    ratio_text,
    series,
)
from bayesmi.plot.at_risk import round_times
from bayesmi.report.blocks import Block, Heading, Paragraph, Row, Table, draw
from bayesmi.report.references import SOURCES
from bayesmi.report.subject import Subject

_WEIGHTS = {
    "ate": "stabilised inverse probability weights",
    "att": "weights that made the untreated like the treated",
    "overlap": "overlap weights",
}


def check(subject: Subject) -> None:
    if subject.propensity is None:
        return
    theirs = weighting_of(subject.propensity).sets.cohort.outcome
    if not np.array_equal(theirs.exit, subject.cohort.outcome.exit):
        raise BayesmiError("propensity= must come from the report's own imputations.")


def effects(subject: Subject) -> Iterator[Block]:
    if (own := subject.propensity) is None:
        return
    weighting, unit = weighting_of(own), subject.shown.time_unit
    untreated, treated = (level_text(level) for level in weighting.levels)
    name = subject.labels[own.treatment]
    yield Heading("Comparison of treatments")
    yield Paragraph(" ".join(_methods(subject, own)))
    for doubt in weighting.doubts:
        yield Paragraph(doubt, "bad", "Caution.")
    rows, ties = [], fits_of(subject.result).ties
    result = own.fine_gray(ties=ties) if subject.is_fine_gray else own.cox(ties=ties)

    def of(cause: object) -> str:
        return f", cause {level_text(cause)}" if subject.several_causes else ""

    for x in result.summary().itertuples():
        ratio = ratio_text(x.hr, x.hr_lower, x.hr_upper)
        rows.append(Row([f"{subject.ratios.capitalize()[:-1]}{of(x.cause)}", ratio, p_text(x.p)]))
    outcome = subject.cohort.outcome
    if not outcome.has_recurrences:
        is_treated = weighting.arms[0].treated[weighting.recipients.of_row]
        ends = [np.quantile(outcome.exit[arm], 0.9) for arm in (is_treated, ~is_treated)]
        tau = float(round_times(float(min(ends)), unit)[-1])
        by = f"{level_text(tau)}{subject.in_units}"
        for x in own.risk_difference(tau).itertuples():
            cell = f"{100 * x.estimate:.1f} ({100 * x.lower:.1f} to {100 * x.upper:.1f})"
            rows.append(Row([f"Risk difference by {by}{of(x.cause)}, % points", cell, p_text(x.p)]))
        (x,) = own.restricted_mean(tau, difference=True).itertuples()
        cell = "{} ({} to {})".format(*map(format_number, (x.estimate, x.lower, x.upper)))
        rows.append(Row([f"Difference in restricted mean to {by}", cell, p_text(x.p)]))
    caption = f"Weighted effects of {name}: {treated} against {untreated}"
    note = "CI, confidence interval. Any horizon was chosen from the follow-up."
    yield Table(caption, ["Effect", "Estimate (95% CI)", "p"], rows, note)
    if not outcome.has_recurrences:
        curves = own.aalen_johansen() if subject.several_causes else own.kaplan_meier()
        caption = f"Weighted curves by {name}, with 95% bands"
        yield draw(caption, (6.5, 3.8), plot.curves, curves, time_unit=unit)


def _methods(subject: Subject, own: Propensity) -> Iterator[str]:
    weighting = weighting_of(own)
    confounders = [subject.labels[n] for n in weighting.confounders.cohort.designs[0].variables]
    yield (
        f"We estimated the propensity score by logistic regression on {series(confounders)}. We "
        f"used {_WEIGHTS[own.estimand]}, for the marginal effect in {ESTIMANDS[own.estimand]}."
    )
    if len(weighting.arms) > 1:
        yield "Scores and effects were estimated in each data set, and the effects pooled."
    yield "Standard errors were robust, and took the weights as known."
    (n0, effective0), (n1, effective1) = arm_sizes(weighting)
    before, after = own.balance()[["before", "after"]].abs().max()
    yield (
        f"The {n1:.0f} treated and {n0:.0f} untreated patients had effective sizes of "
        f"{effective1:.0f} and {effective0:.0f}. The largest standardised difference was "
        f"{before:.2f} before weighting, and {after:.2f} after."
    )


def balance(subject: Subject) -> Iterator[Block]:
    if (own := subject.propensity) is None:
        return
    table = own.balance()
    rows = [
        Row([expression_text(term, subject.labels), *(f"{x:z.3f}" for x in numbers)])
        for term, *numbers in table.itertuples(index=False)
    ]
    yield Heading("Balance of the confounders")
    note = (
        f"Treated less untreated, as means over the data sets. Under {BALANCED} is usually "
        f"accepted. The analysis follows {SOURCES['leyrat']}"
    )
    header = ["Term", "Unweighted", "Weighted", "Worst in one data set"]
    yield Table("Standardised differences", header, rows, note)
    size = (6.5, 1.2 + 0.26 * len(table))
    yield draw(
        "Balance before and after weighting", size, plot.balance, own, labels=subject.shown.labels
    )
