"""A risk model's calibration curve and decision curve."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayesmi.errors import check_type
from bayesmi.formatting import short_number
from bayesmi.plot.lettering import text
from bayesmi.plot.style import GREY, axes, colour, dashes, finished, legend
from bayesmi.prognosis.validation import Validation, evidence_of, pooled_risks

_WANTED = "the result of bayesmi.validate or cross_validate"


def calibration(
    validation: Validation, *, time_unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """The observed against the predicted risk, with its 95% band and a histogram of the risks."""
    check_type("calibration", validation, Validation, _WANTED)
    curve, ax = validation.calibration(), axes(ax, 4.6, 4.8)
    top = min(1.0, 1.08 * max(curve["predicted"].max(), curve["upper"].max()))
    risks, weights = pooled_risks(evidence_of(validation))
    counts, edges = np.histogram(risks, 50, (0, top), weights=weights)
    bars = ax.stairs(0.12 * top * counts / counts.max(), edges, fill=True, color="#cccccc")
    (ideal,) = ax.plot([0, top], [0, top], color=GREY, linewidth=0.8, linestyle=dashes(1))
    x, marker = curve["predicted"], "o" if len(curve) == 1 else None
    ax.fill_between(x, curve["lower"], curve["upper"], color=colour(0), alpha=0.18, linewidth=0)
    (line,) = ax.plot(x, curve["observed"], color=colour(0), marker=marker)
    horizon = short_number(validation.time)
    by = f"by {horizon} {time_unit}" if time_unit else f"by time {horizon}"
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set(xlabel=text(f"Predicted risk {by}"), ylabel=text(f"Observed risk {by}"))
    legend(ax, [line, ideal, bars], ["Model", "Ideal", "Patients"])
    return finished(ax)


def decision_curve(
    validation: Validation, thresholds: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """The net benefit of treating by the model, with its 95% band, beside treating all or none."""
    check_type("decision_curve", validation, Validation, _WANTED)
    table, ax = validation.net_benefit(thresholds).sort_values("threshold"), axes(ax)
    x, marker = table["threshold"], "o" if len(table) == 1 else None
    ax.fill_between(x, table["lower"], table["upper"], color=colour(0), alpha=0.18, linewidth=0)
    lines = ax.plot(x, table["estimate"], color=colour(0), marker=marker)
    lines += ax.plot(x, table["treat_all"], color=colour(1), linestyle=dashes(1), marker=marker)
    lines.append(ax.axhline(0, color=GREY, linestyle=dashes(2)))
    top = max(table["upper"].max(), table["treat_all"].max(), 1e-3)
    ax.margins(x=0)
    ax.set(ylim=(-0.15 * top, 1.05 * top), xlabel="Threshold of risk", ylabel="Net benefit")
    legend(ax, lines, ["Model", "Treat all", "Treat none"])
    return finished(ax)
