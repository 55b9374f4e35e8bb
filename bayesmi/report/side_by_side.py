"""The sections that set other estimates of the same hazard ratios beside the main ones."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayesmi import plot
from bayesmi.analysis.cox import CoxResult, fits_of
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError
from bayesmi.formatting import level_text, p_text
from bayesmi.frequentist.aipw import AipwResult
from bayesmi.pooling.rubin import Rubin
from bayesmi.report.blocks import Block, Heading, Paragraph, Table, draw
from bayesmi.report.layout import in_parts, nested
from bayesmi.report.subject import Subject
from bayesmi.survival.predictions import study_of
from bayesmi.tables.hazard_ratios import complete_case_estimates, ratio_cell
from bayesmi.tables.rows import Estimates, RatioRow, Section, ratio, sections_of
from bayesmi.workflow.compare import Comparison
from bayesmi.workflow.sensitivity import Sensitivity

COMPLETE = "complete-case"
_NAMES = {
    COMPLETE: "the complete cases",
    "fcs": "chained equations",
    "pmm": "predictive mean matching",
    "nnmi": "nearest-neighbour imputation",
    "aipw": "augmented inverse probability weighting",
    "smc": "substantive-model-compatible chained equations",
    "bayes": "the Bayesian joint model",
}


def check(subject: Subject) -> None:
    """Refuse results of another model or other data, whose rows would not mean the same."""
    comparison, sensitivity, main = subject.comparison, subject.sensitivity, subject.result
    if not isinstance(comparison, Comparison | None):
        raise BayesmiError("comparison must be the result of bayesmi.compare.")
    if not isinstance(sensitivity, Sensitivity | None):
        raise BayesmiError("sensitivity must be the result of bayesmi.sensitivity.")
    others: list[CoxResult | AipwResult] = [*sensitivity.results] if sensitivity else []
    if comparison:
        others += [found for method, found in comparison.results.items() if method != COMPLETE]
    for other in others:
        study = study_of(other) if isinstance(other, CoxResult) else StudyDesign()
        if study.as_asked != study_of(main).as_asked:
            raise BayesmiError(
                "comparison or sensitivity is of another design than the imputations. Give them "
                "all the same subdistribution, censoring, weights, subcohort, cohort_size and "
                "estimator."
            )
        if isinstance(other, CoxResult) and fits_of(other).ties != fits_of(main).ties:
            raise BayesmiError("comparison or sensitivity has other ties. Give all the same ties=.")
        same = other.covariance.index.equals(main.covariance.index)
        if not same or (
            isinstance(other, CoxResult) and (other.n, other.knots) != (main.n, main.knots)
        ):
            raise BayesmiError(
                "comparison or sensitivity has other terms, knots or rows than the imputations. "
                "Make them all from one formula and one data frame."
            )


def _estimates(result: CoxResult | AipwResult | None, section: Section, robust: bool) -> Estimates:
    """A result's coefficients for one cause. None stands for the complete cases."""
    if result is None:
        return complete_case_estimates(section, robust)
    if isinstance(result, CoxResult):
        fit, rubin = fits_of(result).of_cause(section.k)
        return Estimates(rubin, ~np.isin(fit.design.names, fit.unbounded))
    table = result.summary()
    own = (table["cause"] == section.cause).to_numpy()
    coef, covariance = table["coef"].to_numpy()[own], result.covariance.to_numpy()[np.ix_(own, own)]
    return Estimates(Rubin(coef[None], covariance[None], math.inf), np.isfinite(coef))


def _keyed_rows(section: Section) -> Iterator[tuple[dict[str, str], RatioRow]]:
    """A cause or a variable is named only on its first row."""
    cause = level_text(section.cause)
    for block in section.blocks:
        heading = block.heading
        for row in block.rows:
            yield {"Cause": cause, "Variable": heading, "Level": row.level}, row
            cause = heading = ""


