"""Like parts share their code, and batches of patients add up to the whole."""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesmi as bmi
from bayesmi.joint import batches
from bayesmi.joint.mcmc import compiling
from bayesmi.joint.mcmc.target import Point, Target
from bayesmi.joint.problem import build_problem
from tests.cohorts import FORMULA, cohort
from tests.joint import oracle
from tests.joint.points import log_prior, parts, random_point, sampler_density
from tests.joint.test_density import build


def count_loops(n_covariates, discrete):
    """In the compiled sampler, when half of the covariates are continuous and half binary."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, n_covariates))
    x[:, ::2] = x[:, ::2] > 0
    data = pd.DataFrame(x).add_prefix("x").mask(rng.random(x.shape) < 0.1)
    data = data.assign(time=rng.exponential(size=300), status=rng.integers(0, 2, 300))
    model, patients = parts(bmi.JointModel("Surv(time, status) ~ .", data, flexible=False))
    target = Target(build_problem(model, patients, discrete))
    start = np.zeros(0) if target.gibbs is None else target.gibbs.start
    target.evaluate(Point(np.zeros(target.theta.size), np.zeros(target.u.size), start))
    (code,) = target._kernels.values()
    return len(re.findall(r" (?:fusion|dot)\(", code.as_text()))


@pytest.mark.long
@pytest.mark.parametrize("discrete", ["marginalise", "gibbs"])
def test_the_code_does_not_grow_with_the_covariates(discrete, monkeypatch):
    monkeypatch.setenv("BAYESMI_CACHE", "")
    assert 50 < count_loops(36, discrete) <= 1.1 * count_loops(12, discrete)


@pytest.mark.parametrize("name", ["non-linear", "everything"])
@pytest.mark.parametrize("gibbs", [False, True])
@pytest.mark.long
def test_batches_add_up_to_the_whole(name, gibbs, monkeypatch):
    model, patients = build(name)
    theta, latents = random_point(model, patients)
    scores = {c.name: len(c.variable.levels) - 1.0 for c in model.discrete} if gibbs else None
    each = oracle.completions(model, patients, model.site_values(theta), latents)
    each = [list(found.values()) for found in each]
    expected = sum(own[-1] if gibbs else special.logsumexp(own) for own in each)
    _, of_whole = sampler_density(model, patients, theta, latents, scores)

    monkeypatch.setattr(batches, "BATCH", 17)
    assert build_problem(model, patients, "marginalise").data.n_batches == 4
    found, gradients = sampler_density(model, patients, theta, latents, scores)
    assert found - log_prior(model, theta, latents) == pytest.approx(expected, rel=1e-11)
    for site, slope in of_whole.items():
        assert_allclose(gradients[site], slope, rtol=1e-8, atol=1e-8)


def test_a_compiler_that_refuses_an_option_gets_the_others(monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, "xla_cpu_no_such_option", True)
    lowered, asked = jax.jit(lambda x: 2 * x).lower(1.0), []

    def compile_with(options=None):
        asked.append(options)
        return lowered.compile(options)

    assert compiling.quickly_compiled(SimpleNamespace(compile=compile_with))(1.0) == 2
    assert "xla_cpu_multi_thread_eigen" in asked[-1]


@pytest.mark.filterwarnings("ignore:.*treated as continuous")
def test_a_score_with_a_rare_first_level_needs_no_short_steps():
    data, rng = cohort(250), np.random.default_rng(1)
    data["k"] = np.digitize(data.z + rng.logistic(size=250), [-6, -5, -4, -2.5, -1, 0.5, 2]) * 10.0
    data.loc[:4, "k"] = [0, 10, 20, np.nan, np.nan]
    fit = bmi.JointModel(f"{FORMULA} + k", data).fit(seed=1, progress=False)
    assert fit.converged
    assert fit.idata.sample_stats["n_steps"].mean() < 6
