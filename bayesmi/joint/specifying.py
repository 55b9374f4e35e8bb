"""From a recast cohort and the options of ``JointModel`` to its model."""

from dataclasses import asdict, dataclass, replace

from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import read_covariates, with_brackets
from bayesmi.design.recast import Recast
from bayesmi.design.study_design import StudyDesign
from bayesmi.imputation.delayed_entry import with_survivor_terms
from bayesmi.imputation.grouped_times import read_grouped_times
from bayesmi.imputation.reader import check_terms_are_defined
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.joint.hazards.building import with_additions
from bayesmi.joint.model import Model, Options, build_model
from bayesmi.joint.selection.baseline_cuts import further_cuts
from bayesmi.joint.selection.forms import choose_forms
from bayesmi.joint.selection.hazard_terms import choose_additions


@dataclass(frozen=True, eq=False)
class Specified:
    """All that a ``JointModel`` holds. ``cohort`` is the working one."""

    cohort: Cohort
    options: Options
    model: Model
    recorded: Recast | None = None  # None spares a file a second copy of a plain cohort

    @property
    def recast(self) -> Recast:
        return self.recorded or Recast(self.cohort, StudyDesign())

    @property
    def given(self) -> Cohort:
        return self.recast.cohort

    @property
    def spec(self) -> ImputationSpec:
        """The options as they took effect."""
        own, study = self.options, self.recast.study
        censoring = own.censoring
        if study.subdistribution is not None and self.recast.model_censoring:
            censoring = "model"
        options = {
            "censoring": study.censoring or censoring,
            "intervals": own.intervals,
            "priors": asdict(own.priors),
            "grouped_times": own.grouped_times,
            "flexible": own.flexible,
            "added_terms": own.added_terms,
        }
        covariates = read_covariates(own.covariates, None, own.delta)
        asked = replace(study, matched=False)
        return ImputationSpec("bayes", asked, covariates, self.given.auxiliary, options)


def specify(recast: Recast, asked: Options, grouped_times: bool | str) -> Specified:
    """The options are those ``asked`` for, with what the data and the design decide."""
    cohort, covariates = recast.working(), asked.covariates
    if recast.cohort.imputed_by_visit:
        # These are by patient, and only the working cohort has a patient for each visit.
        check_terms_are_defined(cohort)
        cohort = with_brackets(cohort, covariates)
    elif not recast.study.matched:
        cohort = with_survivor_terms(cohort)
    options = replace(
        asked,
        censoring=asked.censoring if recast.has_own_censoring else "independent",
        delta={name: own.delta for name, own in covariates.items() if own.delta is not None},
        grouped_times=read_grouped_times(grouped_times, cohort) or recast.study.matched,
    )
    cohort, choices = choose_forms(cohort, covariates, options.flexible)
    refines = options.flexible and not options.grouped_times
    cuts = further_cuts(cohort, options.intervals) if refines else []
    model = build_model(cohort, options, choices, cuts)
    if options.added_terms:
        model = with_additions(model, cohort, choose_additions(model, cohort))
    return Specified(cohort, options, model, None if recast.is_plain else recast)
