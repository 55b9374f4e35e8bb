"""Plots of estimates with their intervals."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmi.arrays import Bools, Floats
from bayesmi.errors import check_choice
from bayesmi.plot.lettering import text
from bayesmi.plot.style import (
    GREY,
    MARKERS,
    STRIPE,
    axes,
    colour,
    finished,
    legend,
    pen,
    ratio_axis,
)
from bayesmi.plot.terms import ratio_name

if TYPE_CHECKING:
    import bayesmi


def _intervals(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Rows ``label``, one mark per ``series``, at ``x`` between ``low`` and ``high``."""
    labels = list(table["label"].unique())
    series = list(table["series"].unique())
    ax = axes(ax, 1.1 + len(labels) * (0.17 + 0.11 * len(series)))
    handles = []
    for i, name in enumerate(series):
        own = table[table["series"] == name]
        nudge = (i - (len(series) - 1) / 2) * 0.75 / len(series)
        y = own["label"].map(labels.index) + nudge
        ax.hlines(y, own["low"], own["high"], color=colour(i), linewidth=1.3)
        handles += ax.plot(own["x"], y, MARKERS[i % len(MARKERS)], color=colour(i), markersize=4)
    if len(series) > 1:
        for row in range(1, len(labels), 2):
            ax.axhspan(row - 0.5, row + 0.5, color=STRIPE, zorder=0)
    ax.set_yticks(range(len(labels)), [text(label, 40) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    legend(ax, handles, series, outside=True)
    return finished(ax)


def shapes_a_curve(table: pd.DataFrame) -> Bools:
    """The rows of a summary that belong to a spline or to a time-varying effect."""
    rows = list(zip(table["cause"], table["term"], strict=True))
    varying = set()
    for cause, term in rows:
        if term.startswith("tve(") and ")[" in term:
            main_term, _, _ = term.removeprefix("tve(").rpartition(")[")
            varying.add((cause, main_term))
    parts = [
        (cause, term) in varying or term.startswith("tve(") or "rcs(" in term
        for cause, term in rows
    ]
    return np.array(parts, dtype=bool)


def performance(summary: pd.DataFrame, measure: str = "bias", *, ax: Axes | None = None) -> Axes:
    """A study's measure with its 95% Monte Carlo interval, from ``Study.summary()``."""
    measures = [name.removesuffix("_mcse") for name in summary if name.endswith("_mcse")]
    check_choice("measure", measure, measures)
    table = summary.dropna(subset=measure)
    x = table[measure]
    half = 1.96 * table[f"{measure}_mcse"]
    columns = {"label": table["estimand"], "series": table["method"], "x": x}
    found = pd.DataFrame(columns).assign(low=x - half, high=x + half)
    ax = _intervals(found, ax) if len(found) else axes(ax)
    target = {"bias": 0, "bias_vs_full": 0, "coverage": 0.95, "rejection": 0.05}
    if measure in target:
        ax.axvline(target[measure], color=GREY, linewidth=0.8, zorder=1)
    ax.set_xlabel(f"{measure.replace('_', ' ').capitalize()} (95% Monte Carlo interval)")
    return finished(ax)


def _zeros(x: Floats, y: Floats) -> Iterator[float]:
    """Where the line through the points (x, y) changes sign."""
    for j in np.flatnonzero(y[:-1] * y[1:] < 0):
        yield x[j] + (x[j + 1] - x[j]) * y[j] / (y[j] - y[j + 1])


def tipping_point(
    sensitivity: "bayesmi.Sensitivity", term: str, *, cause: Hashable = None, ax: Axes | None = None
) -> Axes:
    """A hazard ratio against the first shifted covariate's delta, one line per other delta.

    A dotted line marks each delta, interpolated, at which the 95% interval reaches 1.
    """
    table = sensitivity.summary()
    check_choice("term", term, table["term"].unique())
    table = table[table["term"] == term]
    cause = table["cause"].iloc[0] if cause is None else cause
    check_choice("cause", cause, table["cause"].unique())
    first, *others = (f"delta_{name}" for name in sensitivity.deltas[0])
    table = table[table["cause"] == cause].sort_values(first)
    ax = axes(ax)
    handles, labels = [], []
    lines = table.groupby(others) if others else [((), table)]
    for i, (key, own) in enumerate(lines):
        x = own[first].to_numpy()
        ax.fill_between(
            x, own["hr_lower"], own["hr_upper"], color=colour(i), alpha=0.18, linewidth=0
        )
        handles += ax.plot(
            x, own["hr"], "o", color=colour(i), linestyle=pen(i).dashes, markersize=4
        )
        labels.append(
            ", ".join(f"{name} = {value:g}" for name, value in zip(others, key, strict=True))
        )
        for limit in ("hr_lower", "hr_upper"):
            for tip in _zeros(x, np.log(own[limit].to_numpy())):
                ax.axvline(tip, color=colour(i), linestyle=":")
                ax.annotate(
                    f" tips at {tip:.2g}",
                    (tip, 1),
                    xycoords=("data", "axes fraction"),
                    va="top",
                    fontsize="small",
                )
    ax.axhline(1, color=GREY, linewidth=0.8)
    ratio_axis(ax, "y")
    ax.set_xlabel(
        text(f"Shift in the missing values of {first.removeprefix('delta_')} (delta)", 70)
    )
    ax.set_ylabel(text(f"{ratio_name(sensitivity)} of {term}", 38))
    legend(ax, handles, labels)
    return finished(ax)
