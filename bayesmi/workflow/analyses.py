"""The analysis that a study design asks for: a Fine–Gray model if it names a cause, or else Cox."""

from dataclasses import dataclass, replace

from bayesmi.analysis.cox import CoxResult, fits_of
from bayesmi.analysis.fine_gray import fit_as_designed
from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import with_brackets
from bayesmi.data.groups import read_units
from bayesmi.design.combinations import Feature, refuse_conflicts
from bayesmi.design.fine_gray import read_cause
from bayesmi.design.study_design import StudyDesign
from bayesmi.design.visits import one_per_visit
from bayesmi.errors import BayesmiError, check_choice
from bayesmi.formula.parse import Formulas
from bayesmi.imputation.imputations import Imputations, data_sets
from bayesmi.imputation.reader import read_for_imputation
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.likelihood.censoring import fit_censoring
from bayesmi.pooling.complete_cases import complete_sets
from bayesmi.survival.cox.fit import TIES


@dataclass(frozen=True)
class Analysis:
    """The choices of an analysis that its imputation does not settle."""

    ties: str = "efron"
    estimator: str = "prentice"

    def check(self, study: StudyDesign) -> None:
        check_choice("ties", self.ties, TIES)
        replace(study, estimator=self.estimator)
        if self.ties == "exact":
            refuse_conflicts({**study.features, Feature.EXACT: "ties='exact'"})
        if study.subdistribution is not None and self.estimator != Analysis.estimator:
            raise BayesmiError("A Fine–Gray model takes no estimator. Leave it out.")


def checked_cohort(formula: Formulas, data: object, spec: ImputationSpec) -> Cohort:
    """The cohort to impute. A fault in its analysis is refused now, and not after any imputing."""
    cohort, study = read_for_imputation(formula, data, spec), spec.study
    if study.subdistribution is not None:
        read_cause("subdistribution", study.subdistribution, cohort.outcome)
        fit_censoring(cohort, study.censoring)
    study.sampling.check(cohort)
    read_units(cohort.frame, cohort.outcome, cohort.cluster)
    if not cohort.imputed_by_visit:
        return cohort
    return replace(cohort, brackets=with_brackets(one_per_visit(cohort), spec.covariates).brackets)


def fit_complete_cases(cohort: Cohort, study: StudyDesign, analysis: Analysis) -> CoxResult:
    study = replace(study, estimator=analysis.estimator)
    sets, n_dropped = complete_sets(cohort.formula, cohort.frame, "drop", study)
    return fit_as_designed(sets, analysis.ties, n_dropped)


def fit_as_imputed(imputations: Imputations, analysis: Analysis | None = None) -> CoxResult:
    """The analysis that the imputations were made for."""
    analysis, study = analysis or Analysis(), data_sets(imputations).study
    analysis.check(study)
    if study.subdistribution is not None:
        return imputations.fine_gray(ties=analysis.ties)
    return imputations.cox(ties=analysis.ties, estimator=analysis.estimator)


def design_in_words(result: CoxResult) -> list[str]:
    """What a table of several results must say of all of them."""
    sets = fits_of(result).sets
    study = sets.study
    kind = f"Subdistribution hazard ratios (Fine–Gray) of cause {study.subdistribution}"
    return sets.in_words if study.subdistribution is None else [kind, *sets.in_words]
