"""Curves of survival and of incidence."""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmi.data.risk_table import RiskTable
from bayesmi.errors import BayesmiError, ExtrapolationWarning, check_choice, check_type
from bayesmi.formatting import labels_of
from bayesmi.imputation.imputations import Imputations, data_sets
from bayesmi.plot.at_risk import check_at_risk, draw_at_risk, inches_for, round_times
from bayesmi.plot.lettering import cause_name, cause_title, choose_fonts, text, time_label, width_of
from bayesmi.plot.style import GREY, WIDTH, Curve, axes, colour, draw_bands, finished, legend
from bayesmi.survival.kaplan_meier import event_grid

if TYPE_CHECKING:
    from bayesmi.joint.interface import JointFit

_MOST_STEPS = 1000
"""More than a printed curve can show."""


def _probabilities(ax: Axes, table: pd.DataFrame, steps: bool) -> list[Curve]:
    drawn = draw_bands(ax, table, "time", steps)
    label = "Cumulative incidence" if "cause" in table else "Survival"
    if table.attrs.get("difference"):
        ax.axhline(0, color=GREY, linewidth=0.8)
        label = f"Difference in {label.lower()}"
    elif "cause" in table:
        _, top = ax.get_ylim()
        ax.set_ylim(0, min(top, 1.02))
    else:
        ax.set_ylim(0, 1.02)
    ax.set_ylabel(label)
    return drawn


def curves(
    table: pd.DataFrame,
    *,
    steps: bool = False,
    time_unit: str | None = None,
    at_risk: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Any table of survival or incidence, with its bands.

    A Kaplan–Meier or Aalen–Johansen table at its default times is drawn as steps; ``steps=True``
    draws any table so. ``time_unit``, such as ``"days"``, is the unit that the times are in.
    ``at_risk``, a table from ``imputations.at_risk``, goes under the axis.
    """
    needed = {"time", "estimate", "lower", "upper"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table):
        raise BayesmiError("curves() takes a table such as result.survival(newdata, times).")
    height = 3.8
    if at_risk is not None:
        check_at_risk(at_risk)
        height += inches_for(at_risk)
    ax = axes(ax, height)
    drawn = _probabilities(ax, table, steps or table.attrs.get("steps", False))
    legend(ax, [c.line for c in drawn], [c.name for c in drawn], outside=len(drawn) > 4)
    ax.set_xlabel(time_label(time_unit))
    if at_risk is not None:
        draw_at_risk(ax, at_risk, drawn)
    return finished(ax)


def _whole_curves(imputations: Imputations, by: str | None) -> list[pd.DataFrame]:
    """The table of each panel. A group's curve runs to the end of its own follow-up."""
    outcome = data_sets(imputations).cohort.outcome
    times = np.unique(outcome.exit)
    if len(times) > _MOST_STEPS:
        even = np.linspace(0, times[-1], _MOST_STEPS)
        times = times[np.searchsorted(times, even)]
    times = np.union1d(0.0, times)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # Those rows are blank, and unseen.
        if len(outcome.causes) == 1:
            return [imputations.kaplan_meier(times, by=by)]
        table = imputations.aalen_johansen(times, by=by)
    return [table[table["cause"] == cause] for cause in outcome.causes]


def _legend_above(figure: Figure, drawn: Sequence[Curve], title: str) -> float:
    """Name the groups above the panels, and return the inches that this takes."""
    names = [text(curve.name, 60) for curve in drawn]
    entry = 55 + max(width_of(name, "small") for name in names)
    across = int(np.clip(72 * figure.get_figwidth() // entry, 1, len(names)))
    found = figure.legend(
        [curve.line for curve in drawn],
        ["-"] * len(drawn),
        loc="outside upper center",
        ncols=across,
        frameon=False,
        fontsize="small",
        handlelength=3,
        title=text(title, 70),
    )
    for shown, name in zip(found.get_texts(), names, strict=True):
        shown.set_text(name)
    return 0.3 + 0.2 * math.ceil(sum(name.count("\n") + 1 for name in names) / across)


def survival(
    imputations: Imputations,
    *,
    by: str | None = None,
    labels: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Pooled Kaplan–Meier curves with 95% bands and the numbers at risk, for each level of ``by``.

    With competing risks, each cause has a panel of Aalen–Johansen incidence. ``labels`` maps
    columns to their names for people, and ``time_unit`` is the unit that the times are in. An
    empty ``figure``, if one is given, is resized and drawn on.
    """
    check_type("survival()", imputations, Imputations, "imputations, and curves() a table")
    cohort = data_sets(imputations).cohort
    names = labels_of(cohort.frame, labels)
    tables = _whole_curves(imputations, by)
    at_risk = imputations.at_risk(round_times(cohort.outcome.exit.max(), time_unit), by=by)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_layout_engine("constrained")
    figure.set_figwidth(WIDTH)
    panels = figure.subplots(len(tables), sharex=True, squeeze=False)[:, 0]
    for ax, table, cause in zip(panels, tables, cohort.outcome.causes, strict=True):
        drawn = _probabilities(axes(ax), table, steps=True)
        if len(tables) > 1:
            ax.set_title(
                text(cause_title(cause), 60), loc="left", fontsize="medium", fontweight="bold"
            )
    panels[-1].set_xlabel(time_label(time_unit))
    draw_at_risk(panels[-1], at_risk, drawn)
    height = max(3.6, 0.5 + 2.1 * len(tables)) + inches_for(at_risk)
    if by is not None and len(drawn) > 1:
        height += _legend_above(figure, drawn, names[by])
    figure.set_figheight(height)
    figure.align_ylabels(panels)
    choose_fonts(figure)
    return figure


def predictive(fit: "JointFit", *, cause: Hashable = None, ax: Axes | None = None) -> Axes:
    """The observed Kaplan–Meier curve, within the 95% band of those replicated from the fit.

    With ``cause``, it is that cause's Aalen–Johansen incidence. A sample's curves are weighted up
    to its cohort. Matched sets have no band, since the design chose their cases.
    """
    from bayesmi.joint.posterior.replicates import replicates
    from bayesmi.joint.posterior.results import findings_of

    posterior = findings_of(fit).of_formula
    recast, outcome = posterior.recast, posterior.recast.observed
    check_choice("cause", cause, [None, *outcome.causes])
    recast.study.sampling_in(recast.cohort).warn_of_risks()
    state, grid = [None, *outcome.causes].index(cause), event_grid(outcome)
    observed, *replicated = (
        RiskTable.build(own, posterior.represented).states_at(grid)[state]
        for own in [outcome, *replicates(posterior)]
    )
    lower, middle, upper = np.quantile(replicated, [0.025, 0.5, 0.975], axis=0)
    ax = axes(ax)
    band = ax.fill_between(
        grid, lower, upper, color=colour(0), alpha=0.25, linewidth=0, step="post"
    )
    lines = ax.step(grid, middle, where="post", color=colour(0), linewidth=1)
    lines += ax.step(grid, observed, where="post", color="black", linewidth=1.2)
    legend(ax, [lines[1], (band, lines[0])], ["Observed", "Replicated: median and 95% band"])
    ax.set(xlabel="Time", ylim=(0, None if state else 1.02), xmargin=0)
    ax.set_ylabel(text(f"Cumulative incidence of {cause_name(cause)}", 40) if state else "Survival")
    return finished(ax)
