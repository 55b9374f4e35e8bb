"""Simulation-based calibration (Talts et al., 2018) of small models with every family."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmi as bmi
from bayesmi.design.recast import Recast
from bayesmi.design.study_design import StudyDesign
from bayesmi.joint import batches
from bayesmi.joint.covariates.skewed_residual import Tails
from bayesmi.joint.covariates.transformation import Transformation
from bayesmi.joint.mcmc.running import Settings
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.problem import build_problem, draw_posterior
from bayesmi.joint.site_priors import Prior
from tests.cohorts import mixed
from tests.joint import grouped_cohorts as grouped
from tests.joint import oracle
from tests.joint.points import parts
from tests.joint.shapes import floored

KEPT, THIN = 19, 6
PRIORS = bmi.Priors(beta=0.4, baseline=0.4, intercept=0.5, slope=0.4, scale=0.3, group=0.6)
TWO_READINGS = {"x": bmi.Covariate(readings=["w1", "w2"])}


def flat(model, parameters):
    return np.concatenate([parameters[site].ravel() for site in model.priors])


def simulate(model, cohort, parameters, rng):
    """A cohort from the parameters, and its hidden values. The cuts, scales and gaps are fixed."""
    n, values = len(cohort.frame), dict(cohort.values)
    predictors = np.vstack([np.ones(n), cohort.variables["z"].predictors(values["z"])])
    for c in model.covariates:
        eta, extra, variable = parameters[c.coef_site] @ predictors, c.extra(parameters), c.variable
        if variable.levels:
            chances = [oracle.level_chances(variable.family.name, e, extra) for e in eta.T]
            y = rng.multinomial(1, chances).argmax(axis=1)
        else:
            y = draw_score(c, parameters, eta[0], np.exp(extra[0]), rng)
        values[c.name] = variable.from_model(y)
        predictors = np.vstack([predictors, variable.predictors(values[c.name])])
    return with_outcome(model, cohort, parameters, values, rng)


def draw_score(c, parameters, eta, sd, rng):
    if c.tails is not None:
        kappa, half = np.exp(parameters[c.shape_site][0]), parameters[c.shape_site][1] / 2
        scale = sd / kappa / np.cosh(half)
        centre = eta - scale * np.sinh(half)
        return stats.johnsonsu(-half / kappa, 1 / kappa, centre, scale).rvs(random_state=rng)
    t = rng.normal(eta, sd)
    if c.transformation is None:
        return t
    own, w = c.transformation, parameters[c.shape_site]
    grid, slopes = np.r_[-100.0, own.knots, 100.0], np.exp(own.log_slopes + w - w @ own.shares)
    heights = np.r_[0, np.cumsum(slopes * np.diff(grid))]
    return np.interp(t, heights - np.interp(0, grid, heights), grid)


def simulate_flexible(model, cohort, parameters, rng):
    """Of a gap that has a bracket, we learn on which side of its patient's threshold it lies."""
    (covariate,), z = model.covariates, cohort.values["z"]
    known = {"Intercept": np.ones(len(z))} | oracle.linear_columns(cohort.variables["z"], z)
    x = oracle.Continuous(model, covariate, parameters, known).value(rng.normal(size=len(z)))
    threshold = cohort.brackets["x"][1]
    above = x > threshold
    bracket = np.array([np.where(above, threshold, -np.inf), np.where(above, np.inf, threshold)])
    cohort = replace(cohort, brackets={"x": bracket})
    return with_outcome(model, cohort, parameters, {**cohort.values, "x": x}, rng)


def with_outcome(model, cohort, parameters, values, rng):
    end, times = cohort.outcome.exit.max(), []
    for hazard, design, beta, log_rate in oracle.hazards_of(model, cohort, parameters):
        relative = np.exp(oracle.centred(design, cohort, values) @ beta)
        edges, rates = hazard.baseline.edges, np.exp(log_rate[hazard.baseline.index[0]])
        total = np.r_[0, np.cumsum(rates * np.diff(edges))]
        times.append(np.interp(rng.exponential(1 / relative), total, edges))
    time = np.min(times, axis=0)
    which = np.where(time < end, np.argmin(times, axis=0) + 1, 0)
    outcome = replace(cohort.outcome, exit=time, event=which % len(times))
    # If nobody reaches the end, the last patient to be censored has still dropped out.
    vars(outcome)["dropout"] = which == len(times)
    masked = {name: x + 0 * cohort.values[name] for name, x in values.items()}
    hidden = {name: values[name][gaps] for name, gaps in cohort.gaps.items()}
    return replace(cohort, outcome=outcome, values=masked), hidden


