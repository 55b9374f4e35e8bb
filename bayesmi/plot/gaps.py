"""Plots of the gaps, of what filled them, and of the models that did."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colors, patches, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container

from bayesmi.columns.frame import as_frame, get_column
from bayesmi.errors import BayesmiError, check_choice, check_type
from bayesmi.formatting import labels_of, level_text
from bayesmi.imputation.imputations import Imputations, data_sets
from bayesmi.plot.lettering import text
from bayesmi.plot.style import GREY, axes, colour, finished, legend, ratio_axis

if TYPE_CHECKING:
    from bayesmi.joint.interface import JointFit

MOST_PATTERNS = 15
MOST_LINES = 20
_HEIGHTS = {
    "distribution": "Share below it, less the centile",
    "mean": "Mean residual, in SDs",
    "interaction": "Mean residual, in SDs",
    "spread": "Relative excess of spread",
}


def _percent(share: float) -> str:
    return "<1%" if 0 < share < 0.01 else f"{share:.0%}"


def missingness(
    data: object, columns: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The commonest patterns of gaps, among ``columns`` or else all that have any."""
    frame = as_frame(data)
    incomplete = list(frame.columns[frame.isna().any().to_numpy()])
    columns = list(columns or incomplete or frame.columns)
    gaps = np.column_stack([get_column(frame, name).isna() for name in columns])
    order = np.argsort(-gaps.mean(axis=0), kind="stable")
    patterns, counts = np.unique(gaps[:, order], axis=0, return_counts=True)
    top = np.argsort(-counts, kind="stable")[:MOST_PATTERNS]
    ax = axes(ax, 1.3 + 0.3 * len(columns))
    shades = ["#dfe7ee", colour(1)]
    palette = colors.ListedColormap(shades)
    ax.pcolormesh(
        patterns[top].T.astype(int), cmap=palette, vmin=0, vmax=1, edgecolors="white", linewidth=1.5
    )
    names = [text(f"{columns[j]} ({_percent(gaps[:, j].mean())})", 45) for j in order]
    ax.set_yticks(np.arange(len(names)) + 0.5, names)
    ax.set_xticks(np.arange(len(top)) + 0.5, counts[top], fontsize="small")
    if len(top) * len(str(counts.max())) > 36:
        ax.tick_params(axis="x", labelrotation=90)
    xlabel = "Rows with each pattern"
    if len(top) < len(counts):
        xlabel += f" ({len(frame) - counts[top].sum()} more rows have rarer ones)"
    ax.set(xlabel=xlabel, ylim=(len(names), 0))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    legend(
        ax, [patches.Patch(color=shade) for shade in shades], ["Observed", "Missing"], outside=True
    )
    return finished(ax)


