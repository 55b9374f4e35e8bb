"""When and how a variable is measured."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Bools, Floats, Ints

When = Literal["once", "by visit", "first visit"]
How = Literal["exact", "limits", "intervals", "brackets", "readings"]


@dataclass(frozen=True)
class Measurement:
    """``"first visit"`` is ``"once"`` in a working cohort of visits, which then share one value.

    ========= =================================================================================
    how       Each value is
    ========= =================================================================================
    exact     a point, or a gap
    limits    the same, but one that stands at a limit may lie anywhere beyond it
    intervals an interval, as after rounding; or a gap
    brackets  a point or an interval, and each gap lies in an interval too
    readings  seen through readings with error, and perhaps also known
    ========= =================================================================================
    """

    when: When = "once"
    how: How = "exact"

    @property
    def has_intervals(self) -> bool:
        return self.how in ("limits", "intervals", "brackets")


def changed_rows(x: Floats, patient: ArrayLike) -> Bools:
    """The rows whose value differs from the first that their patient has."""
    first = x[_first_seen(x, patient)]
    return ~np.isnan(x) & (x != first)


def rows_with_value(x: Floats, patient: ArrayLike) -> Ints:
    """Where each row's value is. If x never changes, one row gives it for all of a patient's."""
    return np.arange(len(x)) if changed_rows(x, patient).any() else _first_seen(x, patient)


def _first_seen(x: Floats, patient: ArrayLike) -> Ints:
    """For each row, the first of its patient that has a value; or itself."""
    rows = pd.Series(np.arange(len(x)))
    first = rows.where(~np.isnan(x)).groupby(np.asarray(patient), sort=False).transform("first")
    return first.fillna(rows).to_numpy(int)
