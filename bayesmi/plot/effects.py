"""A hazard ratio as a curve: over time, over a covariate, and as the residuals suggest it."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import stats

from bayesmi.analysis.cox import CoxResult
from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, check_choice, check_number, check_type
from bayesmi.formatting import labels_of, level_text
from bayesmi.formula.splines import spline_basis
from bayesmi.plot.estimates import shapes_a_curve
from bayesmi.plot.lettering import cause_title, text, time_label
from bayesmi.plot.style import GREY, axes, draw_bands, finished, legend, ratio_axis
from bayesmi.plot.terms import column_names, ratio_name
from bayesmi.survival.predictions import Predictions, cohort_of
from bayesmi.tables.scales import round_within

if TYPE_CHECKING:
    from bayesmi.joint.interface import JointFit

_LIMITS = ["estimate", "lower", "upper"]
_BAND_REACH = 10
"""An axis shows a band up to this many times beyond the estimates, which a wider one flattens."""
_MOST_IN_RUG = 500
_OUTLYING = 3
"""A residual is off the axis if it is this many times the range of the middle 90% beyond it."""


def _ratios(ax: Axes, table: pd.DataFrame, x: str, steps: bool = False) -> None:
    table[_LIMITS] = table[_LIMITS].clip(1e-9, 1e9)
    drawn = draw_bands(ax, table, x, steps)
    legend(ax, [c.line for c in drawn], [c.name for c in drawn], outside=len(drawn) > 4)
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.set_yscale("log")
    bottom, top = ax.get_ylim()
    estimates = [1, *table["estimate"].dropna()]
    ax.set_ylim(max(bottom, min(estimates) / _BAND_REACH), min(top, max(estimates) * _BAND_REACH))
    ratio_axis(ax, "y")


def _steps_of(cohort: Cohort, term: str) -> list[float] | None:
    """The times at which a term's effect jumps, or None unless it is flat between them."""
    bases = [d.bases[i] for d in cohort.imputation_designs for i in d.column_of[d.select(term)]]
    varying = [basis for basis in bases if basis]
    if not varying or any(basis.form != "step" for basis in varying):
        return None
    return [step for basis in varying for step in basis.knots]


