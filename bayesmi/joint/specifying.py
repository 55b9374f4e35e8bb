"""From the arguments of ``JointModel`` to its model: read the data, recast them, and choose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from bayesmi.analysis.survivors import with_survivor_terms
from bayesmi.designs.working import Recorded
from bayesmi.errors import BayesmiError
from bayesmi.inputs.cohort import Cohort
from bayesmi.inputs.covariate import Covariate, read_with_covariates, with_brackets
from bayesmi.inputs.formula import Formulas
from bayesmi.inputs.grouping import read_grouped_times
from bayesmi.inputs.imputable import check_terms_are_defined
from bayesmi.inputs.matching import is_matched
from bayesmi.inputs.study import Study
from bayesmi.joint.choosing.cuts import further_cuts
from bayesmi.joint.choosing.forms import choose_forms
from bayesmi.joint.choosing.hazard_terms import choose_additions
from bayesmi.joint.model.enriching import with_additions
from bayesmi.joint.model.parts import Model, Options, build_model


@dataclass(frozen=True, eq=False)
class Specified:
    """All that a ``JointModel`` holds."""

    cohort: Cohort
    options: Options
    model: Model
    recorded: Recorded | None = None  # if ``cohort`` is a working cohort, and not the user's own

    @property
    def given(self) -> Cohort:
        return self.cohort if self.recorded is None else self.recorded.cohort


def read_recorded(
    formula: Formulas,
    data: object,
    covariates: Mapping[str, Covariate],
    auxiliary: Sequence[str],
    study: Study,
    censoring: str,
    flexible: bool,
) -> Recorded:
    shifted = any(own.delta is not None for own in covariates.values())
    if shifted and study.columns:
        raise BayesmiError(
            "delta cannot be used with weights= or subcohort=: it would also shift the patients "
            "who were not sampled. Impute in the whole cohort, or leave it out."
        )
    may_match = study.subdistribution is None and not shifted
    cohort = read_with_covariates(
        formula,
        data,
        covariates,
        auxiliary,
        leave_out=study.columns,
        matched_sets=may_match,
        flexible=flexible,
    )
    if not cohort.changing:
        cohort = with_brackets(cohort, covariates)
    study = replace(study, matched=may_match and is_matched(cohort))
    return Recorded(cohort, study, censoring == "model")


def specify(recorded: Recorded, asked: Options, grouped_times: bool | str) -> Specified:
    """The options are those ``asked`` for, with what the data and the design decide."""
    cohort, covariates = recorded.working(), asked.covariates
    if recorded.cohort.changing:
        # These are by patient, and only the working cohort has a patient for each visit.
        check_terms_are_defined(cohort)
        cohort = with_brackets(cohort, covariates)
    elif not recorded.study.matched:
        cohort = with_survivor_terms(cohort)
    options = replace(
        asked,
        censoring=asked.censoring if recorded.has_own_censoring else "independent",
        delta={name: own.delta for name, own in covariates.items() if own.delta is not None},
        grouped_times=read_grouped_times(grouped_times, cohort) or recorded.study.matched,
    )
    cohort, choices = choose_forms(cohort, covariates, options.flexible)
    refines = options.flexible and not options.grouped_times
    cuts = further_cuts(cohort, options.intervals) if refines else []
    model = build_model(cohort, options, choices, cuts)
    if options.added_terms:
        model = with_additions(model, cohort, choose_additions(model, cohort))
    return Specified(cohort, options, model, None if recorded.is_plain else recorded)
