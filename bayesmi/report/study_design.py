"""A study's design in words: its kind of hazard, its sampling, and how each was allowed for."""

from collections.abc import Iterator

from bayesmi.analysis.cox import fits_of
from bayesmi.design.recast import Recast
from bayesmi.formatting import expression_text, level_text, series
from bayesmi.formula.parse import parse_right_side
from bayesmi.report.references import Bibliography
from bayesmi.report.subject import Subject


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
        weighted = (
            f", estimated {'with' if study.weights_censoring else 'without'} the sampling weights"
        )
        yield (
            "Patients with a competing event stayed at risk, weighted by their chance of not yet "
            f"being censored. That chance came from {_censoring_model(subject, study.censoring)}"
            f"{weighted if study.sampling.columns else ''}, and was taken as known."
        )
    elif subject.several_causes:
        yield "In each, the other causes ended follow-up."
    yield from study.sampling_in(cohort).describe_fit(
        cohort, subject.labels, lambda key: f" {sources.cite(key)}"
    )
    if fits.robust:
        unit = "patient"
        if cohort.cluster is not None:
            unit = f"{subject.labels[cohort.cluster]} ({len(cohort.units)} clusters)"
        yield f"Standard errors were robust {sources.cite('lin')}, and clustered by {unit}."
    elif study.sampling.has_two_phases(cohort):
        yield (
            "Standard errors included the variance from drawing the subcohort from the cohort of "
            f"{study.cohort_size}."
        )


def _censoring_model(subject: Subject, right_side: str | None) -> str:
    """None stands for the strata of the analysis."""
    terms, strata = [], subject.cohort.union_design.strata
    if right_side is not None:
        formula = parse_right_side(right_side)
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


def describe_recasting(subject: Subject, sources: Bibliography) -> Iterator[str]:
    """How the data were recast as a plain cohort, for the imputation alone."""
    study = subject.study
    yield from study.sampling.describe_working()
    if subject.matched and not study.matched:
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
