"""From a recast cohort and the options of ``JointModel`` to its model."""

from dataclasses import asdict, dataclass, replace

from bayesmi.analysis.survivors import with_survivor_terms
from bayesmi.designs.recast import Recast
from bayesmi.inputs.cohort import Cohort
from bayesmi.inputs.covariate import read_covariates, with_brackets
from bayesmi.inputs.grouping import read_grouped_times
from bayesmi.inputs.imputable import check_terms_are_defined
from bayesmi.inputs.spec import ImputationSpec
from bayesmi.inputs.study import StudyDesign
from bayesmi.joint.choosing.cuts import further_cuts
from bayesmi.joint.choosing.forms import choose_forms
from bayesmi.joint.choosing.hazard_terms import choose_additions
from bayesmi.joint.model.enriching import with_additions
from bayesmi.joint.model.parts import Model, Options, build_model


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
