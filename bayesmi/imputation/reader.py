"""A cohort with the further checks that every imputation method needs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmi.columns.frame import as_frame, name_rows
from bayesmi.data import notes
from bayesmi.data.cohort import Cohort, auxiliary_names, refuse_incomplete_strata
from bayesmi.data.covariate import right_side, with_brackets
from bayesmi.data.reader import read_cohort
from bayesmi.data.readings import check_readings, numbers_of, prefers_logarithms
from bayesmi.design.combinations import Feature, cohort_features, refuse_conflicts
from bayesmi.design.fine_gray import read_cause
from bayesmi.design.matched_sets import MAX_STRATA, warn_of_small_strata
from bayesmi.design.recast import Recast
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, DataWarning, ImputationWarning, check_choice, listed, warn
from bayesmi.formula.collinearity import check_rank
from bayesmi.formula.model_matrix import evaluate_columns
from bayesmi.formula.parse import Formulas, expand_dot, parse_formulas
from bayesmi.imputation.outcome_functions import outcome_functions
from bayesmi.imputation.spec import METHODS, ImputationSpec


def read_recast(formula: Formulas, data: object, spec: ImputationSpec) -> Recast:
    """The cohort with its study design, if the method can serve them."""
    cohort = read_for_imputation(formula, data, spec)
    study = spec.study_of(cohort)
    _refuse_conflicts(cohort, spec, study)
    if study.subdistribution is not None:
        read_cause("subdistribution", study.subdistribution, cohort.outcome)
    study.sampling.warn_before_imputing(cohort)
    if not study.pools_strata and not cohort.imputed_by_visit and spec.method in METHODS:
        warn_of_small_strata(cohort)
    if notes.groups_may_be_patients(cohort) and not study.shared_rows:
        for note in notes.on_shared(cohort):
            warn(note, ImputationWarning)
    return Recast(cohort, study, spec.models_censoring)


def read_for_imputation(formula: Formulas, data: object, spec: ImputationSpec) -> Cohort:
    """As :func:`read_cohort`. Any further column among a covariate's predictors is auxiliary."""
    parse_formulas(formula)  # A fault here is reported before one in the data.
    frame = as_frame(data)
    frame = frame.assign(**{name: np.nan for name in spec.readings if name not in frame.columns})
    formula = expand_dot(formula, frame.columns, leave_out=spec.columns)
    used = {name for own in parse_formulas(formula) for name in own.covariates}
    terms = filter(None, map(right_side, spec.covariates.values()))
    predictors = [name for own in terms for name in own.covariates if name not in used]
    names, families = auxiliary_names([*spec.auxiliary, *predictors]), spec.families
    for name, columns in spec.readings.items():
        _check_reading_names(name, columns, formula, {*used, *names})
        measured = numbers_of(frame, [name, *columns])
        if spec.options.get("flexible", True) and prefers_logarithms(measured):
            families.setdefault(name, "lognormal")

    # A method that regresses on the outcome, and has no hazard, may keep functions of it.
    if names and spec.method not in ("fcs", "pmm"):
        cohort = _without_outcome_functions(formula, frame, families, names, spec.readings)
    else:
        cohort = read_cohort(
            formula, frame, families=families, auxiliary=names, readings=spec.readings
        )
    if outcomes := [name for name in predictors if name in cohort.outcome_functions]:
        raise BayesmiError(
            f"{listed(outcomes)} is a function of the outcome, so it cannot be a predictor. The "
            "joint model uses the outcome already."
        )
    _check_hazards(cohort)
    _check_strata(cohort, spec)
    for name, columns in cohort.readings.items():
        check_readings(frame, cohort.outcome, cohort.variables[name], columns)
    if not cohort.imputed_by_visit:
        check_terms_are_defined(cohort)
        cohort = with_brackets(cohort, spec.covariates)
    _warn_of_notes(cohort)
    return cohort


def _refuse_conflicts(cohort: Cohort, spec: ImputationSpec, study: StudyDesign) -> None:
    found = {**spec.features, **cohort_features(cohort)}
    if spec.method in METHODS:
        found.pop(Feature.CLUSTER, None)  # It is left to the analysis.
    if study.matched:
        found[Feature.MATCHED] = "strata that are matched sets"
    if cohort.outcome.start.any():
        # An analysis can start all at one later time, but censoring times are drawn from 0.
        found.setdefault(Feature.LATE_ENTRY, "entry after time 0")
    for name in cohort.imputed_by_visit:
        where = name_rows(cohort.frame, cohort.changing[name])
        found[Feature.VISITS] = f"gaps in {name!r}, which changes over time in {where}"
    refuse_conflicts(found)


