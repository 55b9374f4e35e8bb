"""All that a report is about, and the user's choices of how to show it."""

import functools
import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult, fits_of
from bayesmi.analysis.propensity import Propensity
from bayesmi.arrays import Bools, Ints
from bayesmi.columns.frame import get_column
from bayesmi.data.cohort import Cohort
from bayesmi.data.notes import notes_on
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, ImputationWarning
from bayesmi.formatting import expression_text, labels_of
from bayesmi.formula.model_matrix import Design
from bayesmi.imputation.imputations import Imputations, data_sets, spec_of
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.prognosis.validation import Validation
from bayesmi.tables.scales import read_scales
from bayesmi.workflow.compare import Comparison
from bayesmi.workflow.fine_gray import Pooling
from bayesmi.workflow.sensitivity import Sensitivity

MOST_GROUPS = 10


@dataclass(frozen=True)
class Presentation:
    labels: Mapping[str, str] | None = None
    per: Mapping[str, float] | None = None
    by: str | None = None
    time_unit: str | None = None

    def check(self, cohort: Cohort, derived: Collection[str] = ()) -> None:
        """Refuse what could not be shown, before any long work."""
        read_scales(cohort, cohort.designs, self.labels, self.per)
        if self.by is None:
            return
        groups = get_column(cohort.frame, self.by)
        if groups.nunique() > MOST_GROUPS:
            raise BayesmiError(
                f"by={self.by!r} has {groups.nunique()} values, and a report can show "
                f"{MOST_GROUPS} groups. Make a column of fewer groups."
            )
        if self.by not in (*cohort.variables, *derived) and groups.isna().any():
            raise BayesmiError(
                f"by={self.by!r} has gaps that are not imputed. Put it in the formula, or among "
                "the auxiliary variables."
            )


@dataclass(frozen=True)
class Run:
    """What the command line knows of a run, and imputations do not record."""

    selection: str = ""  # the condition that the rows met
    excluded: int = 0
    m_by_rule: bool = False


@dataclass(frozen=True, eq=False)
class Subject:
    """``doubts`` are warnings about convergence, and ``notes`` any others.

    ``fine_gray`` has the analyses to set beside a cause-specific one, each of its own imputations.
    """

    imputations: Imputations
    result: CoxResult
    shown: Presentation = Presentation()
    comparison: Comparison | None = None
    sensitivity: Sensitivity | None = None
    run: Run | None = None
    doubts: Sequence[str] = ()
    notes: Sequence[str] = ()
    fine_gray: Sequence[Pooling] = ()
    propensity: Propensity | None = None
    validation: Validation | None = None

    @property
    def cohort(self) -> Cohort:
        return data_sets(self.imputations).cohort

    @property
    def study(self) -> StudyDesign:
        return data_sets(self.imputations).study

    @property
    def spec(self) -> ImputationSpec | None:
        return spec_of(self.imputations)

    @property
    def is_fine_gray(self) -> bool:
        return self.study.subdistribution is not None

    @functools.cached_property
    def data_notes(self) -> list[str]:
        return notes_on(self.cohort)

    @functools.cached_property
    def matched(self) -> bool:
        """Whether the strata are matched sets, even if the imputation did not take them so."""
        return not self.study.sampling_in(self.cohort).keeps_times

    @functools.cached_property
    def designs(self) -> Mapping[Hashable, Design]:
        """Of each cause that was analysed."""
        return {cause: fit.design for cause, fit, _ in fits_of(self.result)}

    @functools.cached_property
    def ph_tests(self) -> pd.DataFrame:
        """Their table's footnote says where the imputation has cost them power."""
        with warnings.catch_warnings(action="ignore", category=ImputationWarning):
            return self.result.ph_test(overall=True)

    @property
    def ratios(self) -> str:
        return "subdistribution hazard ratios" if self.is_fine_gray else "hazard ratios"

    @functools.cached_property
    def lacking(self) -> Mapping[str, Ints]:
        """The patients who lack each variable, at any visit. A reading counts as a value."""
        cohort, found = self.cohort, {}
        for name in (name for name in cohort.variables if name in cohort.gaps):
            if name in cohort.imputed_by_visit:
                found[name] = np.unique(cohort.outcome.patient[np.isnan(cohort.values[name])])
            else:
                found[name] = np.flatnonzero(np.isnan(cohort.approximate[name]))
        return {name: own for name, own in found.items() if len(own) or name not in cohort.readings}

    def lacking_rows(self, name: str) -> Bools:
        """The rows with no value, not even from another row of their patient."""
        if name in self.cohort.imputed_by_visit:
            return np.isnan(self.cohort.values[name])
        return np.isin(self.cohort.outcome.patient, self.lacking[name])

    @property
    def n_incomplete(self) -> int:
        """The patients who lack any covariate."""
        return len({patient for gaps in self.lacking.values() for patient in gaps})

    @property
    def has_complete_cases(self) -> bool:
        """Whether there is such an analysis to set beside the imputed one."""
        cohort = self.cohort
        noisy = [name for name in cohort.readings if name not in cohort.auxiliary]
        return bool(cohort.incomplete) and not any(np.isnan(cohort.values[n]).all() for n in noisy)

    @property
    def several_causes(self) -> bool:
        return len(self.cohort.outcome.causes) > 1

    @functools.cached_property
    def labels(self) -> Mapping[str, str]:
        return labels_of(self.cohort.frame, self.shown.labels)

    @property
    def weighting(self) -> str:
        """What a caption adds to a description of the patients."""
        return self.study.sampling.weighting(self.labels)

    def by_phrase(self, by: str | None) -> str:
        """What a caption adds for its groups."""
        return f", by {self.labels[by]}" if by else ""

    @property
    def in_units(self) -> str:
        """What follows a length of time."""
        return f" {self.shown.time_unit}" if self.shown.time_unit else ""

    @functools.cached_property
    def term_labels(self) -> Mapping[str, str]:
        """Each term of the analysis, with labels for its columns."""
        return {
            column.term: " × ".join(
                expression_text(p.tree.source, self.labels) for p in column.parts
            )
            for design in self.designs.values()
            for column in design.columns
        }
