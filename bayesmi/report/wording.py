"""The patients, the imputation and the verdict on convergence, in words."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesmi.analysis.cox import CoxResult
from bayesmi.formatting import format_number, level_text, series
from bayesmi.imputation.imputations import GIVEN, data_sets
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.joint.interface import JointFit, specified
from bayesmi.joint.mcmc.convergence import MAX_OTHER_R_HAT, MAX_R_HAT, MIN_ESS
from bayesmi.joint.model import LEAST_DROPOUTS
from bayesmi.joint.posterior.covariate_checks import describe_misfit
from bayesmi.joint.posterior.results import findings_of
from bayesmi.joint.priors import Priors
from bayesmi.report import joint_model
from bayesmi.report.frailty_and_measurement import describe_readings, describe_visits
from bayesmi.report.references import Bibliography
from bayesmi.report.study_design import describe_recasting
from bayesmi.report.subject import Subject

_METHODS = {
    "bayes": "a Bayesian joint model for the covariates and the outcome",
    "smc": "substantive-model-compatible fully conditional specification",
    "fcs": "chained equations that included the event indicator and Nelson–Aalen cumulative hazard",
    "pmm": "chained equations with predictive mean matching",
    "nnmi": "nearest-neighbour matching on two working models",
    GIVEN: "a method outside bayesmi",
}
MOST_SHARES = 4  # of missing values, that the main text lists
_SOURCES = {"bayes": "erler", "smc": "bartlett", "fcs": "white", "pmm": "white", "nnmi": "hsu"}


def distinct_labels(subject: Subject, names: Sequence[str]) -> list[str]:
    """The columns' labels, or their names if two have one label."""
    labels = [subject.labels[name] for name in names]
    return labels if len(set(labels)) == len(labels) else list(names)


def describe_patients(subject: Subject) -> str:
    outcome, run = subject.cohort.outcome, subject.run
    sentences = []
    if run and run.selection:
        sentences.append(
            f"Only rows with {run.selection} were used, which left out {run.excluded}."
        )
    text = f"There were {len(outcome.first)} patients and {np.count_nonzero(outcome.event)} events"
    if subject.several_causes:
        counts = np.bincount(outcome.event)[1:]
        causes = zip(outcome.causes, counts, strict=True)
        text += f" (by cause, {'; '.join(f'{level_text(cause)}: {n}' for cause, n in causes)})"
    sentences.append(f"{text}.")
    sentences += subject.study.sampling_in(subject.cohort).describe_sample(subject.cohort)
    if not subject.matched:
        sentences.append(_follow_up(subject))
    return " ".join([*sentences, *_completeness(subject)])


def _completeness(subject: Subject) -> Iterator[str]:
    cohort, complete = subject.cohort, subject.cohort.n_patients - subject.n_incomplete
    if cohort.readings:
        noisy = series([subject.labels[name] for name in cohort.readings])
        yield f"Readings measured {noisy} with error, and unknown true values were imputed."
    if cohort.imputed_by_visit:
        yield f"The patients had {len(cohort.frame)} visits in all."
    if subject.n_incomplete:
        which = "Apart from those, covariates" if cohort.readings else "Covariates"
        when = " at every visit" if cohort.imputed_by_visit else ""
        yield (
            f"{which} were complete{when} in {complete} patients. The other "
            f"{subject.n_incomplete} were kept, and their missing values imputed."
        )


def _follow_up(subject: Subject) -> str:
    follow_up, weighted = subject.imputations.median_follow_up(), subject.weighting
    if math.isnan(follow_up):
        return f"Median follow-up, by reverse Kaplan–Meier{weighted}, was not reached."
    length = f"{follow_up:.0f}" if follow_up >= 100 else format_number(follow_up)
    return f"Median follow-up was {length}{subject.in_units}{weighted}."


def describe_precision(result: CoxResult) -> str:
    text = f"The largest fraction of missing information is {result.summary()['fmi'].max():.2f}. "
    needed = result.imputations_needed()
    if needed <= result.m:
        return text + f"By von Hippel's rule, {result.m} imputations are enough."
    return text + (
        f"About {needed} imputations, and not {result.m}, would hold the standard errors to within "
        "5% from run to run."
    )


class Verdict(NamedTuple):
    sound: bool | None  # None if nothing was checked
    text: str


