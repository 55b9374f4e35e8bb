"""The joint model's covariate models and its reading of the times, in words."""

from collections.abc import Sequence

import numpy as np

from bayesmi.formatting import expression_text, level_text, series
from bayesmi.imputation.imputations import data_sets
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.covariates.support import Support
from bayesmi.joint.description import term_names
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.report.frailty_and_measurement import describe_covariate
from bayesmi.report.subject import Subject


def describe(subject: Subject, posterior: Posterior) -> list[str]:
    """Each covariate's model, and how the times were read."""
    sentences = [_covariate(subject, posterior, own) for own in posterior.model.covariates]
    if not subject.study.sampling.keeps_times:
        return sentences  # Its times are the periods in which the sets were pooled.
    if posterior.model.causes.hazards[0].timing.grouped:
        times = "grouped, so that each recorded time of an event stood for an interval"
    else:
        times = "exact"
    return [*sentences, f"The joint model took follow-up times as {times}."]


def describe_added_terms(subject: Subject) -> list[str]:
    """Imputations keep these, so they are known without the fit."""
    by_hazard: dict[str, list[str]] = {}
    for term in data_sets(subject.imputations).added_terms:
        hazard = "censoring" if term.cause is None else "the event"
        if term.cause is not None and subject.several_causes:
            hazard = f"cause {level_text(term.cause)}"
        by_hazard.setdefault(hazard, []).append(term.in_words(subject.labels))
    if not by_hazard:
        return []
    lists = [f"for {hazard}, {series(terms)}" for hazard, terms in by_hazard.items()]
    return [
        "So that the imputations would not depend on that model being exact, the hazards also had "
        f"penalised terms that were chosen from the data: {'; '.join(lists)}."
    ]


def _covariate(subject: Subject, posterior: Posterior, covariate: CovariateModel) -> str:
    model, name, family = posterior.model, covariate.name, covariate.variable.family
    labels = subject.labels

    def named(places: Sequence[int]) -> str:
        return series([expression_text(term, labels) for term in term_names(model, places)])

    terms = named(covariate.predictors[1:]) or "a constant"
    text = f"We modelled {labels[name]} by {family.description} on {terms}"
    if covariate.transformation is not None:
        text += ", after a transformation to normality that was estimated with the model"
    if covariate.tails is not None:
        text += ", with a Johnson SU distribution for its residuals"
    if covariate.spread is not None:
        spread = named(covariate.spread.predictors)
        text += f", with a log standard deviation linear in {spread}"
    sentences = [f"{text}.", *describe_covariate(subject, covariate)]
    if covariate.variable.scored:
        sentences.append(f"It was given only its {family.n_levels} observed values.")
    if covariate.support is not None:
        sentences += _possible_values(covariate.support)
    if name in posterior.cohort.brackets:
        count = np.isfinite(posterior.cohort.brackets[name]).any(axis=0).sum()
        sentences.append(
            f"For {count} of its missing values a limit was known, such as a detection limit, and "
            "they were imputed within it."
        )
    return " ".join([*sentences, *describe_delta(subject, name)])


def describe_delta(subject: Subject, name: str) -> list[str]:
    own = subject.spec.covariates.get(name) if subject.spec else None
    if own is None or not own.delta:
        return []
    where = "at visits that" if name in subject.cohort.imputed_by_visit else "in patients who"
    label = subject.labels[name]
    return [f"The linear predictor of {label} was shifted by {own.delta:g} {where} lacked it."]


def _possible_values(support: Support) -> list[str]:
    low, high = support.limits
    ends = [f"at least {low:.4g}"] if np.isfinite(low) else []
    if np.isfinite(high):
        ends.append(f"at most {high:.4g}")
    if support.step:
        ends.append(f"in steps of {support.step:g}")
    sentences = []
    if ends and support.truncates:
        sentences.append(f"Its distribution was truncated to values of {series(ends)}.")
    elif ends:
        sentences.append(f"Its imputed values were {series(ends)}.")
    if len(support.piles):
        piles = series([f"{pile:g}" for pile in support.piles])
        sentences.append(f"The model allowed for many patients having exactly {piles}.")
    return sentences
