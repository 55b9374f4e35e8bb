"""The analysis that a set of keyword arguments asks for: Fine–Gray with ``cause``, or else Cox."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bayesmi.analysis.cox import CoxResult, cox
from bayesmi.analysis.fine_gray import fine_gray
from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import with_brackets
from bayesmi.design.sampling import read_sampling
from bayesmi.design.study_design import StudyDesign, read_cause
from bayesmi.design.visits import one_per_visit
from bayesmi.errors import BayesmiError, check_choice
from bayesmi.formula.parse import Formulas
from bayesmi.imputation.imputations import Imputations, data_sets
from bayesmi.imputation.reader import read_for_imputation
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.likelihood.censoring import fit_censoring
from bayesmi.survival.cox.fit import TIES


@dataclass(frozen=True)
class Analysis:
    """The choices of an analysis that its imputation does not settle."""

    ties: str = "efron"
    estimator: str = "prentice"

    def check(self, study: StudyDesign) -> None:
        check_choice("ties", self.ties, TIES)
        replace(study, estimator=self.estimator)
        if study.subdistribution is not None and self.estimator != Analysis.estimator:
            raise BayesmiError("A Fine–Gray model takes no estimator. Leave it out.")

    def arguments(self, study: StudyDesign) -> dict[str, object]:
        """Those of ``cox``, or with ``cause`` of ``fine_gray``."""
        self.check(study)
        if study.subdistribution is not None:
            own = {"cause": study.subdistribution, "censoring": study.censoring}
        else:
            own = {"estimator": self.estimator}
        sampling = {name: getattr(study, name) for name in ("weights", "subcohort", "cohort_size")}
        return {"ties": self.ties, **own, **sampling}


def checked_cohort(formula: Formulas, data: object, spec: ImputationSpec) -> Cohort:
    """The cohort to impute. A fault in its analysis is refused now, and not after any imputing."""
    cohort, study = read_for_imputation(formula, data, spec), spec.study
    if study.subdistribution is not None:
        read_cause("subdistribution", study.subdistribution, cohort.outcome)
        fit_censoring(cohort, study.censoring)
    read_sampling(cohort, study)
    if not cohort.imputed_by_visit:
        return cohort
    return replace(cohort, brackets=with_brackets(one_per_visit(cohort), spec.covariates).brackets)


def fit_rows(formula: Formulas, data: object, arguments: Mapping[str, Any]) -> CoxResult:
    if "cause" in arguments:
        return fine_gray(formula, data, **arguments)
    return cox(formula, data, **arguments)


def fit_pooled(
    imputations: Imputations, formula: Formulas | None, arguments: Mapping[str, Any]
) -> CoxResult:
    if "cause" in arguments:
        return imputations.fine_gray(formula, **arguments)
    return imputations.cox(formula, **arguments)


def fit_as_imputed(imputations: Imputations, analysis: Analysis | None = None) -> CoxResult:
    """The analysis that the imputations were made for."""
    arguments = (analysis or Analysis()).arguments(data_sets(imputations).study)
    return fit_pooled(imputations, None, arguments)