def verdict(subject: Subject) -> Verdict:
    """Whether the numbers can be used, and why."""
    imputations, fit = subject.imputations, subject.imputations.fit
    fits = [fit, *(own.imputations.fit for own in subject.fine_gray)]
    problems = [text for own in fits if own is not None for text in own.problems]
    unsaid = [text for text in problems if text not in " ".join(subject.doubts)]
    doubts = " ".join([*unsaid, *subject.doubts])
    if doubts:
        return Verdict(False, doubts)
    if fit is not None:
        limits = (
            f"The coefficients need an R-hat of at most {MAX_R_HAT} and an effective size of "
            f"{MIN_ESS}, and the others an R-hat of at most {MAX_OTHER_R_HAT}"
        )
        return Verdict(
            True, f"The sampler converged. {_diagnostics(fit)} {limits}. No trajectory diverged."
        )
    model = "Fine–Gray" if subject.is_fine_gray else "Cox"
    if not imputations.variables:
        return Verdict(True, f"The {model} fit converged, and nothing was imputed.")
    if imputations.method == GIVEN:
        return Verdict(None, "The imputations were made elsewhere, so it was not checked.")
    if imputations.method == "bayes":
        return Verdict(
            None, "These imputations were saved without their fit, so it was not checked."
        )
    traces = imputations.traces
    if traces is None or traces["iteration"].nunique() < 2:
        if imputations.method == "smc" or len(imputations.variables) > 1:
            return Verdict(None, "The chains made one iteration, so it cannot be judged.")
        return Verdict(True, f"The {model} fits converged, and the imputation needed no chains.")
    if subject.run and imputations.m >= 5 and traces["iteration"].max() >= 3:
        return Verdict(True, "The chains show no drift. This method has no formal test.")
    return Verdict(None, "This method has no formal test. Look at the traces of the chains below.")


def notes(subject: Subject) -> list[str]:
    """What the analyst should check."""
    said = [*subject.notes]
    said += [text for text in _misfits(subject) if not any(text in note for note in said)]
    return list(dict.fromkeys([*said, *subject.data_notes]))


def _misfits(subject: Subject) -> list[str]:
    fit = subject.imputations.fit
    if fit is None or not fit.converged:
        return []
    found, flexible = findings_of(fit), specified(fit.model).options.flexible
    of_covariates = (
        describe_misfit(found.sampled, found.covariate_checks, covariate, flexible)
        for covariate in found.sampled.model.covariates
    )
    return list(filter(None, [found.misfit, *of_covariates]))


def describe_imputation(subject: Subject, sources: Bibliography) -> Iterator[str]:
    """For the main text."""
    cohort, imputations, n = subject.cohort, subject.imputations, subject.cohort.n_patients
    if not cohort.incomplete:
        yield f"All {n} patients had complete covariates."
        return
    yield from describe_readings(subject, sources)
    method = _METHODS[imputations.method]
    if imputations.method in _SOURCES:
        method += f" {sources.cite(_SOURCES[imputations.method])}"
    created = f"created {imputations.m} completed data sets using {method}."
    if subject.lacking:
        yield f"{_gaps(subject)} Assuming that they were {_assumption(subject)}, we {created}"
    else:
        yield f"Assuming that any measurements not taken were missing at random, we {created}"
    if imputations.method != GIVEN:
        auxiliary = series([subject.labels[name] for name in cohort.auxiliary])
        used = "the outcome and every variable of the analysis"
        also = f", with {auxiliary} as auxiliary" if auxiliary else ""
        yield f"The imputation used {used}{also}; the supplement gives its models and checks."
    if subject.fine_gray:
        yield f"We imputed separately for each Fine–Gray model {sources.cite('bonneville')}."
    yield f"Estimates were combined by Rubin's rules {sources.cite('rubin')}."


def _gaps(subject: Subject) -> str:
    if len(subject.lacking) <= MOST_SHARES:
        shares = series([_share_missing(subject, name) for name in subject.lacking])
        return f"Values were missing for {shares}."
    most = max(subject.lacking, key=lambda name: len(subject.lacking[name]))
    share = subject.n_incomplete / subject.cohort.n_patients
    return (
        f"Values of {len(subject.lacking)} variables were missing, in {subject.n_incomplete} "
        f"patients ({share:.1%}), most often of {_share_missing(subject, most)}."
    )


def describe_imputation_model(subject: Subject, sources: Bibliography) -> Iterator[str]:
    if subject.cohort.incomplete and subject.imputations.method != GIVEN:
        yield from describe_recasting(subject, sources)
        yield from describe_visits(subject)
        yield from _imputation_model(subject)


def describe_computation(subject: Subject, sources: Bibliography) -> Iterator[str]:
    imputations, traces = subject.imputations, subject.imputations.traces
    if not subject.cohort.incomplete:
        return
    if imputations.fit is not None:
        yield _chains(imputations.fit)
    elif traces is not None and traces["iteration"].nunique() > 1:
        yield f"Each chain ran for {traces['iteration'].max()} iterations."
    for own, result in subject.fine_gray:
        cause = level_text(data_sets(own).study.subdistribution)
        auxiliary = series([subject.labels[name] for name in data_sets(own).cohort.auxiliary])
        also = f", with {auxiliary} as auxiliary" if auxiliary else ""
        yield (
            f"The Fine–Gray model of cause {cause} was pooled over {result.m} imputations by "
            f"{_METHODS[own.method]}{also}."
        )
        if own.fit is not None:
            yield _chains(own.fit)
    by_rule = subject.run and subject.run.m_by_rule
    if by_rule and subject.result.imputations_needed() <= imputations.m:
        yield f"The number of imputations met von Hippel's rule {sources.cite('hippel')}."
    yield (
        f"Pooled estimates had Barnard–Rubin degrees of freedom {sources.cite('barnard')}, and "
        f"joint tests used the D1 statistic {sources.cite('li')}."
    )


