"""The section with unadjusted curves, and their summaries."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesmi import plot
from bayesmi.errors import BayesmiError, ExtrapolationWarning
from bayesmi.formatting import format_number, level_text, p_text
from bayesmi.plot.at_risk import inches_for, round_times
from bayesmi.pooling.congeniality import OneCauseWarning
from bayesmi.report.blocks import Block, Heading, Paragraph, Picture, Row, Table, draw, photograph
from bayesmi.report.subject import Subject

CURVE_POINTS = 600


def survival(subject: Subject) -> Iterator[Block]:
    """Unadjusted curves by the user's groups, or else overall and by the first small factors."""
    if subject.cohort.outcome.has_recurrences:
        return
    imputations, shown = subject.imputations, subject.shown
    yield Heading("Survival")
    if subject.matched:
        raise BayesmiError(
            "Matched sets give hazard ratios but no survival curves, since the design chose their "
            "share of cases. For curves, impute in the whole cohort."
        )
    name = (
        "Aalen–Johansen cumulative incidence" if subject.several_causes else "Kaplan–Meier survival"
    )
    factors = [v.name for v in subject.cohort.variables.values() if 2 <= len(v.levels) <= 4]
    factors = [name for name in factors if name not in subject.cohort.changing]
    most = 1 if subject.several_causes else 2
    groupings = [shown.by] if shown.by else [None, *factors[:most]]
    if subject.is_fine_gray:
        name += f" of cause {level_text(subject.study.subdistribution)}"
    for by in groupings:
        caption = f"{name}{subject.by_phrase(by)}, unadjusted{subject.weighting}, with 95% bands"
        if by in imputations.variables:
            caption += ". The curves and numbers at risk are pooled over the imputations"
        if by in subject.cohort.changing:
            caption += ". Patients move between the curves as their value changes"
        if subject.study.sampling.columns:
            caption += ". The numbers at risk are those of the sample"
        if subject.is_fine_gray:
            with warnings.catch_warnings(action="ignore", category=OneCauseWarning):
                picture = _incidence(subject, caption, by)
            yield picture
            continue
        figure = Figure()
        plot.survival(
            imputations, by=by, labels=shown.labels, time_unit=shown.time_unit, figure=figure
        )
        yield photograph(caption, figure)
    if subject.is_fine_gray:
        raise BayesmiError(
            "The other causes' incidence, the time free of any event and log-rank tests concern "
            "cause-specific hazards, which were not modelled. For those, impute without a "
            "subdistribution."
        )
    yield _survival_table(subject, [by for by in groupings if by])
    if subject.cohort.groups is not None and subject.cohort.cluster is None:
        yield Paragraph(
            "These curves, their intervals and any log-rank tests take the patients as "
            "independent: they do not have the frailty.",
            "note",
            "Note.",
        )


def _incidence(subject: Subject, caption: str, by: str | None) -> Picture:
    """Of a Fine–Gray model's own cause."""
    imputations, unit = subject.imputations, subject.shown.time_unit
    end = subject.cohort.outcome.exit.max()
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        # A group's curve is blank after its own follow-up.
        table = imputations.aalen_johansen(np.linspace(0, end, CURVE_POINTS), by=by)
    own = table[table["cause"] == subject.study.subdistribution]
    at_risk = imputations.at_risk(round_times(end, unit), by=by)
    size = (6.5, 3.8 + inches_for(at_risk))
    return draw(caption, size, plot.curves, own, steps=True, time_unit=unit, at_risk=at_risk)


def _survival_table(subject: Subject, groupings: list[str]) -> Table:
    imputations, tau = subject.imputations, _horizon(subject, groupings)
    rows = []
    for by in [None, *groupings]:
        if by:
            rows.append(Row([subject.labels[by], "", "", _log_rank(subject, by)]))
        medians = imputations.median_survival(by=by).itertuples()
        means = imputations.restricted_mean(tau, by=by).itertuples()
        for median, mean in zip(medians, means, strict=True):
            name = level_text(median.group) if by else "All patients"
            cells = [_time(row.estimate, row.lower, row.upper) for row in (median, mean)]
            rows.append(Row([name, *cells, ""], indented=bool(by)))
    header = ["Group", "Median (95% CI)", f"Restricted mean to {level_text(tau)} (95% CI)"]
    note = "The restricted mean's limit was chosen from the follow-up."
    if any("NR" in cell for row in rows for cell in row.cells[1:]):
        note = f"NR, not reached. {note}"
    if groupings and subject.several_causes:
        note += " Each log-rank test is of one cause's hazard, and not of its cumulative incidence."
    if any(by in imputations.variables for by in groupings):
        note += " Groups with missing values are pooled over the imputations."
    caption = "Time free of any event" if subject.several_causes else "Survival time"
    if subject.shown.time_unit:
        caption += f", in {subject.shown.time_unit}"
    caption += subject.weighting
    if not groupings:
        return Table(caption, header, [Row(row.cells[:-1]) for row in rows], note)
    return Table(caption, [*header, "Log-rank p"], rows, note)


def _horizon(subject: Subject, groupings: list[str]) -> float:
    """A round time, before the last tenth of the follow-up, that every group is seen to reach."""
    cohort = subject.cohort
    times = pd.Series(cohort.outcome.exit)
    ends = [times.groupby(cohort.frame[by].to_numpy()).max().min() for by in groupings]
    end = min([times.quantile(0.9), *ends]) or times.max()
    return float(round_times(end, subject.shown.time_unit)[-1])


def _time(estimate: float, lower: float, upper: float) -> str:
    def text(time: float) -> str:
        if math.isnan(time):
            return "NR"
        return f"{time:.0f}" if time >= 100 else format_number(time)

    return f"{text(estimate)} ({text(lower)} to {text(upper)})"


def _log_rank(subject: Subject, by: str) -> str:
    tests = subject.imputations.log_rank(by)
    if not subject.several_causes:
        return p_text(tests["p"].item())
    return "\n".join(f"Cause {level_text(r.cause)}: {p_text(r.p)}" for r in tests.itertuples())
