"""Groups of rows: those of a ``frailty()``, and the independent units of a robust variance."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmi.arrays import Floats, Ints
from bayesmi.columns.frame import complete_column, get_column
from bayesmi.columns.variables import sorted_levels
from bayesmi.data.outcome import Outcome
from bayesmi.errors import BayesmiError, listed, quoted

GROUP = "``group``"
"""In a ``Values`` mapping, the key of each row's group. −1 stands for a typical one."""
LEAST_GROUPS = 3


@dataclass(frozen=True, eq=False)
class Groups:
    """Centres, families, or each patient's rows."""

    name: str
    labels: Sequence[Hashable]
    index: Ints  # each row's place in ``labels``

    def __len__(self) -> int:
        return len(self.labels)

    def sums(self, by_row: Floats) -> Floats:
        """From (rows, columns) to (groups, columns)."""
        return self._members @ by_row

    @functools.cached_property
    def _members(self) -> sparse.csc_array:
        cells = (np.ones(len(self.index)), self.index, np.arange(len(self.index) + 1))
        return sparse.csc_array(cells, shape=(len(self), len(self.index)))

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
    series = complete_column(
        frame,
        name,
        "The frailty's group",
        "Groups cannot be imputed. Complete it, give those rows a group of their own, or remove "
        "them.",
    )
    labels = sorted_levels(series)
    if len(labels) < LEAST_GROUPS:
        raise BayesmiError(
            f"frailty({quoted(name)}) needs {LEAST_GROUPS} or more groups to estimate their "
            f"variance; found {listed(labels)}. Use strata({quoted(name)}), or make it a covariate."
        )
    return Groups(name, labels, _places(labels, series))


def read_units(frame: pd.DataFrame, outcome: Outcome, cluster: str | None) -> Groups:
    """The independent units: the clusters if there are any, and else the patients."""
    if cluster is None:
        return Groups("patient", range(len(outcome.first)), outcome.patient)
    index, labels = pd.factorize(get_column(frame, cluster))
    if len(labels) < 2:
        raise BayesmiError(
            f"cluster({quoted(cluster)}) has one value, so it gives no variance. Remove it."
        )
    advice = "A cluster must hold all of a patient's rows."
    outcome.one_per_patient(index, f"The cluster {cluster!r}", frame, advice)
    return Groups(cluster, tuple(labels), index)


def _places(labels: Sequence[Hashable], series: pd.Series) -> Ints:
    return pd.Index(labels, dtype=object).get_indexer(pd.Index(series.astype(object), dtype=object))


def tells_apart(groups: Groups, matrix: Floats, stratum: Ints) -> bool:
    """Whether columns and strata fit every group's effect, as judged by one irregular effect."""
    columns = np.column_stack([np.sin(groups.index**2 + 1.0), matrix])
    for column in columns.T:
        column -= (np.bincount(stratum, column) / np.maximum(np.bincount(stratum), 1))[stratum]
    probe, terms = columns[:, 0], columns[:, 1:]
    return bool(np.abs(probe - terms @ np.linalg.lstsq(terms, probe, rcond=None)[0]).max() < 1e-8)