def _chains(fit: JointFit) -> str:
    chains, draws = findings_of(fit).sampled.draws.shape
    return f"We ran {chains} Hamiltonian Monte Carlo chains of {draws} draws. {_diagnostics(fit)}"


def _diagnostics(fit: JointFit) -> str:
    table, others = findings_of(fit).convergence, findings_of(fit).other_r_hats
    return (
        f"Among the log hazard ratios, the largest R-hat was {table['r_hat'].max():.3f} and the "
        f"smallest effective sample size {table['ess_bulk'].min():.0f}. Among all other "
        f"parameters, the largest R-hat was {max(others.values()):.3f}."
    )


def _share_missing(subject: Subject, name: str) -> str:
    share = f"{len(subject.lacking[name]) / subject.cohort.n_patients:.1%}"
    if name in subject.cohort.imputed_by_visit:
        share = f"{subject.lacking_rows(name).mean():.1%} of visits"
    elif subject.cohort.imputed_by_visit:
        share += " of patients"
    elif name in subject.cohort.readings:
        share += " had no reading"
    return f"{subject.labels[name]} ({share})"


def _imputation_model(subject: Subject) -> Iterator[str]:
    cohort, imputations, labels = subject.cohort, subject.imputations, subject.labels
    aside = {*cohort.auxiliary, *(cohort.union_design.strata if subject.study.pools_strata else ())}
    analysed = [labels[name] for name in cohort.variables if name not in aside]
    yield f"The imputation used the outcome, {series(analysed)}."
    if cohort.auxiliary:
        auxiliary = series([labels[name] for name in cohort.auxiliary])
        yield f"It also used {auxiliary}, as auxiliary to the analysis."
    columns = [column for design in subject.designs.values() for column in design.columns]
    if imputations.method in ("bayes", "smc"):
        yield "Its hazard model had every term of the analysis."
        if cohort.groups is not None:
            yield "It had the frailty too."
        yield from joint_model.describe_added_terms(subject)
    elif any(len(c.parts) > 1 or c.parts[0].spline_term is not None for c in columns):
        yield (
            "This method does not impute from the analysis model, so its splines and interactions "
            "were computed afterwards, and may be biased towards none."
        )
    if imputations.fit is not None:
        yield from _joint_model(subject, imputations.fit)
        return
    if imputations.method in ("smc", "fcs"):
        models = [f"{labels[v.name]} by {v.family.description}" for v in cohort.incomplete]
        yield f"We modelled {series(models)}."
    if subject.spec is not None:
        yield from _options(subject, subject.spec)


def _joint_model(subject: Subject, fit: JointFit) -> Iterator[str]:
    posterior = findings_of(fit).sampled
    options = specified(fit.model).options
    yield from joint_model.describe(subject, posterior)
    if options.flexible:
        yield (
            "Where we did not specify them, the forms of the covariate models were chosen from "
            "the data before sampling."
        )
    if subject.study.sampling.keeps_times:
        yield _censoring(posterior.model.censoring is not None)
    priors = "weakly informative" if options.priors == Priors() else "set by us (state them here)"
    yield (
        f"Baseline hazards were piecewise constant, with up to {posterior.model.intervals} "
        f"intervals, and priors were {priors}."
    )


def _censoring(modelled: bool) -> str:
    if modelled:
        return "Censoring was modelled as a further cause, so it could depend on missing values."
    return "Censoring was taken not to depend on the missing values."


def _assumption(subject: Subject) -> str:
    covariates = subject.spec.covariates.values() if subject.spec else ()
    if subject.cohort.brackets or any(own.delta or own.between for own in covariates):
        return "missing at random except as the supplement states"
    return "missing at random"


def _options(subject: Subject, spec: ImputationSpec) -> Iterator[str]:
    """For imputations that have no fit to describe."""
    if spec.method != "nnmi" and subject.study.sampling.keeps_times:
        asked = spec.models_censoring and not subject.is_fine_gray
        dropouts = subject.cohort.outcome.dropout.sum()
        yield _censoring(asked and dropouts >= (LEAST_DROPOUTS if spec.method == "bayes" else 1))
    for name, own in spec.covariates.items():
        if own.between:
            yield f"Missing values of {subject.labels[name]} were imputed within any known limits."
        yield from joint_model.describe_delta(subject, name)
    said = ("censoring", "iterations")
    others = [f"{name}={value!r}" for name, value in spec.options.items() if name not in said]
    if others and spec.method != "bayes":
        yield f"We set the {'option' if len(others) == 1 else 'options'} {series(others)}."
