"""The forest plot: how its rows are drawn."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from bayesmi.arrays import Floats
from bayesmi.plot.forest_rows import ForestRow, Summarised, forest_rows
from bayesmi.plot.lettering import text, width_of
from bayesmi.plot.style import GREY, MARKERS, STRIPE, axes, colour, finished, ratio_axis, to_corner
from bayesmi.plot.terms import ratio_name

# Lengths are in points.
_SIZE = 9
_LINE = 14
_GAP = 10
_NARROWEST_AXIS = 110
_USUAL_AXIS = 180

_REACH = 4
"""The axis shows intervals up to this many times beyond the estimates."""
_WIDEST = 1e3
_COUNTS = ("Patients", "Events")


class _Margins(NamedTuple):
    """The widths of the text: labels and counts on the left of the axis, results on its right."""

    labels: float
    counts: dict[str, float]
    results: dict[str, float]

    @property
    def left(self) -> float:
        return self.labels + sum(self.counts.values()) + _GAP

    @property
    def right(self) -> float:
        return sum(self.results.values())


def _label(row: ForestRow) -> str:
    indent = "    " if row.indented else ""
    return "\n".join(indent + line for line in text(row.label, 34).split("\n"))


def _margins(rows: Sequence[ForestRow]) -> _Margins:
    widths: dict[str, float] = {}
    for row in rows:
        for heading, cell in row.cells.items():
            least = widths.get(heading) or _GAP + width_of(heading, _SIZE, "bold")
            widths[heading] = max(least, _GAP + width_of(cell, _SIZE))
    labels = [width_of(_label(row), _SIZE, "bold" if row.bold else "normal") for row in rows]
    counts = {heading: widths.pop(heading) for heading in _COUNTS if heading in widths}
    results = dict(sorted(widths.items(), key=lambda item: item[0] == "p"))
    return _Margins(max(labels, default=0), counts, results)


def _fitted_into(ax: Axes, margins: _Margins) -> _Margins:
    """Give up the counts if a caller's axes are narrow, and keep the text within their place."""
    box, whole = ax.get_position(), ax.figure.bbox.width * 72 / ax.figure.dpi
    laid_out = ax.figure.figure.get_layout_engine() is not None
    place = ax.get_subplotspec()
    room = box.width * whole
    if laid_out and place is not None:
        room = whole * len(place.colspan) / place.get_gridspec().ncols - _GAP
    if room - margins.left - margins.right < _NARROWEST_AXIS:
        margins = margins._replace(counts={})
    if not laid_out:
        left = max(0, margins.left - min(box.x0 * whole, 50))
        width = max(room - left - margins.right, 0.25 * room)
        ax.set_position((box.x0 + left / whole, box.y0, width / whole, box.height))
    return margins


def _axis_limits(rows: Sequence[ForestRow]) -> tuple[float, float]:
    """Room for every estimate that means something, and for intervals within reach of them."""
    known = [row for row in rows if row.lower > 1 / _WIDEST**2 and row.upper < _WIDEST**2]
    estimates = [1, *(row.hr for row in known)]
    low = max(min([1, *(row.lower for row in known)]), min(estimates) / _REACH, 1 / _WIDEST)
    high = min(max([1, *(row.upper for row in known)]), max(estimates) * _REACH, _WIDEST)
    spare = (high / low) ** 0.06 if high > low else 2
    return low / spare, high * spare


def _ticks(low: float, high: float) -> ticker.Locator:
    """The finest round ratios that a short axis has room for."""
    if high / low < 5:
        return ticker.MaxNLocator(4, steps=[1, 2, 5, 10])
    decades = 10.0 ** np.arange(-4, 5)
    subdivided = [np.outer(decades, steps) for steps in ([1, 1.5, 2, 3, 5], [1, 2, 5], [1, 3])]
    for ratios in (*subdivided, decades, decades[::2]):
        inside = ratios[(low <= ratios) & (ratios <= high)]
        if len(inside) <= 6:
            break
    return ticker.FixedLocator(inside.tolist())


def _draw_stripes(ax: Axes, rows: Sequence[ForestRow], edges: Floats, margins: _Margins) -> None:
    """Shade every other block from its label to its p-value, and rule a line under each cause."""
    starts = [i for i, row in enumerate(rows) if row.starts_block]
    shaded = False
    for first, after in itertools.pairwise([*starts, len(rows)]):
        top, bottom = edges[first], edges[after]
        if rows[first].bold:
            _shade(ax, bottom - 0.06, bottom, margins, GREY)
        elif shaded:
            _shade(ax, top, bottom, margins, STRIPE)
        shaded = not shaded and not rows[first].bold