def simulate_grouped(model, template, parameters, rng):
    """Any centres, readings or visits. Visits go on after an event, but with no time at risk."""
    frame, old, values = template.frame, template.outcome, {"z": template.values["z"]}
    for effect in model.effects:
        b = rng.normal(0, parameters[effect.sd_site], effect.information.size)
        parameters[effect.site] = b * np.sqrt(
            parameters[effect.sd_site] ** -2 + effect.information[0]
        )
    for c in model.covariates:
        eta = grouped.linear_predictor(model, c, template, parameters, values)
        if c.variable.levels:
            y = 1.0 * (rng.logistic(size=len(eta)) < eta)
        else:
            y = rng.normal(eta, np.exp(parameters[c.extra_site]))
        values[c.name] = c.variable.from_model(
            y[old.entering[old.subject]] if c.measurement.when == "first visit" else y
        )
        if c.readings is not None:
            each = (*grouped.measurement(template, parameters), *grouped.units(template))
            for name, shift, slope, sd, offset, factor in zip(("w1", "w2"), *each, strict=True):
                w = offset + factor * c.variable.from_model(rng.normal(shift + slope * y, sd))
                frame = frame.assign(**{name: w + 0 * frame[name]})
            frame = frame.assign(x=values["x"] + 0 * frame["x"])

    ((edges, rates, relative),) = grouped.hazards(model, template, parameters, values)
    needed = grouped.cumulative(edges, rates, old.start) + rng.exponential(1 / relative)
    time = np.interp(needed, grouped.cumulative(edges, rates, edges), edges)
    end = np.full(len(time), edges[-1]) if old.subject is None else old.start + 1
    event = pd.Series(1 * (time < end))
    over = event.groupby(old.patient if old.subject is None else old.subject).cumsum() > event
    exit_ = np.where(over, old.start, np.minimum(time, end))
    outcome = replace(old, exit=exit_, event=np.where(over, 0, event))
    masked = {name: x + 0 * template.values[name] for name, x in values.items()}
    hidden = {name: values[name][gaps] for name, gaps in template.gaps.items()}
    return replace(template, frame=frame, outcome=outcome, values=masked), hidden


def from_prior(model, rng):
    while True:
        theta = {site: prior.draw(rng) for site, prior in model.priors.items()}
        chance = grouped.prior_factor(model, theta)
        if chance == 1 or rng.random() < chance:
            return model.site_values(theta)


def quantities(model, parameters, fills, cells):
    some = [fills[c.name][:cells] for c in model.covariates]
    effects = [grouped.effect_values(effect, parameters)[:2] for effect in model.effects]
    return np.concatenate([flat(model, parameters), *some, *effects])


def test_ranks_are_uniform_in_a_small_model():
    """Short enough to run by default. It has a continuous and a discrete gap, and censoring."""
    formula = "Surv(time, status) ~ x + b + z"
    model, template = parts(
        bmi.JointModel(formula, mixed(80), intervals=2, priors=PRIORS, flexible=False)
    )
    check_ranks(model, template, simulate, "marginalise", thin=3, cells=3)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", ["marginalise", "gibbs"])
def test_ranks_are_uniform(discrete):
    formula = "Surv(time, status) ~ x + log(y) + b + o + g + z"
    model, template = parts(
        bmi.JointModel(formula, mixed(80), intervals=2, priors=PRIORS, flexible=False)
    )
    check_ranks(model, template, simulate, discrete, thin=THIN, cells=3)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", ["marginalise", "gibbs"])
def test_ranks_are_uniform_with_a_skewed_residual_and_a_learnt_shape(discrete, monkeypatch):
    """Also in batches, and with the continuous gaps updated patient by patient."""
    monkeypatch.setattr(batches, "BATCH", 30)
    monkeypatch.setattr("bayesmi.joint.gibbs.MANY", 2)
    formula = "Surv(time, status) ~ x + y + b + o + z"
    model, template = parts(
        bmi.JointModel(formula, mixed(80), intervals=2, priors=PRIORS, flexible=False)
    )
    first, second = model.continuous
    tails = Tails(Prior(np.log([0.4, 1.0]), np.array([0.3, 1.0])), np.log([0.4, 1.0]))
    prior = Prior(np.zeros(3), np.full(3, 0.4))
    shape = Transformation(np.array([-0.5, 0.6]), np.array([0.4, 0, -0.3]), np.ones(3) / 3, prior)
    continuous = replace(first, tails=tails), replace(second, transformation=shape)
    model = replace(model, covariates=(*continuous, *model.discrete))
    problem = build_problem(model, template, discrete)
    assert problem.units is not None
    assert problem.data.n_batches == 3
    check_ranks(model, template, simulate, discrete, thin=12, cells=3)


