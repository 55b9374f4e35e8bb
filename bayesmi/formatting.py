"""Hazard-ratio tables, and how results show themselves."""

import html
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats


def hazard_ratios(coef: Floats, lower: Floats, upper: Floats) -> dict[str, Floats]:
    with np.errstate(over="ignore"):
        return {"hr": np.exp(coef), "hr_lower": np.exp(lower), "hr_upper": np.exp(upper)}


def cox_table(
    cause: Hashable | Sequence[Hashable], terms: Sequence[str], found: Mapping[str, Floats]
) -> pd.DataFrame:
    """One cause's rows of a Cox summary, from a table of Rubin's rules."""
    ratios = hazard_ratios(found["coef"], found["lower"], found["upper"])
    tests = {name: found[name] for name in ("p", "df", "fmi")}
    head = {"cause": cause, "term": terms, "coef": found["coef"], "se": found["se"]}
    return pd.DataFrame(head | ratios | tests)


def format_number(value: float) -> str:
    if 1000 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.3g}".rstrip(".")


def format_table(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format=format_number)


class Shown:
    """A result that prints as a few lines and a table, in a terminal or a notebook."""

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines, table = self._shown()
        return "\n".join([*lines, format_table(table)])

    def _repr_html_(self) -> str:
        lines, table = self._shown()
        heading = "<br>".join(html.escape(line) for line in lines)
        return f"<p>{heading}</p>{table.to_html(index=False, float_format=format_number)}"
