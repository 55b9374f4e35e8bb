"""Cells such as ``<0.5`` and ``>200``: gaps whose values are known to lie beyond a limit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.errors import BayesmiError, check_choice
from bayesmi.files.cells.inference import Cells
from bayesmi.files.cells.spelling import ABOVE, BELOW

_INCLUSIVE = "=≤≦⩽≥≧⩾"
_MARGIN = 1e-6


class Ends(NamedTuple):
    """The names of the columns that say where a column's gaps lie."""

    lower: str
    upper: str


def ends_of(name: str) -> Ends:
    return Ends(f"{name}_lower", f"{name}_upper")


def check_limits(limits: Sequence[str], labels: Sequence[str], columns: Sequence[str]) -> None:
    """Require each column to exist, and the names of its ends to be free."""
    for name in limits:
        check_choice("column", name, columns)
        if columns.count(name) > 1:
            raise BayesmiError(f"Several columns are called {name!r}. Rename all but one.")
        if name in labels:
            raise BayesmiError(f"{name!r} cannot be read both as labels and with limits. Keep one.")
        for end in ends_of(name):
            if end in columns:
                raise BayesmiError(
                    f"The limits of {name!r} need a new column {end!r}, but the file has one. "
                    "Rename it."
                )


def split_limits(frame: pd.DataFrame, column: Cells) -> None:
    """Move each limit, which the frame holds as a number, to a new column beside its own."""
    name, ends = column.name, ends_of(column.name)
    texts = [str(cell) for cell in column.distinct]
    below = column.spread([text.startswith(BELOW) for text in texts], bool).to_numpy()
    above = column.spread([text.startswith(ABOVE) for text in texts], bool).to_numpy()
    numbers = frame[name].to_numpy(dtype=float)
    frame[name] = np.where(below | above, np.nan, numbers)
    # ``between`` leaves out its ends, but among whole numbers "≤5" may well be 5.
    margin = np.zeros(len(frame))
    if (frame[name].dropna() % 1 == 0).all():
        inclusive = [any(sign in text for sign in _INCLUSIVE) for text in texts]
        margin[column.spread(inclusive, bool).to_numpy() & (numbers % 1 == 0)] = _MARGIN
    position = list(frame.columns).index(name)
    frame.insert(position + 1, ends.lower, np.where(above, numbers - margin, np.nan))
    frame.insert(position + 2, ends.upper, np.where(below, numbers + margin, np.nan))