@pytest.mark.slow
def test_ranks_are_uniform_under_the_flexible_family():
    joint = bmi.JointModel(
        "Surv(time, status) ~ x + z",
        floored(),
        intervals=2,
        priors=PRIORS,
        covariates={"x": bmi.Covariate(predictors="z", between=(None, "limit"))},
    )
    model, template = parts(joint)
    (x,), cells = model.covariates, 12
    assert x.transformation is not None
    assert x.spread is not None
    assert x.support.limits[0] == 0
    assert 0 < np.isfinite(template.brackets["x"][1, template.gaps["x"][:cells]]).sum() < cells
    assert build_problem(model, template, "marginalise").units is not None
    check_ranks(model, template, simulate_flexible, "marginalise", thin=12, cells=cells, runs=600)


def every_visit():
    """Events in the last interval alone give the baseline its cuts, and cut off no visit."""
    data = grouped.visits(rate=0)
    ends = (data.start == grouped.N_VISITS - 1) & (data.id % 2 == 0)
    return data.assign(status=1 * ends, stop=data.stop - ends * (1 + data.id) / 80)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is never observed where")
@pytest.mark.filterwarnings("ignore:.*taken to be equally reliable")
@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (grouped.CENTRES, grouped.centres(), {}),
        (grouped.CENTRES, grouped.centres(70, 2), {}),
        (grouped.READINGS, grouped.assays(80, slope=2, known=0.4)[1], TWO_READINGS),
        (grouped.READINGS, grouped.assays(80, repeated=0.5)[1], TWO_READINGS),
        (grouped.READINGS, grouped.assays(slope=3, error=0.4)[1], TWO_READINGS),
        (grouped.READINGS, grouped.assays(80, slope=88.4, repeated=0.3)[1], TWO_READINGS),
        (grouped.VISITS, every_visit(), {}),
    ],
    ids=[
        "centres",
        "pairs",
        "readings-validated",
        "readings-replicates",
        "readings-assays",
        "readings-units",
        "visits",
    ],
)
def test_ranks_are_uniform_with_each_further_part(formula, data, options):
    plain = {"intervals": 2, "flexible": False, "censoring": "independent", "grouped_times": False}
    joint = bmi.JointModel(formula, data, priors=PRIORS, covariates=options, **plain)
    check_ranks(*parts(joint), simulate_grouped, "marginalise", thin=8, cells=4)


def check_ranks(model, template, simulate, discrete, thin, cells, runs=200):
    prior_sd = flat(model, model.site_values({s: prior.sd for s, prior in model.priors.items()}))
    ranks, scores, size = [], [], len(prior_sd)
    for run in range(runs):
        rng = np.random.default_rng(run)
        parameters = from_prior(model, rng)
        cohort, hidden = simulate(model, template, parameters, rng)
        settings = Settings(1, KEPT * thin, 30, run, "hmc", 200)
        draws = draw_posterior(model, cohort, discrete, settings, False)
        thinned = Posterior(model, cohort, draws, run, Recast(cohort, StudyDesign())).completed(
            KEPT
        )
        found = np.array([quantities(model, *draw, cells) for draw in thinned])
        truth = quantities(model, parameters, hidden, cells)
        ranks.append((found < truth).sum(axis=0) + rng.integers((found == truth).sum(axis=0) + 1))
        scores.append(found[:, :size].std(axis=0, ddof=1) / prior_sd)

    ranks = np.array(ranks)
    assert np.mean(scores) < 0.9, "the data must inform the posterior for this to test anything"
    each = [stats.chisquare(np.bincount(r // 4, minlength=5)).pvalue for r in ranks.T]
    print(f"\n{discrete}: least p of {len(each)} quantities is {min(each):.4f}")
    assert min(each) > 0.01 / len(each)
    # Averaging within a run finds a small fault that many quantities share.
    for name, own in {"parameters": ranks[:, :size], "cells": ranks[:, size:]}.items():
        centred = own - KEPT / 2
        bias = stats.ttest_1samp(centred.mean(axis=1), 0).pvalue
        spread = stats.ttest_1samp((centred**2).mean(axis=1), ((KEPT + 1) ** 2 - 1) / 12).pvalue
        print(f"{name}: p = {bias:.3f} for bias, {spread:.3f} for spread")
        assert min(bias, spread) > 0.0025
