"""What all the plots share. Nothing here changes Matplotlib's global settings."""

import math
from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2DBase, ScaledTranslation, Transform

from bayesmi.formatting import level_text
from bayesmi.plot.lettering import cause_name, choose_fonts, text

# Okabe and Ito's palette, which readers with colour-vision deficiency can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vP<X>*"
GREY = "#666666"
STRIPE = "#f3f3f3"
WIDTH = 6.4
"""Inches: the text of a page."""

_LEGEND_ROWS = 16

Dashes = tuple[float, tuple[float, ...]]


class Pen(NamedTuple):
    colour: str
    dashes: Dashes


def axes(ax: Axes | None, height: float = 3.8, width: float = WIDTH) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finished(ax: Axes) -> Axes:
    """Every plot ends here, once all its words are in place."""
    choose_fonts(ax)
    return ax


def to_corner(ax: Axes, x: int) -> Transform:
    """A move to the lower left (0) or right (1) corner, wherever the layout puts it."""
    return ScaledTranslation(x, 0, cast(Affine2DBase, ax.transAxes))


def colour(i: int) -> str:
    return COLOURS[i % len(COLOURS)]


def dashes(i: int) -> Dashes:
    """Solid, dashed, dotted and long-dashed; then a dash with one dot, two dots, and so on."""
    plain = [(), (3.5, 1.2), (1, 1), (8, 1.5)]
    if i < len(plain):
        return (0, plain[i])
    return (0, (5, 1) + (1, 1) * (i - len(plain) + 1))


def pen(i: int) -> Pen:
    """No two are alike. Neighbours differ in both ways, so that a print in grey can be read."""
    rounds, place = divmod(i, len(COLOURS))
    return Pen(colour(i), dashes(place + rounds))


def legend(
    ax: Axes,
    handles: Sequence[Artist | tuple[Artist, ...]],
    labels: Sequence[object],
    outside: bool = False,
) -> None:
    if len(handles) < 2:
        return
    found = ax.legend(
        handles,
        ["-"] * len(handles),
        frameon=not outside,
        edgecolor="none",
        fontsize="small",
        handlelength=3,
        ncols=math.ceil(len(handles) / _LEGEND_ROWS),
        loc="upper left" if outside else None,
        bbox_to_anchor=(1, 1) if outside else None,
    )
    # Set afterwards, since Matplotlib hides a label that starts with an underscore.
    for entry, label in zip(found.get_texts(), labels, strict=True):
        entry.set_text(text(label, 24 if outside else 40))


def ratio_axis(ax: Axes, which: Literal["x", "y"]) -> None:
    """A logarithmic axis with plain, round labels."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


class Curve(NamedTuple):
    """A line that was drawn. ``key`` holds its values of the columns that tell lines apart."""

    key: dict[str, Hashable]
    line: Line2D

    @property
    def name(self) -> str:
        parts = [cause_name(x) if key == "cause" else level_text(x) for key, x in self.key.items()]
        return ", ".join(parts)


def _pens(keys: Sequence[dict[str, Hashable]]) -> list[Pen]:
    """Colours for groups and dashes for causes if there are both; otherwise each line has both."""
    groups = [tuple(x for name, x in key.items() if name != "cause") for key in keys]
    causes = [key.get("cause") for key in keys]
    each_group, each_cause = list(dict.fromkeys(groups)), list(dict.fromkeys(causes))
    if len(each_cause) > 1 and 1 < len(each_group) <= len(COLOURS):
        return [
            Pen(colour(each_group.index(group)), dashes(each_cause.index(cause)))
            for group, cause in zip(groups, causes, strict=True)
        ]
    return [pen(i) for i in range(len(keys))]


def draw_bands(ax: Axes, table: pd.DataFrame, x: str, steps: bool = False) -> list[Curve]:
    """``estimate`` from ``lower`` to ``upper`` against ``x``, for each row, group and cause."""
    names = [c for c in ("row", "group", "cause", "term") if c in table and table[c].nunique() > 1]
    parts = list(table.groupby(names, sort=False, observed=True)) if names else [((), table)]
    keys = [dict(zip(names, values, strict=True)) for values, _ in parts]
    drawn = []
    for key, (_, own), style in zip(keys, parts, _pens(keys), strict=True):
        # A last step would run on to the first row past a group's follow-up.
        own = own.sort_values(x, kind="stable").loc[lambda rows: rows["estimate"].bfill().notna()]
        ax.fill_between(
            own[x],
            own["lower"],
            own["upper"],
            color=style.colour,
            alpha=min(0.18, 0.4 / len(parts)),
            linewidth=0,
            step="post" if steps else None,
        )
        (line,) = ax.plot(
            own[x],
            own["estimate"],
            color=style.colour,
            linestyle=style.dashes,
            drawstyle="steps-post" if steps else "default",
            marker="o" if len(own) == 1 else None,
        )
        drawn.append(Curve(key, line))
    ax.margins(x=0)
    return drawn
