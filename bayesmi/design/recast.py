"""From the data as recorded to the *working* cohort that a method imputes in, and back.

Only this module knows which of the working cohort's rows, times and risks are real.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats
from bayesmi.data.cohort import Cohort
from bayesmi.data.outcome import Outcome
from bayesmi.design import fine_gray
from bayesmi.design.stand_ins import thinning
from bayesmi.design.study_design import StudyDesign
from bayesmi.design.visits import one_per_visit
from bayesmi.likelihood.censoring import Censoring, fit_censoring


@dataclass(frozen=True, eq=False)
class Recast:
    """``cohort`` is as the user gave it. Its rows are the first of the working cohort's."""

    cohort: Cohort
    study: StudyDesign
    model_censoring: bool = False  # for a Fine–Gray model: on the complete covariates

    @property
    def is_plain(self) -> bool:
        """Whether it is its own working cohort."""
        return self.study == StudyDesign() and not self.cohort.imputed_by_visit

    @property
    def has_own_censoring(self) -> bool:
        """Whether the working cohort's censoring is real, so that a method may model it.

        Two eyes or a matched set that leave together have no censoring time each. A frailty would
        fit their one time ever more closely, and distort the imputations.
        """
        study = self.study
        if study.subdistribution is not None or not study.sampling.keeps_times:
            return False
        return not ((study.shared_rows or study.matched_cohort) and _leave_together(self._whole))

    @property
    def adds_frailty(self) -> bool:
        """Whether the working cohort has one that the formula lacks."""
        return self.cohort.groups is None and self._whole.groups is not None

    @property
    def censoring_terms(self) -> str | None:
        """For a Fine–Gray model, the right side of its model of censoring."""
        if self.study.censoring is None and self.model_censoring:
            return fine_gray.complete_terms(self._whole)
        return self.study.censoring

    @property
    def growth(self) -> float:
        """The working cohort's patients for each recorded one."""
        return self._whole.n_patients / self.cohort.n_patients

    def working(self, rng: np.random.Generator | None = None) -> Cohort:
        """Any censoring times are drawn with ``rng``, or else spread evenly."""
        cohort = self._whole
        if self.study.subdistribution is None:
            return cohort
        count = len(fine_gray.competing_rows(cohort.outcome, self._cause))
        quantiles = fine_gray.even_quantiles(count) if rng is None else rng.random(count)
        return fine_gray.censored_later(cohort, self._cause, self._censoring, quantiles)

    def as_modelled(self, working: Cohort) -> Cohort:
        """The recorded rows and times, with the variables and the hazards of the working cohort."""
        if self.is_plain:
            return working
        outcome = self.cohort.outcome
        if self.study.subdistribution is not None:
            outcome = fine_gray.of_one_cause(outcome, self._cause)
        return replace(
            self.cohort,
            formula=working.formula,
            outcome=outcome,
            variables=working.variables,
            values={name: self.cohort.values[name] for name in working.variables},
            designs=working.designs,
            imputation_designs=working.imputation_designs,
        )

    def in_working(self, marked: Bools, working: Cohort) -> Bools:
        """From some recorded patients to the working ones that stand for them."""
        if working.source is not None:
            return marked[working.source]
        return marked[self.cohort.outcome.patient[working.outcome.first]]

    def represented(self, working: Cohort) -> Floats | None:
        """How many people each working patient stands for; None if all stand for as many.

        Where events are rare, only some of the stand-ins without one are made. That hardly changes
        the imputations, but whatever gives an absolute risk must make up for them.
        """
        # A saved fit may have been filled out by another rule, and then its weights are unknown.
        if not self.study.sampling.columns or len(working.frame) != len(self._whole.frame):
            return None
        factor = thinning(self.cohort.outcome, self.study.sampling.patient_weights(self.cohort))
        return None if factor == 1 else np.where(self._whole.outcome.has_event, 1.0, factor)

    @property
    def observed(self) -> Outcome:
        """The recorded times and causes, with a copy for each stand-in of a sampled cohort."""
        return self._whole.outcome if self.study.sampling.columns else self.cohort.outcome

    def as_recorded(self, working: Cohort, outcome: Outcome, rng: np.random.Generator) -> Outcome:
        """A replicate of the working cohort's outcome, in the terms of ``observed``."""
        if not self.study.sampling.keeps_times:
            return self.observed  # The design chose each set's time and its number of cases.
        if self.study.subdistribution is None:
            return outcome
        weights = self.represented(working)
        return fine_gray.with_competing(outcome, self.observed, weights, self._cause, rng)

    @functools.cached_property
    def _whole(self) -> Cohort:
        cohort = self.study.sampling.working(self.cohort)
        return one_per_visit(cohort) if cohort.imputed_by_visit else cohort

    @property
    def _cause(self) -> int:
        return self.cohort.outcome.causes.index(self.study.subdistribution)

    @functools.cached_property
    def _censoring(self) -> Censoring:
        return fit_censoring(self._whole, self.censoring_terms)


def _leave_together(cohort: Cohort) -> bool:
    """Whether most groups with several censored rows have them all at one time."""
    if cohort.groups is None:
        return False
    censored = cohort.outcome.dropout
    times = pd.Series(cohort.outcome.exit[censored]).groupby(cohort.groups.index[censored])
    return bool((times.nunique()[times.size() > 1] == 1).mean() > 0.5)