def effect(
    result: Predictions,
    term: str,
    *,
    times: ArrayLike | None = None,
    labels: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A term's hazard ratio over time; by default from the first event to the 97.5th percentile.

    The ratio is for one unit of the term as the formula has it: of ``log(protime)``, if
    ``"protime"`` enters so.
    """
    cohort, term = cohort_of(result), str(term)
    steps = None
    if times is None:
        first, last = np.quantile(cohort.outcome.exit[cohort.outcome.event > 0], [0, 0.975])
        times = np.linspace(first, last, 200)
        steps = _steps_of(cohort, term)
        if steps:
            # An effect changes just after its step, and times that close are taken as tied.
            after = np.array(steps) + 1e-5 * last
            times = np.union1d(times, after[(first < after) & (after < last)])
    table = result.log_hazard_ratio(term, times)
    table[_LIMITS] = np.exp(table[_LIMITS].clip(-20, 20))
    names = column_names(cohort, labels)
    found = [
        names[design.columns[i].name]
        for design in cohort.imputation_designs
        for i in design.column_of[design.select(term)]
    ]
    ax = axes(ax)
    _ratios(ax, table, "time", steps is not None)
    ax.set_xlabel(time_label(time_unit))
    ax.set_ylabel(text(f"{ratio_name(result)} of {found[0]}", 32))
    return finished(ax)


def hazard_ratio_curve(
    result: "CoxResult | JointFit",
    variable: str,
    *,
    reference: float | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The hazard ratio against a continuous covariate, with its 95% band, for each cause.

    This draws ``result.hazard_ratio_curve(variable, reference=reference)``. A dot marks the
    reference, by default the rounded median, and a rug the observed values or mean readings.
    """
    check_type("hazard_ratio_curve()", result, Predictions, "a Cox result or a JointFit")
    cohort = cohort_of(result)
    check_choice("covariate", variable, cohort.variables)
    if cohort.variables[variable].levels:
        raise BayesmiError(f"{variable!r} has levels, and so no curve. Use forest() to show them.")
    name = labels_of(cohort.frame, labels)[variable]
    values = cohort.rough_values[variable]
    seen = np.sort(values[~np.isnan(values)])
    if reference is None:
        reference = round_within(float(np.median(seen)), seen)
    check_number("reference", reference)
    table = result.hazard_ratio_curve(variable, reference=reference)
    table = table.rename(columns={"hr": "estimate", "hr_lower": "lower", "hr_upper": "upper"})
    ax = axes(ax)
    _ratios(ax, table, "value")
    ax.plot(reference, 1, "o", color="black", markersize=4, clip_on=False)
    seen = seen[(table["value"].min() <= seen) & (seen <= table["value"].max())]
    rug = seen[:: 1 + len(seen) // _MOST_IN_RUG]
    ax.vlines(rug, 0, 0.025, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.4)
    ax.set_xlabel(text(name, 60))
    ax.set_ylabel(text(f"{ratio_name(result)} (reference: {level_text(reference)})", 40))
    return finished(ax)


def _smooth(time: Floats, residual: Floats) -> pd.DataFrame:
    """Least squares on a natural spline of time, with its pointwise 95% interval."""
    count = min(4, len(np.unique(time)) // 5)
    knots = np.unique(np.quantile(time, np.linspace(0.05, 0.95, count)))

    def basis(t: Floats) -> Floats:
        columns = spline_basis(t, knots, np) if len(knots) > 2 else [t]
        return np.column_stack([np.ones(len(t)), *(c / (np.ptp(time) or 1) for c in columns)])

    grid = np.linspace(time.min(), time.max(), 200)
    at_events = basis(time)
    inverse = np.linalg.pinv(at_events)
    df = max(1, len(time) - at_events.shape[1])
    variance = np.sum((residual - at_events @ (inverse @ residual)) ** 2) / df
    at_grid = basis(grid)
    fitted = at_grid @ (inverse @ residual)
    leverage = np.sum(at_grid @ (inverse @ inverse.T) * at_grid, axis=1)
    half = stats.t.ppf(0.975, df) * np.sqrt(variance * leverage)
    return pd.DataFrame(
        {"time": grid, "estimate": fitted, "lower": fitted - half, "upper": fitted + half}
    )


def _residual_limits(residuals: pd.Series, smooths: pd.DataFrame) -> tuple[float, float]:
    """A few residuals of a rare level can be so far out that they would flatten the smooth."""
    low, high = residuals.quantile([0.05, 0.95])
    reach = _OUTLYING * (high - low)
    near = residuals[residuals.between(low - reach, high + reach)]
    return min(near.min(), smooths["lower"].min()), max(near.max(), smooths["upper"].max())


def schoenfeld(
    result: CoxResult,
    term: str,
    *,
    cause: Hashable = None,
    labels: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A term's scaled Schoenfeld residuals, with a smooth that estimates β(t).

    Under proportional hazards the smooth is flat, along the thin line at the fitted coefficient
    (Grambsch and Therneau, 1994). It is a natural spline with up to 4 knots. Its 95% band takes
    the residuals as observed, and so omits the variance between imputations: ``result.ph_test()``
    is the test. ``cause`` defaults to the first that has the term. An arrowhead at the edge stands
    for a residual that is far off the axis.
    """
    check_type("schoenfeld()", result, CoxResult, "a Cox result, such as imputations.cox()")
    cohort = cohort_of(result)
    table = result.schoenfeld_residuals(term)
    cause = table["cause"].iloc[0] if cause is None else cause
    check_choice("cause", cause, table["cause"].unique())
    table = table[table["cause"] == cause]
    columns = dict(list(table.groupby("term", sort=False)))
    smooths = pd.concat(
        _smooth(own["time"].to_numpy(), own["residual"].to_numpy()).assign(term=column)
        for column, own in columns.items()
    )
    names = column_names(cohort, labels)
    shown = [names.get(column, column) for column in columns]
    summary = result.summary()
    constant = summary[~shapes_a_curve(summary)].set_index(["cause", "term"])["coef"]
    ax = axes(ax)
    drawn = draw_bands(ax, smooths, "time")
    low, high = _residual_limits(table["residual"], smooths)
    for curve, (column, own) in zip(drawn, columns.items(), strict=True):
        ink, residual = curve.line.get_color(), own["residual"]
        marked = {"o": residual.between(low, high), "v": residual < low, "^": residual > high}
        for marker, rows in marked.items():
            if rows.any():
                size, alpha = (7, 0.35) if marker == "o" else (30, 1)
                at = own["time"][rows], residual[rows].clip(low, high)
                ax.scatter(*at, s=size, marker=marker, color=ink, alpha=alpha, linewidths=0)
        if (cause, column) in constant.index:
            ax.axhline(constant[cause, column], color=ink, linewidth=0.6)
    ax.margins(x=0.01)
    legend(ax, [curve.line for curve in drawn], shown, outside=len("".join(shown)) > 80)
    ax.set_xlabel(time_label(time_unit))
    label = "Scaled Schoenfeld residual"
    if len(shown) == 1:
        label += f"\nof {shown[0]}"
    ax.set_ylabel(text(label, 32))
    if len(cohort.outcome.causes) > 1:
        ax.set_title(text(cause_title(cause), 40), loc="left", fontsize="medium")
    return finished(ax)
