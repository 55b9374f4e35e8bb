"""From a recast cohort and the options of ``JointModel`` to its model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import read_covariates, with_brackets
from bayesmi.design.recast import Recast
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, check_choice, check_count, listed
from bayesmi.formula.expression import STEPWISE
from bayesmi.formula.model_matrix import Column
from bayesmi.formula.parse import Formulas
from bayesmi.imputation.delayed_entry import with_entry_terms
from bayesmi.imputation.grouped_times import read_grouped_times
from bayesmi.imputation.reader import check_terms_are_defined, read_recast
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.joint.covariates.building import Choice, build_covariates
from bayesmi.joint.hazards.building import build_hazards, joined_additions, widened_hazard
from bayesmi.joint.hazards.proportional import Addition, Hazards
from bayesmi.joint.model import LEAST_DROPOUTS, Model, Options
from bayesmi.joint.priors import read_priors, standardisation
from bayesmi.joint.selection.baseline_cuts import further_cuts
from bayesmi.joint.selection.forms import choose_forms
from bayesmi.joint.selection.hazard_terms import choose_additions
from bayesmi.joint.terms import Terms

MAX_INTERVALS = 500
OFFSET_SD = 1e-4  # of the prior that holds an offset's coefficient at 1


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
        asked = study.as_asked
        return ImputationSpec("bayes", asked, covariates, self.given.auxiliary, options)


def specify(formula: Formulas, data: object, spec: ImputationSpec) -> Specified:
    """``spec`` has every option of ``JointModel``. The data and the design decide some anew."""
    asked, covariates = spec.options, spec.covariates
    check_count("intervals", asked["intervals"])
    if asked["intervals"] > MAX_INTERVALS:
        raise BayesmiError(f"intervals={asked['intervals']} is past the limit of {MAX_INTERVALS}.")
    priors = read_priors(asked["priors"])
    for name in ("flexible", "added_terms"):
        check_choice(f"value of {name}", asked[name], [True, False])
    recast = read_recast(formula, data, spec)
    cohort, keeps_times = recast.working(), recast.study.sampling.keeps_times
    if recast.cohort.imputed_by_visit:
        # These are by patient, and only the working cohort has a patient for each visit.
        check_terms_are_defined(cohort)
        cohort = with_brackets(cohort, covariates)
    elif keeps_times and cohort.outcome.subject is None:
        cohort = with_entry_terms(cohort)
    options = Options(
        censoring=asked["censoring"] if recast.has_own_censoring else "independent",
        intervals=int(asked["intervals"]),
        priors=priors,
        delta={name: own.delta for name, own in covariates.items() if own.delta is not None},
        grouped_times=read_grouped_times(asked["grouped_times"], cohort) or not keeps_times,
        flexible=bool(asked["flexible"]),
        covariates=covariates,
        added_terms=bool(asked["flexible"] and asked["added_terms"]),
        logistic=not keeps_times,
    )
    cohort, choices = choose_forms(cohort, covariates, options.flexible)
    refines = options.flexible and not options.grouped_times
    cuts = further_cuts(cohort, options.intervals) if refines else []
    model = build_model(cohort, options, choices, cuts)
    if options.added_terms:
        model = with_additions(model, cohort, choose_additions(model, cohort))
    return Specified(cohort, options, model, None if recast.is_plain else recast)


def build_model(
    cohort: Cohort, options: Options, choices: Sequence[Choice], cuts: Sequence[Floats]
) -> Model:
    """``cuts`` has any further ones for each cause's baseline hazard."""
    intervals, priors, grouped = options.intervals, options.priors, options.grouped_times
    names = dict.fromkeys(name for design in cohort.imputation_designs for name in design.names)
    for term in priors.terms:
        check_choice("term in priors", term, names)
    union = cohort.union_design
    for column in union.columns:
        _check_smooth(cohort, column)

    centres = dict(zip(union.columns, standardisation(cohort, union).centre.tolist(), strict=True))
    design = Terms.build(centres, union.knots, cohort.incomplete)
    designs = dict(enumerate(cohort.imputation_designs, 1))
    further = dict(enumerate(cuts, 1))
    offsets = {own.name: (1.0, OFFSET_SD) for d in cohort.designs for own in d.offsets}
    held = replace(priors, terms={**offsets, **priors.terms})
    causes = build_hazards(cohort, designs, design, intervals, held, grouped, further)
    causes = replace(causes, logistic=options.logistic)
    dropout = None
    # Censoring tells us about the gaps and nothing else, so without gaps it needs no model.
    enough = cohort.outcome.dropout.sum() >= LEAST_DROPOUTS
    if options.censoring == "model" and cohort.incomplete and enough:
        general = replace(priors, terms={})
        dropout = build_hazards(cohort, {0: union}, design, intervals, general, grouped, {})
    predictors, covariates = build_covariates(cohort, choices, priors, options.delta)
    return Model(design, predictors, covariates, causes, dropout, intervals)


def _check_smooth(cohort: Cohort, column: Column) -> None:
    names = {v.name for v in cohort.incomplete if not v.levels} & column.variables
    for node in (node for part in column.parts for node in part.tree.walk()):
        if node.calls(*STEPWISE) and names.intersection(node.columns):
            raise BayesmiError(
                f"{column.term} is a step in the incomplete covariate {listed(names)}, and the "
                "sampler needs smooth terms. Make the step a column of its own, use rcs(), or "
                "impute with method='smc'."
            )


def with_additions(model: Model, cohort: Cohort, chosen: Mapping[str, Sequence[Addition]]) -> Model:
    """``chosen`` is by the name of the hazard."""
    designs = [addition.design for own in chosen.values() for addition in own]
    if not designs:
        return model
    typical, knots = cohort.completed(cohort.typical_fills), dict(model.design.knots)
    centres = dict(zip(model.design.columns, model.design.centre.tolist(), strict=True))
    for design in designs:
        knots |= design.knots
        for column, x in zip(design.columns, design.matrix(typical).T, strict=True):
            centres.setdefault(column, float(x.mean()))
    terms = Terms.build(centres, knots, cohort.incomplete)

    def enriched(part: Hazards) -> Hazards:
        hazards = (
            widened_hazard(h, chosen[h.name], model.design, terms, cohort) for h in part.hazards
        )
        return replace(part, hazards=tuple(hazards), added=joined_additions(part, chosen))

    censoring = None if model.censoring is None else enriched(model.censoring)
    return replace(model, design=terms, causes=enriched(model.causes), censoring=censoring)