def _shade(ax: Axes, top: float, bottom: float, margins: _Margins, ink: str) -> None:
    """In three parts, since the margins have fixed widths and the axis has not."""
    style = {"color": ink, "linewidth": 0, "zorder": 0, "antialiased": False}
    ax.axhspan(top, bottom).set(**style)
    rows = ax.get_yaxis_transform()
    for side, width in ((0, -margins.left), (1, margins.right)):
        across = ax.figure.dpi_scale_trans + to_corner(ax, side)
        place = blended_transform_factory(across, rows)
        part = Rectangle((0, top), width / 72, bottom - top, transform=place, clip_on=False)
        part.set(in_layout=False, **style)
        ax.add_artist(part)


def _draw_marks(ax: Axes, rows: Sequence[ForestRow], y: Floats) -> None:
    low, high = _axis_limits(rows)
    table = pd.DataFrame(rows, columns=ForestRow._fields).assign(y=y)
    methods = table.dropna(subset="hr").groupby("method", sort=False)
    handles = []
    for i, (_, own) in enumerate(methods):
        ink, marker = colour(i), MARKERS[i % len(MARKERS)] if len(methods) > 1 else "s"
        inside = own[own["hr"].between(low, high)]
        handles += ax.plot(inside["hr"], inside["y"], marker, color=ink, markersize=4.5)
        ends = own[["lower", "upper"]].clip(low, high)
        ax.hlines(own["y"], ends["lower"], ends["upper"], color=ink, linewidth=1.2)
        for end, arrow, off in ((low, "<", own["lower"] < low), (high, ">", own["upper"] > high)):
            if off.any():
                at = own["y"][off]
                ax.plot([end] * len(at), at, arrow, color=ink, markersize=5, clip_on=False)
    references = table["y"][table["reference"].astype(bool)]
    ax.plot([1] * len(references), references, "s", color=GREY, mfc="white", markersize=4.5)
    ax.axvline(1, color=GREY, linewidth=0.8, zorder=1)
    ax.set_xscale("log")
    ax.set_xlim(low, high)
    ratio_axis(ax, "x")
    ax.xaxis.set_major_locator(_ticks(low, high))
    if len(methods) > 1:
        under_label = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
        ax.legend(
            handles,
            [text(method, 24) for method, _ in methods],
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=under_label,
            ncols=4,
            frameon=False,
            fontsize=_SIZE,
            handletextpad=0.2,
            columnspacing=1,
        )


def _draw_text(ax: Axes, rows: Sequence[ForestRow], y: Floats, margins: _Margins) -> None:
    named = [i for i, row in enumerate(rows) if row.label]
    ax.set_yticks(y[named], [_label(rows[i]) for i in named], ha="left", va="center", size=_SIZE)
    ax.tick_params(axis="y", length=0, pad=margins.left)
    for shown, i in zip(ax.get_yticklabels(), named, strict=True):
        shown.set_fontweight("bold" if rows[i].bold else "normal")
    sides = ((0, margins.labels - margins.left, margins.counts), (1, 0, margins.results))
    for side, edge, widths in sides:
        for heading, width in widths.items():
            edge += width
            shift = ScaledTranslation(edge / 72, 0, ax.figure.dpi_scale_trans)
            place = ax.get_yaxis_transform() + shift
            style = {"transform": place, "size": _SIZE, "ha": "right", "va": "center"}
            ax.text(side, -0.6, heading, style, weight="bold")
            for row, at in zip(rows, y, strict=True):
                if heading in row.cells:
                    ax.text(side, at, row.cells[heading], style)


def forest(
    result: Summarised | pd.DataFrame,
    *,
    labels: Mapping[str, str] | None = None,
    per: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Hazard ratios with 95% intervals, from any result with ``summary()``, or from that table.

    A Cox result has the rows of ``result.table(labels=labels, per=per)``, with reference levels
    and counts. A comparison has a line for each method under each term. Each cause has a section.
    An arrow ends an interval that runs off the axis. Only a Cox result shows ``tve()`` and
    ``rcs()`` terms, at the table's times and values: their coefficients are not hazard ratios.
    """
    rows = forest_rows(result, labels, per)
    heights = np.array([1 + 0.8 * _label(row).count("\n") for row in rows])
    edges = np.cumsum([0, *heights])
    y = edges[:-1] + heights / 2
    margins = _margins(rows)
    if ax is not None:
        margins = _fitted_into(ax, margins)
    legend_rows = np.ceil(len({row.method for row in rows if row.method}) / 4)
    height = (heights.sum() + 5 + 1.5 * legend_rows) * _LINE
    ax = axes(ax, height / 72, (margins.left + _USUAL_AXIS + margins.right + _GAP) / 72)
    _draw_marks(ax, rows, y)
    _draw_text(ax, rows, y, margins)
    _draw_stripes(ax, rows, edges, margins)
    ax.yaxis.set_zorder(2)
    ax.set_ylim(heights.sum() + 0.2, -0.1)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="x", labelsize=_SIZE)
    ax.set_xlabel(f"{ratio_name(result)} (95% interval)", size=_SIZE)
    return finished(ax)
