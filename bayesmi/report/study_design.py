"""A study's design in words: its kind of hazard, its sampling, and how each was allowed for."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from bayesmi.analysis.cox import fits_of
from bayesmi.design.recast import Recast
from bayesmi.errors import ImputationWarning
from bayesmi.formatting import series
from bayesmi.formula.parse import parse_formulas
from bayesmi.report.references import Bibliography
from bayesmi.report.subject import Subject
from bayesmi.tables.labels import expression_text, level_text


def describe_sample(subject: Subject) -> Iterator[str]:
    """Who the patients are, if not a whole cohort."""
    study, cohort = subject.study, subject.cohort
    sampling = fits_of(subject.result).sets.sampling
    if subject.matched:
        cases = np.count_nonzero(cohort.outcome.event)
        yield (
            f"They were {cases} cases and {subject.n_patients - cases} controls in "
            f"{_count_sets(subject)} matched sets. Anyone in several sets is counted in each."
        )
    elif sampling.members is not None:
        members = np.count_nonzero(sampling.members[cohort.outcome.first])
        yield (
            f"They were a case-cohort sample of a cohort of {study.cohort_size}: a subcohort of "
            f"{members}, and {subject.n_patients - members} cases outside it."
        )
    elif study.weights is not None:
        weights = sampling.weights
        yield f"They were a sample, with weights from {weights.min():.3g} to {weights.max():.3g}."


def _count_sets(subject: Subject) -> int:
    return int(subject.cohort.stratum(subject.cohort.censoring_design).max()) + 1


def name_model(subject: Subject, sources: Bibliography) -> str:
    if subject.is_fine_gray:
        cause = level_text(subject.study.subdistribution)
        return (
            f"a Fine–Gray model {sources.cite('fine')} for the subdistribution hazard of cause "
            f"{cause}"
        )
    kind = "cause-specific Cox models" if subject.several_causes else "a Cox model"
    return f"{kind} {sources.cite('cox')}"


def describe_analysis(subject: Subject, sources: Bibliography) -> Iterator[str]:
    """How the fit allowed for other causes and for the sampling, and its variance."""
    cohort, fits = subject.cohort, fits_of(subject.result)
    study = fits.sets.study
    if subject.is_fine_gray:
        yield (
            "Patients with a competing event stayed at risk, weighted by their chance of not yet "
            f"being censored. That chance came from {_censoring_model(subject, study.censoring)}"
            f"{_censoring_weights(subject)}, and was taken as known."
        )
    elif subject.several_causes:
        yield "In each, the other causes ended follow-up."
    if subject.matched:
        yield (
            f"The strata were {_count_sets(subject)} matched sets, so each case was compared only "
            "with its own controls."
        )
    if study.weights is not None:
        weights = subject.labels[study.weights]
        yield f"The fit was weighted by the sampling weights, {weights} {sources.cite('binder')}."
    elif study.subcohort is not None and not study.uses_prentice:
        yield (
            "In this case-cohort sample each case had a weight of 1, and the others were weighted "
            f"up to the cohort of {study.cohort_size} {sources.cite('lin-ying')}."
        )
    elif study.subcohort is not None:
        yield (
            f"We used Prentice's estimator for a case-cohort sample {sources.cite('prentice')}, in "
            "which a case outside the subcohort is at risk only at its own event."
        )
    if fits.robust:
        unit = "patient"
        if cohort.cluster is not None:
            unit = f"{subject.labels[cohort.cluster]} ({fits.sets.sampling.n_units} clusters)"
        yield f"Standard errors were robust {sources.cite('lin')}, and clustered by {unit}."
    elif fits.sets.sampling.has_two_phases:
        yield (
            "Standard errors included the variance from drawing the subcohort from the cohort of "
            f"{study.cohort_size}."
        )


def _censoring_model(subject: Subject, right_side: str | None) -> str:
    """None stands for the strata of the analysis."""
    terms, strata = [], subject.cohort.censoring_design.strata
    if right_side is not None:
        (formula,) = parse_formulas(f"Surv(time, status) ~ {right_side.lstrip(' ~')}")
        strata = formula.strata
        terms = [
            " × ".join(expression_text(factor.source, subject.labels) for factor in term.factors)
            for term in formula.terms
        ]
    text = "the Kaplan–Meier curve of censoring"
    if terms:
        text = f"a Cox model of censoring on {series(terms)}"
    if strata:
        text += f" within each level of {series([subject.labels[name] for name in strata])}"
    return text


def _censoring_weights(subject: Subject) -> str:
    study = subject.study
    if not study.columns:
        return ""
    unweighted = study.censoring is None and study.subcohort is None
    return f", estimated {'without' if unweighted else 'with'} the sampling weights"


def describe_recasting(subject: Subject, sources: Bibliography) -> Iterator[str]:
    """How the data were recast as a plain cohort, for the imputation alone."""
    study = subject.study
    if study.columns:
        yield (
            "To impute, we filled the sample out towards the cohort with copies of sampled "
            "patients, in proportion to the numbers that they stood for. The copies had every "
            "incomplete covariate blank, and were not analysed."
        )
    if study.matched:
        yield (
            "To impute, we pooled the matched sets by their times, and made cases rare by adding "
            "copies of the controls. The copies had every incomplete covariate blank, and were "
            "not analysed."
        )
    elif subject.matched:
        yield "The imputation took the matched sets for the strata of a whole cohort."
    if subject.is_fine_gray:
        source = "the estimated distribution of censoring"
        if subject.spec or study.censoring is not None:
            modelled = subject.spec is not None and subject.spec.models_censoring
            terms = Recast(subject.cohort, study, modelled).censoring_terms
            source = _censoring_model(subject, terms)
        yield (
            f"To impute for the Fine–Gray model {sources.cite('bonneville')}, each patient with a "
            f"competing event was counted as censored at a later time, drawn from {source}."
        )
    if subject.cohort.cluster not in (None, *subject.cohort.variables):
        yield "The imputation did not model the clusters."


@contextlib.contextmanager
def one_cause_only() -> Iterator[None]:
    """Drop the warning that a Fine–Gray imputation lacks the other causes. The report says so."""
    with warnings.catch_warnings():
        lacking = "The imputation did not include cause-specific hazards"
        warnings.filterwarnings("ignore", lacking, ImputationWarning)
        yield


def weighting(subject: Subject) -> str:
    """What a caption adds to a description of the patients."""
    if subject.study.weights is not None:
        return f", weighted by {subject.labels[subject.study.weights]}"
    return ", weighted up to the cohort" if subject.study.subcohort is not None else ""