def _check_reading_names(
    name: str, columns: Sequence[str], formula: Formulas, covariates: set[str]
) -> None:
    check_choice("covariate in covariates", name, sorted(covariates))
    responses = [own.response for own in parse_formulas(formula)]
    outcome = {column for own in responses for column in (*own.status.columns, own.exit.value)}
    if both := [own for own in columns if own in outcome]:
        raise BayesmiError(f"{listed(both)} is the outcome, so it cannot be a reading.")
    if taken := [own for own in columns if own in covariates]:
        raise BayesmiError(
            f"{listed(taken)} is a reading of {name!r}, so it cannot also be in the formula, "
            f"auxiliary or a predictor. Use {name!r}, the true value, under a name of its own."
        )


def _check_hazards(cohort: Cohort) -> None:
    """Each needs a coefficient. To impute, an offset has one too."""
    if not all(formula.factors for formula in cohort.formulas):
        raise BayesmiError("To impute, every cause needs covariates. Add at least one after '~'.")
    for design, free in zip(cohort.designs, cohort.imputation_designs, strict=True):
        try:
            if design.offsets:
                check_rank(free, cohort.rough_values)
        except BayesmiError as error:
            raise BayesmiError(
                f"The other terms determine {listed(own.name for own in design.offsets)}, so it "
                "adds nothing to an imputation. Impute without it, and give the whole formula to "
                "the analysis, as in imputations.cox(formula)."
            ) from error


def _check_strata(cohort: Cohort, spec: ImputationSpec) -> None:
    design = cohort.union_design
    refuse_incomplete_strata(cohort, design)
    count = cohort.n_strata
    if count > MAX_STRATA and not spec.study_of(cohort).pools_strata:
        raise BayesmiError(
            f"{listed(design.strata)} makes {count} strata, past the limit of {MAX_STRATA} for "
            "imputation, where each has parameters of its own. Group them. Small matched sets have "
            "no limit, in a case-control sample or a cohort: docs/designs.md has the rules."
        )


def _warn_of_notes(cohort: Cohort) -> None:
    of_columns = [
        note for variable in cohort.incomplete for note in notes.on_column(cohort, variable)
    ]
    for note in (
        *of_columns,
        *notes.on_readings(cohort),
        *notes.on_chained_rows(cohort),
        *notes.on_rare_levels(cohort),
    ):
        warn(note, DataWarning)
    for note in notes.on_gaps(cohort):
        warn(note, ImputationWarning)


def _without_outcome_functions(
    formula: Formulas,
    frame: object,
    families: Mapping[str, str],
    names: Sequence[str],
    readings: Mapping[str, tuple[str, ...]],
) -> Cohort:
    def read(auxiliary: Sequence[str], *, quiet: bool) -> Cohort:
        unused = set(names) - set(auxiliary)
        own = {name: family for name, family in families.items() if name not in unused}
        return read_cohort(
            formula, frame, families=own, auxiliary=auxiliary, readings=readings, quiet=quiet
        )

    bare = read((), quiet=True)
    refuse_incomplete_strata(bare, bare.union_design)
    left_out = outcome_functions(bare, [name for name in names if name not in bare.variables])
    cohort = read([name for name in names if name not in left_out], quiet=False)
    return replace(cohort, outcome_functions=left_out)


def check_terms_are_defined(cohort: Cohort) -> None:
    """Require every term to have a value wherever a continuous gap may be filled."""
    design = cohort.union_design
    fills = cohort.random_fills(np.random.default_rng(0))
    for variable in (v for v in cohort.incomplete if not v.levels):
        size = len(fills[variable.name])
        for far in (-6.0, 6.0):
            extreme = {variable.name: variable.from_model(np.full(size, far))}
            used = [c for c in design.columns if variable.name in c.variables]
            with np.errstate(all="ignore"):
                found = evaluate_columns(used, cohort.completed(fills | extreme), design.knots, np)
            if bad := [c.name for c, x in zip(used, found, strict=True) if np.isnan(x).any()]:
                raise BayesmiError(
                    f"{listed(bad)} is undefined for values that {variable.name!r} may be given. "
                    "Choose a family that excludes them, such as 'lognormal', or make the term a "
                    "column of its own."
                )