def imputed(
    imputations: Imputations,
    variable: str,
    *,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A covariate's observed distribution, with that of its filled cells in each imputation.

    The two need not match: if gaps depend on other columns or the outcome, they should not.
    A true value is set beside its mean readings, which their error spreads more widely.
    """
    check_choice("imputed column", variable, imputations.variables)
    cohort = data_sets(imputations).cohort
    found = cohort.variables[variable]
    values, source = cohort.values[variable], "Observed"
    if variable in cohort.readings:
        source = "Mean reading" if np.isnan(values).all() else "Observed, or mean reading"
        values = cohort.rough_values[variable]
    seen = values[~np.isnan(values)]
    fills = data_sets(imputations).cells[variable][:MOST_LINES]
    ax = axes(ax)
    handles: list[Artist | Container]
    if found.levels:
        x = np.arange(len(found.levels))
        seen_shares = (seen[:, None] == found.points).mean(axis=0)
        fill_shares = np.array([(cells[:, None] == found.points).mean(axis=0) for cells in fills])
        handles = [
            ax.bar(x - 0.2, seen_shares, 0.38, color=colour(0)),
            ax.bar(x + 0.2, fill_shares.mean(axis=0), 0.38, color=colour(1), alpha=0.55),
        ]
        ax.plot(x + 0.2, fill_shares.T, ".", color=colour(1), markersize=3)
        ax.set_xticks(x, [text(level_text(v), max(8, 48 // len(x))) for v in found.levels])
        ax.margins(y=0.25)  # Room for the legend.
        ax.set_ylabel("Share")
    else:
        # Cumulative curves need no bandwidth, and are honest about a handful of gaps.
        lines = [ax.ecdf(cells, color=colour(1), alpha=0.35, linewidth=0.7) for cells in fills]
        handles = [ax.ecdf(seen, color=colour(0), linewidth=2), lines[0]]
        if found.family.name == "lognormal" and min(seen.min(), fills.min()) > 0:
            ratio_axis(ax, "x")
        ax.set_ylabel("Cumulative share")
    ax.set_xlabel(text(labels_of(cohort.frame, labels)[variable], 50))
    legend(ax, handles, [f"{source} ({len(seen)})", f"Imputed ({fills.shape[1]})"])
    return finished(ax)


def traces(
    imputations: Imputations, variable: str, statistic: str = "mean", *, ax: Axes | None = None
) -> Axes:
    """The ``"mean"`` or ``"sd"`` of a covariate's fills in each chain. It should show no trend."""
    table = imputations.traces
    if table is None:
        raise BayesmiError(f"Method {imputations.method!r} has no chained-equation traces.")
    check_choice("imputed column", variable, table["variable"].unique())
    check_choice("statistic", statistic, ["mean", "sd"])
    own = table[table["variable"] == variable]
    wide = own.pivot(index="iteration", columns="imputation", values=statistic)
    ax = axes(ax)
    chains = ax.plot(
        wide.index, wide.iloc[:, :MOST_LINES], color=colour(0), alpha=0.3, linewidth=0.8
    )
    average = ax.plot(wide.index, wide.mean(axis=1), "o-", color="black", markersize=3)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="Iteration", ylabel=text(f"{statistic} of imputed {variable}", 32))
    legend(ax, [chains[0], average[0]], ["One chain", "Average"])
    return finished(ax)


def covariate_check(
    fit: "JointFit",
    variable: str,
    *,
    check: str | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One row of ``fit.check_covariates()``: residuals with 95% intervals, which should be near 0.

    ``check`` is ``"distribution"``, ``"mean"``, ``"interaction"`` or ``"spread"``. By default it
    is the clearest one that is flagged, or else the first. The residuals are those of observed and
    filled values together, so a misfit looks smaller than the table's by the share that is missing.
    """
    from bayesmi.joint.posterior.results import PosteriorResults, findings_of

    check_type("covariate_check()", fit, PosteriorResults, "a JointFit, as in imputations.fit")
    checks = findings_of(fit).covariate_checks
    check_choice("incomplete covariate", variable, checks.misfits)
    made = {misfit.check: misfit for misfit in checks.misfits[variable]}
    if not made:
        raise BayesmiError(f"{variable!r} has too few observed values for a check of its model.")
    if check is None:
        shown = min(checks.flagged(variable), key=lambda m: m.p, default=made["distribution"])
    else:
        check_choice(f"check of {variable!r}", check, made)
        shown = made[check]

    flagged, profile = checks.is_flagged(shown), shown.profile
    ax = axes(ax)
    ax.errorbar(
        profile.x, profile.mean, 1.96 * profile.error, fmt="o-", color=colour(flagged), markersize=3
    )
    ax.axhline(0, color=GREY, linewidth=0.8)
    xlabel = f"{shown.term} (as the model scales it)" if shown.term else "Centile of the model"
    ax.set(xlabel=text(xlabel), ylabel=_HEIGHTS[shown.check])
    verdict = "fits badly" if flagged else "not flagged"
    name = labels_of(fit.model.data, labels)[variable]
    ax.set_title(text(f"{name}, {shown.check}: {verdict}"), fontsize="medium")
    return finished(ax)
