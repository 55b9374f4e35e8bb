"""The m completed versions of a cohort, which every analysis takes."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Values
from bayesmi.columns.frame import as_stored
from bayesmi.data.cohort import Cohort
from bayesmi.data.gap_model import GapModel
from bayesmi.design.recast import Recast
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import DataWarning, warn
from bayesmi.formatting import labels_of, series
from bayesmi.formula.added_terms import AddedTerm

FEW_CLUSTERS = 10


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
    gap_model: GapModel | None = None  # the joint model's, of the covariates that it imputed
    derived: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # see imputation/derived.py
    own_weights: Floats | None = None  # (m, rows), in an analysis whose weights are derived

    @property
    def m(self) -> int:
        if self.own_weights is not None:
            return len(self.own_weights)
        return len(next(iter(self.cells.values()))) if self.cells else 1

    @functools.cached_property
    def weights(self) -> Floats:
        """How many people each row stands for; on average, if the data sets differ in that."""
        return self.study.sampling.weights(self.cohort)

    def with_weights(self, each: Floats) -> "DataSets":
        """``each`` is (m, rows). It goes in the column that the study names."""
        differ = len(each) > 1 and np.ptp(each, axis=0).any()
        frame = self.cohort.frame.assign(
            **{str(self.study.weights): each.mean(axis=0) if differ else each[0]}
        )
        cohort = replace(self.cohort, frame=frame)
        return replace(self, cohort=cohort, own_weights=each if differ else None)

    def as_weighted(self, i: int) -> "DataSets":
        """With data set i's weights."""
        return self if self.own_weights is None else self.with_weights(self.own_weights[i : i + 1])

    @property
    def marginal_cluster(self) -> str | None:
        """The column of clusters for an analysis without strata, where matched sets are such."""
        if self.cohort.cluster is None and self.study.matched_cohort:
            return self.cohort.union_design.strata[0]
        return self.cohort.cluster

    @property
    def is_independent(self) -> bool:
        """Whether those at risk together are, and have no weights."""
        is_clustered = self.cohort.cluster is not None or self.cohort.outcome.overlaps
        return not is_clustered and not self.study.sampling.columns

    @property
    def is_plain(self) -> bool:
        """Whether model-based variances hold: no weights, clusters or subdistribution."""
        return self.is_independent and self.study.subdistribution is None

    @property
    def in_words(self) -> list[str]:
        """A sentence each on the sampling, the model of censoring, offsets and clusters, if any."""
        cohort, study, cluster = self.cohort, self.study, self.cohort.cluster
        lines = list(study.sampling.describe_fit(cohort, labels_of(cohort.frame), lambda _: ""))
        if study.censoring is not None:
            lines.append(f"Censoring is modelled as ~ {study.censoring.lstrip(' ~')}.")
        if offsets := dict.fromkeys(own.name for d in cohort.designs for own in d.offsets):
            lines.append(f"The log hazard also has {series(list(offsets))}, with no coefficient.")
        if cluster is not None:
            lines.append(f"Standard errors allow for {len(cohort.units)} clusters of {cluster}.")
        return lines

    def warn_of_few_clusters(self, n_coefficients: int = 0) -> None:
        cluster, count = self.cohort.cluster, len(self.cohort.units)
        if cluster is not None and count < max(FEW_CLUSTERS, n_coefficients + 1):
            warn(
                f"{cluster!r} has only {count} clusters, so the clustered standard errors may be "
                "far too small. With so few, use it in strata() or as a covariate.",
                DataWarning,
            )

    def values(self, i: int) -> dict[str, Floats]:
        values = dict(self.cohort.values)
        for name, cells in self.cells.items():
            values[name] = values[name].copy()
            values[name][np.isnan(values[name])] = cells[i]
        return values


def gather(
    recast: Recast, working: Cohort, fills: Iterable[Values], time_varying: bool = True
) -> DataSets:
    """The recorded rows' data sets, from each imputation's fills of the working cohort."""
    cohort = replace(recast.cohort, variables={**recast.cohort.variables, **working.variables})
    rows = {name: np.flatnonzero(np.isnan(cohort.values[name])) for name in cohort.gaps}
    cells: dict[str, list[Floats]] = {name: [] for name in rows}
    for values in map(working.completed, fills):
        for name, gaps in rows.items():
            cells[name].append(as_stored(cohort.frame[name], values[name][gaps]))
    varying: set[str] = set()
    if time_varying:
        varying = {term for design in cohort.designs for term in design.varying_terms}
    arrays = {name: np.array(x, float) for name, x in cells.items()}
    return DataSets(cohort, arrays, frozenset(varying), study=recast.study)
