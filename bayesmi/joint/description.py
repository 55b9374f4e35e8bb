"""A joint model in words, for ``print(model)``."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.data.notes import notes_on
from bayesmi.data.reading_scales import on_slopes
from bayesmi.design.recast import Recast
from bayesmi.design.shared_rows import patient_column
from bayesmi.errors import listed, quoted
from bayesmi.formula.model_matrix import Design
from bayesmi.joint.completions import cheaper_method, count_completions
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.hazards.proportional import HazardModel
from bayesmi.joint.model import LEAST_DROPOUTS, Model, Options


def describe(model: Model, cohort: Cohort, options: Options, recast: Recast) -> str:
    given = recast.cohort
    n_rows, n_patients = len(given.frame), given.n_patients
    size = f"{n_rows} rows" if n_patients == n_rows else f"{n_rows} rows of {n_patients} patients"
    lines = [f"Joint model: {size}, {given.incomplete_rows.sum()} incomplete"]
    lines += _design_lines(cohort, recast)
    if recast.study.sampling.keeps_times:
        lines.append(_times_line(cohort, options.grouped_times))
    lines += ["", "Hazards", *_hazard_lines(model, cohort, options.censoring), ""]
    if model.covariates:
        lines += ["Incomplete covariates", *_covariate_lines(model, given, options.delta)]
    else:
        lines.append("Nothing is missing.")
    if model.discrete:
        lines += ["", discrete_line(model, cohort)]
    if cohort.auxiliary:
        lines.append(f"Auxiliary: {', '.join(cohort.auxiliary)}")
    return "\n".join(lines + [f"Note: {note}" for note in notes_on(given)])


def discrete_line(model: Model, cohort: Cohort) -> str:
    count = f"{count_completions(model, cohort):,.0f}"
    if cheaper_method(model, cohort) == "gibbs":
        return f"Discrete gaps: Gibbs sampling, since summing them out takes {count} rows."
    return f"Discrete gaps: summed out, over {count} rows."


def _design_lines(working: Cohort, recast: Recast) -> list[str]:
    cohort, study, lines = recast.cohort, recast.study, []
    stand_ins = working.n_patients - cohort.n_patients
    if study.sampling.is_sample:
        sample = f"{cohort.n_strata} matched sets, pooled" if study.matched else "a sample"
        lines.append(f"Design: {sample}, with {stand_ins} stand-ins for those not sampled")
    if study.matched_cohort:
        lines.append(f"Design: a cohort of {cohort.n_strata} matched sets, each with a frailty")
    if study.shared_rows:
        frailty = ", and share a frailty" if recast.adds_frailty else ""
        lines.append(
            f"Design: the rows of one {patient_column(cohort)} are those of one patient{frailty}"
        )
    if study.subdistribution is not None:
        lines.append(
            f"Subdistribution of cause {study.subdistribution}: competing events have censoring "
            f"times drawn from ~ {recast.censoring_terms or '1'}"
        )
    return lines


def _times_line(cohort: Cohort, grouped: bool) -> str:
    if not grouped:
        return "Times: exact"
    count = len(np.unique(cohort.outcome.exit[cohort.outcome.event > 0]))
    return f"Times: grouped; each of the {count} recorded times of an event stands for an interval"


def _hazard_lines(model: Model, cohort: Cohort, censoring: str) -> list[str]:
    causes = zip(
        cohort.outcome.causes, model.causes.hazards, cohort.imputation_designs, strict=True
    )
    lines = []
    for cause, hazard, design in causes:
        lines += [f"  cause {cause}: {_hazard(hazard, design, cohort)}", *_added(model, cause)]
    if model.censoring is not None:
        text = _hazard(model.censoring.hazards[0], cohort.union_design, cohort)
    elif censoring == "model" and model.covariates:
        text = f"not modelled, with under {LEAST_DROPOUTS} before the end"
    else:
        text = "taken as independent of the missing values"
    return [*lines, f"  censoring: {text}", *_added(model, None)]


def _added(model: Model, cause: Hashable | None) -> list[str]:
    return [f"    added for imputing: {term}" for term in model.added_terms if term.cause == cause]


def _hazard(hazard: HazardModel, design: Design, cohort: Cohort) -> str:
    terms = [f"tve({term})" if term in design.varying_terms else term for term in design.terms]
    terms += [f"strata({quoted(name)})" for name in design.strata]
    if cohort.groups is not None:
        terms.append(f"frailty({quoted(cohort.groups.name)})")
    n_events, n_rates = hazard.timing.events(cohort).sum(), len(hazard.baseline.own_rates)
    return f"{n_events} events, {n_rates} baseline rates ~ {' + '.join(terms)}"


def _covariate_lines(model: Model, cohort: Cohort, delta: Mapping[str, float]) -> list[str]:
    lines = []
    for covariate in model.covariates:
        name, variable = covariate.name, covariate.variable
        missing = np.isnan(cohort.values[name])
        if name not in cohort.imputed_by_visit:
            missing = np.isnan(cohort.baseline[name])[cohort.outcome.patient]
        family = covariate.family
        if variable.levels:
            family += f" ({listed(variable.levels)})"
        if name in delta:
            family += f", delta {delta[name]:g}"
        terms = " + ".join(term_names(model, covariate.predictors[1:])) or "1"
        lines.append(
            f"  {name}: {missing.sum()} missing ({missing.mean():.0%}); {family} ~ {terms}"
        )
        lines += [f"    {detail}" for detail in details(model, cohort, covariate)]
    return lines


def term_names(model: Model, places: Sequence[int]) -> list[str]:
    return list(dict.fromkeys(model.predictors.columns[j].term for j in places))


def details(model: Model, cohort: Cohort, covariate: CovariateModel) -> list[str]:
    """What a covariate's model has besides the terms of its mean."""
    found, support = [], covariate.support
    if covariate.transformation is not None:
        of, pieces = (
            covariate.variable.family.label(covariate.name),
            len(covariate.transformation.shares),
        )
        found.append(f"normal after a learnt transformation of {of}, in {pieces} pieces")
    if covariate.tails is not None:
        found.append("its residual has a learnt skew and weight of tails")
    if covariate.spread is not None:
        found.append(f"log SD ~ {' + '.join(term_names(model, covariate.spread.predictors))}")
    if support is not None:
        low, high = support.limits
        text = f"{'truncated to' if support.truncates else 'filled within'} [{low:.4g}, {high:.4g}]"
        if support.step:
            text += f", in steps of {support.step:g}"
        if len(support.piles):
            text += f", with a pile at {listed(support.piles)}"
        found.append(text)
    if covariate.readings is not None:
        found.append(f"the true value behind the readings {listed(covariate.readings.columns)}")
        if known := np.sum(~np.isnan(cohort.baseline[covariate.name])):
            found.append(f"its own column is taken to have no error, in {known} patients")
        names = [repr(column) for column in covariate.readings.columns]
        found += on_slopes(names, cohort.scales(covariate.name))
    if cohort.groups is not None and any(own.groups == GROUP for own in covariate.effects):
        found.append(f"a random intercept for each {cohort.groups.name}")
    if any(own.times is not None for own in covariate.effects):
        found.append("changes over time, with a random level and slope for each patient")
    if covariate.name in cohort.brackets:
        count = np.isfinite(cohort.brackets[covariate.name]).any(axis=0).sum()
        found.append(f"{count} gaps lie between known limits")
    return found