def _tables(
    subject: Subject, caption: str, results: Mapping[str, CoxResult | AipwResult | None], note: str
) -> Iterator[Table]:
    """The rows of the main table, with a column for each result and a few columns to a table."""
    records, fits = [], fits_of(subject.result)
    for section in sections_of(fits, subject.shown.labels, subject.shown.per):
        estimates = {
            name: _estimates(result, section, fits.robust) for name, result in results.items()
        }
        for keys, row in _keyed_rows(section):
            records.append(keys | {name: ratio_cell(row, x) for name, x in estimates.items()})
    table = pd.DataFrame(records)
    table.attrs["notes"] = [note]
    stub = ["Cause", "Variable", "Level"] if len(subject.designs) > 1 else ["Variable", "Level"]
    whole = nested(caption, table[[*stub, *results]])
    yield from in_parts(whole, [range(1, len(whole.header))])


def subdistribution(subject: Subject) -> Iterator[Block]:
    """Each Fine–Gray model's ratios, in the rows of the same cause's Cox model."""
    if not subject.fine_gray:
        return
    yield Heading("Cause-specific and subdistribution hazard ratios")
    fits, rows = fits_of(subject.result), []
    sections = {own.k: own for own in sections_of(fits, subject.shown.labels, subject.shown.per)}
    for _, result in sorted(subject.fine_gray, key=lambda own: fits_of(own.result).causes[0].k):
        section = sections[fits_of(result).causes[0].k]
        both = section.estimates, _estimates(result, section, True)
        for keys, row in _keyed_rows(section):
            cells = [(ratio_cell(row, x), p_text(ratio(row, x).p)) for x in both]
            rows.append([*keys.values(), *cells[0], *cells[1]])
    columns = ["Cause-specific HR (95% CI)", "p", "Subdistribution HR (95% CI)", "p"]
    table = pd.DataFrame(rows, columns=["Cause", "Variable", "Level", *columns])
    table.attrs["notes"] = [
        "HR, hazard ratio; CI, confidence interval. A cause-specific ratio compares the rates of "
        "the event among patients who are still free of any. A subdistribution ratio, from a "
        "Fine–Gray model, keeps those with a competing event at risk. Above 1 it means a higher "
        "cumulative incidence, but it is not a ratio of incidences."
    ]
    if subject.imputations.variables:
        table.attrs["notes"].append("Each Fine–Gray model is pooled over its own imputations.")
    yield nested("Adjusted hazard ratios from cause-specific Cox and Fine–Gray models", table)


def methods(subject: Subject) -> Iterator[Block]:
    comparison = subject.comparison
    if comparison is None:
        return
    yield Heading("Comparison of methods")
    results: dict[str, CoxResult | AipwResult | None] = dict(comparison.results)
    if COMPLETE in results:
        results[COMPLETE] = None  # Refitted, to have the main result's knots and reference levels.
    if results:
        note = "; ".join(f"{method}, {_NAMES[method]}" for method in results) + "."
        caption = f"{subject.ratios.capitalize()} (95% CI) by each method"
        yield from _tables(subject, caption, results, note)
    for method, reason in comparison.skipped.items():
        yield Paragraph(f"{method} does not apply: {reason}", "quiet")
    for method, caveat in comparison.notes.items():
        yield Paragraph(f"{method} {caveat}", "note")
    if results:
        rows = len(subject.result.summary())
        size = (8, 1.4 + 0.18 * rows * (1 + len(results)))
        caption = "The same model by each method, without any splines or time-varying effects"
        yield draw(
            caption,
            size,
            plot.forest,
            comparison,
            labels=subject.shown.labels,
            per=subject.shown.per,
        )


def deltas(subject: Subject) -> Iterator[Block]:
    sensitivity = subject.sensitivity
    if sensitivity is None:
        return
    yield Heading("Sensitivity to values missing not at random")
    results = {
        ", ".join(f"{subject.labels[name]} {shift:+g}" for name, shift in delta.items()): result
        for delta, result in zip(sensitivity.deltas, sensitivity.results, strict=True)
    }
    where = "at the visits that" if subject.cohort.imputed_by_visit else "in the patients who"
    note = (
        "Each column refits the joint model, with the linear predictor of a covariate's model "
        f"shifted by that much {where} lack it: in its own units, on the log scale if "
        "it is log-normal, or in log odds if it is discrete. A shift of 0 is missing at random."
    )
    caption = f"{subject.ratios.capitalize()} (95% CI) at each shift (delta)"
    yield from _tables(subject, caption, results, note)
