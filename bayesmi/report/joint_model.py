"""The joint model's covariate models and its reading of the times, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesmi.data.predictors import score
from bayesmi.formatting import expression_text, level_text, series, short_number
from bayesmi.imputation.imputations import data_sets
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.description import term_names
from bayesmi.joint.model import Model
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.posterior.results import findings_of
from bayesmi.report.blocks import Block, Row, Table
from bayesmi.report.frailty_and_measurement import describe_covariate
from bayesmi.report.subject import Subject


def describe(subject: Subject, posterior: Posterior) -> list[str]:
    """What the table of covariate models cannot hold, and how the times were read."""
    sentences = ["Table S1 gives the model of each incomplete covariate."]
    for covariate in posterior.model.covariates:
        sentences += _departures(subject, posterior, covariate.name)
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


def covariate_models(subject: Subject) -> Iterator[Block]:
    fit = subject.imputations.fit
    if fit is None or not subject.cohort.incomplete:
        return
    model = findings_of(fit).sampled.model
    common = set.intersection(*(set(own.predictors[1:]) for own in model.covariates))
    if len(model.covariates) == 1 or len(common) < 2:
        common = set()
    rows = [
        Row(
            [
                subject.labels[covariate.name],
                " ".join(_form(subject, model, covariate)),
                _predictors(subject, model, place, common),
                _possible_values(covariate),
            ]
        )
        for place, covariate in enumerate(model.covariates)
    ]
    note = "The last column gives bounds on what could be imputed, and not the range of what was."
    if common:
        note = f"The common predictors are {_named(subject, model, sorted(common))}. {note}"
    header = ["Variable", "Model", "Predictors", "Values allowed"]
    yield Table("Models of the incomplete covariates, in order", header, rows, note, text_columns=4)


def _named(subject: Subject, model: Model, places: Sequence[int]) -> str:
    return series([expression_text(term, subject.labels) for term in term_names(model, places)])


def _predictors(subject: Subject, model: Model, place: int, common: set[int]) -> str:
    """Two or more of the covariates before it are named together, if it has them all."""
    own = [j for j in model.covariates[place].predictors[1:] if j not in common]
    earlier = {key: c.name for c in model.covariates[:place] for key in (c.name, score(c.name))}
    lines = {}
    for j in own:
        first, *others = model.predictors.columns[j].parts
        if not others and first.spline_term is None and first.tree.value in earlier:
            lines[j] = earlier[first.tree.value]
    phrases = ["the common predictors"] if common else []
    if place > 1 and set(lines.values()) == set(earlier.values()):
        phrases.append("the variables above")
        own = [j for j in own if j not in lines]
    phrases += [expression_text(term, subject.labels) for term in term_names(model, own)]
    text = series(phrases) or "A constant"
    return f"T{text[1:]}" if text.startswith("the ") else text


def _form(subject: Subject, model: Model, covariate: CovariateModel) -> Iterator[str]:
    description = covariate.variable.family.description
    text = description[0].upper() + description[1:]
    if covariate.transformation is not None:
        text += ", after an estimated transformation to normality"
    if covariate.tails is not None:
        text += ", with Johnson SU residuals"
    if covariate.spread is not None:
        text += f", with log SD linear in {_named(subject, model, covariate.spread.predictors)}"
    yield f"{text}."
    yield from describe_covariate(subject, covariate)
    if covariate.support is not None and len(covariate.support.piles):
        piles = series([short_number(pile) for pile in covariate.support.piles])
        yield f"It had extra probability at {piles}, where observed values pile up."


def _departures(subject: Subject, posterior: Posterior, name: str) -> Iterator[str]:
    """From values that are missing at random."""
    if name in posterior.cohort.brackets:
        count = np.isfinite(posterior.cohort.brackets[name]).any(axis=0).sum()
        yield (
            f"For {count} missing values of {subject.labels[name]} a limit was known, such as a "
            "detection limit, and they were imputed within it."
        )
    yield from describe_delta(subject, name)


def describe_delta(subject: Subject, name: str) -> list[str]:
    own = subject.spec.covariates.get(name) if subject.spec else None
    if own is None or not own.delta:
        return []
    where = "at visits that" if name in subject.cohort.imputed_by_visit else "in patients who"
    label = subject.labels[name]
    return [f"The linear predictor of {label} was shifted by {own.delta:g} {where} lacked it."]


def _possible_values(covariate: CovariateModel) -> str:
    variable, support = covariate.variable, covariate.support
    if variable.levels:
        return f"Its {len(variable.levels)} observed {'values' if variable.scored else 'levels'}"
    low, high = (-np.inf, np.inf) if support is None else support.limits
    text = "Any"
    if np.isfinite(low) and np.isfinite(high):
        text = f"{short_number(low)} to {short_number(high)}"
    elif np.isfinite(low) or np.isfinite(high):
        text = (
            f"At least {short_number(low)}" if np.isfinite(low) else f"At most {short_number(high)}"
        )
    if support is not None and support.truncates:
        text += ", by truncation"
    if support is not None and support.step:
        text += f", in steps of {short_number(support.step)}"
    return text
