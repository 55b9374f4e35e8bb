"""The numbers at risk, under the time axis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2D, ScaledTranslation

from bayesmi.arrays import Floats
from bayesmi.errors import BayesmiError
from bayesmi.formatting import level_text
from bayesmi.plot.lettering import text, width_of
from bayesmi.plot.style import Curve, to_corner

_KEY = 20
"""Points: the length of the piece of its curve beside a group's name."""
_WIDEST_NAME = 50
"""Points. Longer names go above their numbers, so that they take no width from the curves."""


def round_times(end: float, unit: str | None) -> Floats:
    """Round times from 0 to ``end``. Months are counted in years and half years."""
    if str(unit).lower().startswith("month") and end >= 18:
        step = next((s for s in (3, 6, 12, 24, 36) if end / s <= 8), 60 * np.ceil(end / 480))
        return np.arange(0, end + step / 1e6, step, dtype=float)
    times = np.asarray(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(0, end))
    return times[(times >= 0) & (times <= end)]


def check_at_risk(at_risk: object) -> None:
    if not isinstance(at_risk, pd.DataFrame) or not {"group", "time", "at_risk"} <= set(at_risk):
        raise BayesmiError(
            "at_risk must be a table with columns group, time and at_risk, such as "
            f"imputations.at_risk(times, by=...); found {type(at_risk).__name__}."
        )


def _names(at_risk: pd.DataFrame) -> list[str]:
    groups = list(at_risk["group"].unique())
    return [""] if groups == ["all"] else [text(level_text(group), 70) for group in groups]


def _names_go_above(names: Sequence[str]) -> bool:
    return max(width_of(name, "small") for name in names) > _WIDEST_NAME


def inches_for(at_risk: pd.DataFrame) -> float:
    """The height that the table needs."""
    names = _names(at_risk)
    lines = len(names)
    if _names_go_above(names):
        lines += sum(name.count("\n") + 1 for name in names)
    return 0.25 + 0.17 * lines


def draw_at_risk(ax: Axes, at_risk: pd.DataFrame, curves: Sequence[Curve]) -> None:
    """A row for each group, keyed to its curve, with the axis's ticks above the numbers."""
    ax.set_xticks(np.unique(at_risk["time"]))
    size = FontProperties(size="small").get_size_in_points()
    line = 1.45 * size
    lines = {c.key["group"]: c.line for c in reversed(curves) if "group" in c.key}
    names = _names(at_risk)
    above = _names_go_above(names)
    counts = at_risk.assign(shown=[f"{count:.0f}" for count in at_risk["at_risk"]])
    margin = max(width_of(shown, size) for shown in counts["shown"]) / 2

    points = Affine2D().scale(1 / 72, -1 / 72) + ax.figure.dpi_scale_trans + to_corner(ax, 0)
    style = {"transform": points, "size": size, "va": "top"}

    down = 4.6 * size
    ax.text(-margin, down, "Number at risk", style, weight="bold")
    rows = counts.groupby("group", sort=False, observed=True)
    for name, (group, own) in zip(names, rows, strict=True):
        down += line
        start = -margin if above else -margin - size - _KEY
        if group in lines:
            key = Line2D([start, start + _KEY], [down + size / 2] * 2)
            key.update_from(lines[group])
            key.set(transform=points, clip_on=False, drawstyle="default", marker="none")
            ax.add_artist(key)
        if above:
            ax.text(start + _KEY + size / 2, down, name, style)
            down += line + 1.2 * size * name.count("\n")
        else:
            ax.text(start - size / 2, down, name, style, ha="right")
        shift = ScaledTranslation(0, -down / 72, ax.figure.dpi_scale_trans)
        under_time = ax.get_xaxis_transform() + shift
        for time, shown in zip(own["time"], own["shown"], strict=True):
            ax.text(time, 0, shown, transform=under_time, size=size, ha="center", va="top")
