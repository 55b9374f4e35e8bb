"""From the data as recorded to the *working* cohort that a method imputes in, and back.

Only this module knows which of the working cohort's rows, times and risks are real.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.design.combinations import refuse_conflicts
from bayesmi.design.fine_gray import (
    censored_later,
    competing_rows,
    complete_terms,
    even_quantiles,
    of_one_cause,
    with_competing,
)
from bayesmi.design.matched_sets import pooled_sets, warn_of_hidden_matching, warn_of_small_strata
from bayesmi.design.sampling import patient_weights
from bayesmi.design.stand_ins import filled_out, thinning
from bayesmi.design.study_design import StudyDesign, read_cause
from bayesmi.design.visits import one_per_visit
from bayesmi.formula.parse import Formulas
from bayesmi.imputation.reader import features_of, read_for_imputation
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.likelihood.censoring import Censoring, fit_censoring
from bayesmi.pooling.data_sets import DataSets, gather_rows


@dataclass(frozen=True, eq=False)
class Recast:
    """``cohort`` is as the user gave it. Its rows are the first of the working cohort's."""

    cohort: Cohort
    study: StudyDesign
    model_censoring: bool = False  # for a Fine–Gray model: on the complete covariates

    @classmethod
    def read(cls, formula: Formulas, data: object, spec: ImputationSpec) -> "Recast":
        cohort = read_for_imputation(formula, data, spec)
        refuse_conflicts(features_of(cohort, spec))
        study = spec.study_of(cohort)
        if study.subdistribution is not None:
            read_cause("subdistribution", study.subdistribution, cohort.outcome)
        if study.matched:
            warn_of_hidden_matching(cohort)
        elif not cohort.imputed_by_visit:
            warn_of_small_strata(cohort)
        return cls(cohort, study, spec.models_censoring)

    @property
    def is_plain(self) -> bool:
        """Whether it is its own working cohort."""
        return self.study == StudyDesign() and not self.cohort.imputed_by_visit

    @property
    def has_own_censoring(self) -> bool:
        """Whether the working cohort's censoring is real, so that a method may model it."""
        return self.study.subdistribution is None and not self.study.matched

    @property
    def censoring_terms(self) -> str | None:
        """For a Fine–Gray model, the right side of its model of censoring."""
        if self.study.censoring is None and self.model_censoring:
            return complete_terms(self._whole)
        return self.study.censoring

    @property
    def growth(self) -> float:
        """The working cohort's patients for each recorded one."""
        return len(self._whole.outcome.first) / len(self.cohort.outcome.first)

    def working(self, rng: np.random.Generator | None = None) -> Cohort:
        """Any censoring times are drawn with ``rng``, or else spread evenly."""
        cohort = self._whole
        if self.study.subdistribution is None:
            return cohort
        count = len(competing_rows(cohort.outcome, self._cause))
        quantiles = even_quantiles(count) if rng is None else rng.random(count)
        return censored_later(cohort, self._cause, self._censoring, quantiles)

    def gather(
        self, working: Cohort, fills: Iterable[Values], time_varying: bool = True
    ) -> DataSets:
        """The recorded rows' data sets, from fills of the working cohort."""
        cohort = replace(self.cohort, variables={**self.cohort.variables, **working.variables})
        completed = (working.completed(fill) for fill in fills)
        return replace(gather_rows(cohort, completed, time_varying), study=self.study)

    def as_modelled(self, working: Cohort) -> Cohort:
        """The recorded rows and times, with the variables and the hazards of the working cohort."""
        if self.is_plain:
            return working
        outcome = self.cohort.outcome
        if self.study.subdistribution is not None:
            outcome = of_one_cause(outcome, self._cause)
        return replace(
            self.cohort,
            formula=working.formula,
            outcome=outcome,
            variables=working.variables,
            values={name: self.cohort.values[name] for name in working.variables},
            designs=working.designs,
            imputation_designs=working.imputation_designs,
        )

    def represented(self, working: Cohort) -> Floats | None:
        """How many people each working patient stands for; None if all stand for as many.

        Where events are rare, only some of the stand-ins without one are made. That hardly changes
        the imputations, but whatever gives an absolute risk must make up for them.
        """
        # A saved fit may have been filled out by another rule, and then its weights are unknown.
        if not self.study.columns or len(working.frame) != len(self._whole.frame):
            return None
        factor = thinning(self.cohort.outcome, self._weights)
        return None if factor == 1 else np.where(self._whole.outcome.has_event, 1.0, factor)

    @property
    def observed(self) -> Outcome:
        """The recorded times and causes, with a copy for each stand-in of a sampled cohort."""
        return self._whole.outcome if self.study.columns else self.cohort.outcome

    def as_recorded(self, working: Cohort, outcome: Outcome, rng: np.random.Generator) -> Outcome:
        """A replicate of the working cohort's outcome, in the terms of ``observed``."""
        if self.study.matched:
            return self.observed  # The design chose each set's time and its number of cases.
        if self.study.subdistribution is None:
            return outcome
        weights = self.represented(working)
        return with_competing(outcome, self.observed, weights, self._cause, rng)

    @functools.cached_property
    def _whole(self) -> Cohort:
        if self.cohort.imputed_by_visit:
            return one_per_visit(self.cohort)
        if self.study.matched:
            return pooled_sets(self.cohort)
        return filled_out(self.cohort, self._weights) if self.study.columns else self.cohort

    @functools.cached_property
    def _weights(self) -> Floats:
        return patient_weights(self.cohort, self.study)

    @property
    def _cause(self) -> int:
        return self.cohort.outcome.causes.index(self.study.subdistribution)

    @functools.cached_property
    def _censoring(self) -> Censoring:
        return fit_censoring(self._whole, self.censoring_terms)
