"""The balance of confounders before and after propensity weighting."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from bayesmi.analysis.propensity import BALANCED, Propensity, weighting_of
from bayesmi.errors import check_type
from bayesmi.formatting import expression_text, labels_of
from bayesmi.plot.lettering import text
from bayesmi.plot.style import GREY, axes, colour, dashes, finished, legend


def balance(
    propensity: Propensity, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
) -> Axes:
    """Each absolute standardised difference, with a line out to the worst in any data set."""
    check_type("balance", propensity, Propensity, "the result of imputations.propensity")
    names = labels_of(weighting_of(propensity).sets.cohort.frame, labels)
    table = propensity.balance().sort_values("before", key=np.abs)
    ax, y = axes(ax, 1.2 + 0.26 * len(table)), np.arange(len(table))
    ax.axvline(BALANCED, color=GREY, linewidth=0.8, linestyle=dashes(1))
    ax.hlines(y, table["after"].abs(), table["worst"], color=colour(0), linewidth=1)
    marks = ax.plot(table["before"].abs(), y, "o", color=colour(1), fillstyle="none", clip_on=False)
    marks += ax.plot(table["after"].abs(), y, "o", color=colour(0), markersize=5, clip_on=False)
    ax.set_yticks(y, [text(expression_text(term, names), 40) for term in table["term"]])
    ax.tick_params(axis="y", length=0)
    ax.set(xlim=(0, None), ylim=(-0.6, len(y) - 0.4), xlabel="Absolute standardised difference")
    legend(ax, marks, ["Unweighted", "Weighted"], outside=True)
    return finished(ax)
