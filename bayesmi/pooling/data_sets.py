"""The m completed versions of a cohort, which every analysis takes."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.columns.frame import as_stored
from bayesmi.data.cohort import Cohort
from bayesmi.design.sampling import Sampling, read_sampling
from bayesmi.design.study_design import StudyDesign
from bayesmi.formula.added_terms import AddedTerm


@dataclass(frozen=True, eq=False)
class Origin:
    """The data sets as they were coded for the imputation, and its method."""

    sets: "DataSets"
    method: str


@dataclass(frozen=True, eq=False)
class DataSets:
    """m versions of a cohort. ``cells[name]`` is (m, gaps), with the gaps in row order.

    ``varying`` lists the terms that the imputation allowed a time-varying effect. ``origin`` is
    set when imputations are handed to an analysis. ``study`` is what these data sets are for: in
    an ``Imputations`` what was imputed for, and in a fit what was analysed.
    """

    cohort: Cohort
    cells: Mapping[str, Floats] = field(default_factory=dict)
    varying: frozenset[str] = frozenset()
    origin: Origin | None = None
    study: StudyDesign = field(default_factory=StudyDesign)
    added_terms: tuple[AddedTerm, ...] = ()  # those of the imputation's hazards beyond its formula

    @property
    def m(self) -> int:
        return len(next(iter(self.cells.values()))) if self.cells else 1

    @functools.cached_property
    def sampling(self) -> Sampling:
        return read_sampling(self.cohort, self.study)

    @property
    def is_plain(self) -> bool:
        """Whether model-based variances hold: no weights, clusters or subdistribution."""
        return self.sampling.is_plain and self.study.subdistribution is None

    def values(self, i: int) -> dict[str, Floats]:
        values = dict(self.cohort.values)
        for name, cells in self.cells.items():
            values[name] = values[name].copy()
            values[name][np.isnan(values[name])] = cells[i]
        return values


def gather_rows(cohort: Cohort, completed: Iterable[Values], time_varying: bool) -> DataSets:
    """Data sets from each imputation's values of every row. Any further rows are left out."""
    rows = {name: np.flatnonzero(np.isnan(cohort.values[name])) for name in cohort.gaps}
    cells: dict[str, list[Floats]] = {name: [] for name in rows}
    for values in completed:
        for name, gaps in rows.items():
            cells[name].append(as_stored(cohort.frame[name], values[name][gaps]))
    varying: set[str] = set()
    if time_varying:
        varying = {term for design in cohort.designs for term in design.varying_terms}
    return DataSets(
        cohort, {name: np.array(x, float) for name, x in cells.items()}, frozenset(varying)
    )
