"""The groups of a ``frailty()``: centres, families, or a patient's repeated events."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.frame import get_column, name_rows
from bayesmi.columns.variables import sorted_levels
from bayesmi.errors import BayesmiError, listed

GROUP = "``group``"
"""In a ``Values`` mapping, the key of each row's group. −1 stands for a typical one."""
LEAST_GROUPS = 3


@dataclass(frozen=True, eq=False)
class Groups:
    name: str
    labels: tuple[Hashable, ...]
    index: Ints  # each row's place in ``labels``

    def encode(self, frame: pd.DataFrame) -> Floats:
        """The groups of new rows. A row with no such column, or a gap there, is typical."""
        if self.name not in frame.columns:
            return np.full(len(frame), -1.0)
        series = frame[self.name]
        index = _places(self.labels, series)
        if (unseen := (index < 0) & series.notna().to_numpy()).any():
            raise BayesmiError(
                f"newdata has the {self.name!r} {listed(series[unseen].unique(), 3)}, which was "
                "not in the fit. For a typical group, make it missing or leave the column out."
            )
        return 1.0 * index


def read_groups(frame: pd.DataFrame, name: str) -> Groups:
    series = get_column(frame, name)
    if series.isna().any():
        raise BayesmiError(
            f"The frailty's group {name!r} is missing in "
            f"{name_rows(frame, series.isna().to_numpy())}, and groups cannot be imputed. Complete "
            "it, give those rows a group of their own, or remove them."
        )
    labels = sorted_levels(series)
    if len(labels) < LEAST_GROUPS:
        raise BayesmiError(
            f"frailty({name}) needs {LEAST_GROUPS} or more groups to estimate their variance; "
            f"found {listed(labels)}. Use strata({name}), or make it a covariate."
        )
    return Groups(name, labels, _places(labels, series))


def _places(labels: tuple[Hashable, ...], series: pd.Series) -> Ints:
    return pd.Index(labels, dtype=object).get_indexer(pd.Index(series.astype(object), dtype=object))


def tells_apart(groups: Groups, matrix: Floats, stratum: Ints) -> bool:
    """Whether columns and strata fit every group's effect, as judged by one irregular effect."""
    columns = np.column_stack([np.sin(groups.index**2 + 1.0), matrix])
    for column in columns.T:
        column -= (np.bincount(stratum, column) / np.maximum(np.bincount(stratum), 1))[stratum]
    probe, terms = columns[:, 0], columns[:, 1:]
    return bool(np.abs(probe - terms @ np.linalg.lstsq(terms, probe, rcond=None)[0]).max() < 1e-8)
