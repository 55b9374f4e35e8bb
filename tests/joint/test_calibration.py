"""Simulation-based calibration (Talts et al., 2018) of a small model with every family."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesmi as bmi
from bayesmi.joint.layout import Layout
from bayesmi.joint.sampling import Settings, sample
from tests.cohorts import mixed
from tests.joint.oracle import level_chances

RUNS, KEPT, THIN = 200, 19, 6
PRIORS = bmi.Priors(beta=0.4, baseline=0.4, intercept=0.5, slope=0.4, scale=0.3)


def simulate(template, rng):
    """θ from the prior and data from θ. The template's cuts, scales and gaps are held fixed."""
    cohort, theta = template.cohort, rng.normal(template.prior_mean, template.prior_sd)
    n, values = len(cohort.frame), dict(cohort.values)
    predictors = np.vstack([np.ones(n), cohort.variables["z"].predictors(values["z"])])
    for r in template.regressions:
        eta, extra, variable = theta[r.coefficients] @ predictors, theta[r.extras], r.variable
        if variable.levels:
            chances = np.array([level_chances(variable.family.name, e, extra) for e in eta.T])
            y = rng.multinomial(1, chances).argmax(axis=1)
        else:
            y = rng.normal(eta[0], np.exp(extra[0]))
        values[variable.name] = variable.from_model(y)
        predictors = np.vstack([predictors, variable.predictors(values[variable.name])])

    end, times = cohort.outcome.exit.max(), []
    for hazard in template.hazards:
        relative = np.exp((hazard.design.matrix(values) - hazard.centre) @ hazard.beta(theta))
        edges, rates = hazard.baseline.edges, np.exp(theta[hazard.rates[hazard.baseline.index[0]]])
        total = np.r_[0, np.cumsum(rates * np.diff(edges))]
        times.append(np.interp(rng.exponential(1 / relative), total, edges))
    time = np.min(times, axis=0)
    which = np.where(time < end, np.argmin(times, axis=0) + 1, 0)
    hazards = []
    for h, hazard in enumerate(template.hazards, 1):
        rate = hazard.baseline.index[0, hazard.baseline.cell(time[which == h])]
        baseline = replace(hazard.baseline, events=np.bincount(rate, minlength=len(hazard.rates)))
        hazards.append(replace(hazard, event=which == h, baseline=baseline))
    masked = {
        name: np.where(np.isnan(cohort.values[name]), np.nan, x) for name, x in values.items()
    }
    new = replace(
        cohort, outcome=replace(cohort.outcome, exit=time, event=which % 3), values=masked
    )
    cells = np.concatenate([values[name][gaps[:3]] for name, gaps in cohort.gaps.items()])
    return replace(template, cohort=new, hazards=tuple(hazards)), np.r_[theta, cells]


@pytest.mark.slow
@pytest.mark.parametrize("discrete", ["marginalise", "gibbs"])
def test_ranks_are_uniform(discrete):
    formula = "Surv(time, status) ~ x + log(y) + b + o + g + z"
    template = bmi.JointModel(formula, mixed(80), intervals=2, priors=PRIORS)._plan
    ranks, scores = [], []
    for run in range(RUNS):
        rng = np.random.default_rng(run)
        plan, truth = simulate(template, rng)
        layout = Layout.build(plan)
        draws = sample(layout, Settings(1, KEPT * THIN, 30, run, discrete, "hmc", 200), False)
        found = []
        for k in range(THIN - 1, KEPT * THIN, THIN):
            fills = layout.fills(draws.theta[0, k], draws.latent[0, k], draws.discrete[0, k], rng)
            cells = [fills[name][:3] for name in plan.cohort.gaps]
            found.append(np.concatenate([draws.theta[0, k], *cells]))
        found = np.array(found)
        ranks.append((found < truth).sum(axis=0) + rng.integers((found == truth).sum(axis=0) + 1))
        scores.append(found[:, : len(plan.start)].std(axis=0, ddof=1) / plan.prior_sd)

    ranks, size = np.array(ranks), len(template.start)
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
