"""How the rows came to be in the data: their weights, and which of them are independent."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.columns.frame import get_column, name_rows
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.design.matching import has_matched_sets
from bayesmi.design.study_design import StudyDesign, read_subcohort, read_weights
from bayesmi.errors import BayesmiError, DataWarning, listed, warn

FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Sampling:
    """Every array is by row. A *unit* is a cluster, or else a patient."""

    unit: Ints
    is_plain: bool  # a whole cohort of independent patients
    known_weights: Floats | None  # None for a case-cohort sample with no cohort size
    members: Bools | None  # of the subcohort
    cases: Bools | None  # the patients who were sure to be in a case-cohort sample

    @property
    def weights(self) -> Floats:
        """How many of the cohort each row stands for."""
        if self.known_weights is None:
            raise BayesmiError(
                "A case-cohort sample gives this only with cohort_size=, the number of patients "
                "that the subcohort was drawn from."
            )
        return self.known_weights

    @property
    def has_two_phases(self) -> bool:
        """Whether it is a case-cohort sample of a known cohort, and not just a random one."""
        return self.cases is not None and self.known_weights is not None and bool(self.cases.any())

    @property
    def n_units(self) -> int:
        return int(self.unit.max()) + 1

    def by_unit(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Sum (rows, columns) within units: (units, columns)."""
        unit = self.unit[rows]
        cells = (np.ones(len(unit)), unit, np.arange(len(unit) + 1))
        return sparse.csc_array(cells, shape=(self.n_units, len(unit))) @ values


def read_sampling(cohort: Cohort, study: StudyDesign) -> Sampling:
    is_plain = cohort.cluster is None and not study.columns
    return Sampling(_units(cohort), is_plain, *_drawn(cohort, study))


def patient_weights(cohort: Cohort, study: StudyDesign) -> Floats:
    """How many people each patient of a sample stands for, as imputation needs."""
    (by_row, *_), outcome = _drawn(cohort, study), cohort.outcome
    if by_row is None:
        raise BayesmiError(
            "To impute in a case-cohort sample, give cohort_size= as well: the number of patients "
            "that the subcohort was drawn from."
        )
    weights = by_row[outcome.first]
    if (changes := weights[outcome.patient] != by_row).any():
        raise BayesmiError(
            f"The weight {study.weights!r} changes within a patient, in "
            f"{name_rows(cohort.frame, changes)}. Imputation needs one weight for each patient."
        )
    return weights


def _drawn(cohort: Cohort, study: StudyDesign) -> tuple[Floats | None, Bools | None, Bools | None]:
    """The weights, members and cases of a ``Sampling``."""
    outcome = cohort.outcome
    if study.weights is not None:
        return read_weights(cohort.frame, study.weights), None, None
    if study.subcohort is None:
        return np.ones(len(outcome.exit)), None, None
    members = read_subcohort(cohort.frame, study, outcome)
    cases, weights = _cases(outcome, members), None
    if study.cohort_size is not None:
        others = (study.cohort_size - cases.sum()) / max(np.sum(~cases), 1)
        weights = np.where(cases, 1.0, others)[outcome.patient]
    return weights, members[outcome.patient], cases[outcome.patient]


def _cases(outcome: Outcome, members: Bools) -> Bools:
    """By patient. A cause that occurs in the subcohort alone was not sought outside it."""
    sought = np.unique(outcome.event[~members[outcome.patient] & (outcome.event > 0)])
    return np.bincount(outcome.patient, np.isin(outcome.event, sought)) > 0


def _units(cohort: Cohort) -> Ints:
    outcome, name = cohort.outcome, cohort.cluster
    if name is None:
        return outcome.patient
    unit, labels = pd.factorize(get_column(cohort.frame, name))
    if len(labels) < 2:
        raise BayesmiError(f"cluster({name}) has one value, so it gives no variance. Remove it.")
    if (changes := unit[outcome.first][outcome.patient] != unit).any():
        raise BayesmiError(
            f"The cluster {name!r} changes within a patient, in "
            f"{name_rows(cohort.frame, changes)}. A cluster must hold all of a patient's rows."
        )
    return unit


def warn_of_few_clusters(cohort: Cohort, sampling: Sampling, n_coefficients: int = 0) -> None:
    if cohort.cluster is not None and sampling.n_units < max(FEW_CLUSTERS, n_coefficients + 1):
        warn(
            f"{cohort.cluster!r} has only {sampling.n_units} clusters, so the clustered standard "
            "errors may be far too small. With so few, use it in strata() or as a covariate.",
            DataWarning,
        )


def warn_if_matched(cohort: Cohort, study: StudyDesign) -> None:
    """For whatever estimates an absolute risk."""
    if has_matched_sets(cohort, study):
        warn(
            "The data are matched sets, whose share of cases was chosen by the design, so this "
            "does not describe the cohort. For absolute risks, analyse the whole cohort with what "
            "was not measured imputed, or each sampled patient once with weights=.",
            DataWarning,
        )


def warn_if_sets_ignored(analysed: Cohort, imputed: Cohort, study: StudyDesign) -> None:
    """For a regression on imputations of matched sets."""
    sets = imputed.censoring_design.strata
    if study.matched and not study.columns and not all(own.strata for own in analysed.designs):
        warn(
            f"The data are matched sets, but this formula does not stratify by {listed(sets)}. It "
            "takes the sample for a cohort, which biases the hazard ratios. Keep its strata().",
            DataWarning,
        )


def study_of_rows(
    study: StudyDesign, frame: pd.DataFrame, kept: Bools, patient: str | None
) -> StudyDesign:
    """The study of some rows, such as the complete cases: their subcohort is as large a share.

    ``patient`` is the column of ``id=``.
    """
    if study.subcohort is None or study.cohort_size is None or kept.all():
        return study
    members = get_column(frame, study.subcohort).isin([1]).to_numpy(dtype=bool)

    def count(rows: Bools) -> int:
        return int(rows.sum() if patient is None else get_column(frame, patient)[rows].nunique())

    share = count(members & kept) / max(count(members), 1)
    least = min(count(kept), study.cohort_size)
    return replace(study, cohort_size=max(round(study.cohort_size * share), least))
