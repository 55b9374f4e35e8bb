import importlib.util
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import special, stats

import bayesmi as bmi
from bayesmi.joint.data import observe
from bayesmi.joint.gaps import Gaps
from tests.cohorts import mixed
from tests.joint import oracle
from tests.joint.points import log_prior, parts, random_point, sampler_density, sweeper

MODELS = Path(__file__).parents[2] / "models"
ROWS = "Surv(entry, time, status, id=id) ~ "
COMBINATIONS = {
    "every family": ("Surv(time, status) ~ x + log(y) + b + o + g + z", {}),
    "non-linear": (
        "Surv(entry, time, status) ~ rcs(x, knots=3) + I(y**2) + x:b + b:g + o:z + strata(s)",
        {"families": {"y": "lognormal"}, "delta": {"x": 4.0, "g": 1.0, "o": -1.0}},
    ),
    "everything": (
        [
            ROWS
            + "tve(x, knots=3) + tve(g, form='log') + tve(b, steps=[1]):log(y) + z + strata(s)",
            ROWS + "tve(z, form='linear') + tve(x, steps=[2]) + b",
        ],
        {"auxiliary": ["o"]},
    ),
}


def build(name):
    formula, options = COMBINATIONS[name]
    data = mixed(60, episodes=name == "everything")
    return parts(bmi.JointModel(formula, data, intervals=4, flexible=False, **options))


@pytest.mark.parametrize("name", ["cox", "cause_specific", "spline"])
def test_log_density_and_gradient_equal_the_plain_model(name):
    spec = importlib.util.spec_from_file_location(name, MODELS / f"{name}.py")
    plain = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(plain)
    data = plain.simulate(600, seed=3)
    terms = {"cox": "x + b + z", "cause_specific": "x + z", "spline": "tve(x) + z"}[name]
    joint = bmi.JointModel(f"Surv(time, status) ~ {terms}", data, flexible=False)
    model, cohort = parts(joint)
    theta, latents = random_point(model, cohort)

    def density(theta, latents):
        beta, log_rate = theta["beta"], theta["log_rate"]
        values = {"x_coef": theta["x_coef"][0], "x_log_sd": theta["x_log_sd"][0]}
        values |= {"u": latents["x_gaps"], "log_rate": log_rate}
        if name == "cox":
            values |= {"beta": beta, "b_coef": theta["b_coef"][0]}
        if name == "spline":
            values |= {"shape": beta[:5], "beta_z": beta[5]}
        if name == "cause_specific":
            values |= {site: theta[site] for site in ("beta_censoring", "log_rate_censoring")}
            for k, hazard in enumerate(model.causes.hazards):
                values[f"beta_cause{k + 1}"] = beta[2 * k : 2 * k + 2]
                values[f"log_rate_cause{k + 1}"] = log_rate[hazard.baseline.own_rates]
        return log_density(plain.model, (), plain.prepare(data), values)[0]

    with jax.enable_x64(True):
        expected, (in_theta, in_u) = jax.jit(jax.value_and_grad(density, (0, 1)))(theta, latents)
        sites = model.site_values(theta) | latents
        public = jax.jit(lambda: log_density(joint.numpyro_model, (), {}, sites)[0])()
    found, gradients = sampler_density(model, cohort, theta, latents)
    assert_allclose([found, float(public)], float(expected), rtol=1e-11)
    for site, slope in (in_theta | in_u).items():
        assert_allclose(gradients[site], slope, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", COMBINATIONS)
def test_combinations_equal_brute_force(name):
    model, cohort = build(name)
    theta, latents = random_point(model, cohort)
    assert len(model.hazards) == 3
    patients = oracle.completions(model, cohort, model.site_values(theta), latents)
    expected = sum(special.logsumexp(list(found.values())) for found in patients)
    found = sampler_density(model, cohort, theta, latents)[0] - log_prior(model, theta, latents)
    assert found == pytest.approx(expected, rel=1e-11)


def test_the_density_under_gibbs_is_that_of_one_completion():
    model, cohort = build("everything")
    theta, latents = random_point(model, cohort)
    scores = {c.name: len(c.variable.levels) - 1.0 for c in model.discrete}
    patients = oracle.completions(model, cohort, model.site_values(theta), latents)
    expected = sum(list(found.values())[-1] for found in patients)
    found = sampler_density(model, cohort, theta, latents, scores)[0]
    assert found - log_prior(model, theta, latents) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    "gibbs", [False, True, pytest.param("in batches and halves", marks=pytest.mark.long)]
)
def test_discrete_gaps_follow_their_exact_conditional(gibbs, monkeypatch):
    if gibbs == "in batches and halves":
        monkeypatch.setattr("bayesmi.joint.batches.BATCH", 17)
        monkeypatch.setattr("bayesmi.joint.gibbs.MANY", 2)
    (model, cohort), rng, count = build("everything"), np.random.default_rng(0), 600
    theta, latents = random_point(model, cohort)
    parameters, gaps, draws = model.site_values(theta), Gaps(model, cohort), []
    sweep = sweeper(model, cohort, theta, latents)
    for _ in range(count):
        values = cohort.completed(gaps.draw(parameters, latents, rng))
        values = {name: x[cohort.outcome.first] for name, x in values.items()}
        if gibbs:
            # A sweep must take an exact draw to another exact draw, and not merely keep it.
            start = {c.name: c.variable.to_model(values[c.name]) for c in model.discrete}
            scores = sweep(start, rng)
            assert sum((scores[name] != start[name]).sum() for name in start) > 5
            values |= {c.name: c.variable.from_model(scores[c.name]) for c in model.discrete}
        draws.append([values[c.name] for c in model.covariates])
    statistic = df = 0
    for i, found in enumerate(oracle.completions(model, cohort, parameters, latents)):
        matches = np.isclose(np.array(draws)[:, None, :, i], list(found)).all(axis=-1)
        assert matches.any(axis=1).all()
        expected = count * special.softmax(list(found.values()))
        statistic += np.sum(((matches.sum(axis=0) - expected) ** 2 / expected)[expected > 5])
        df += (expected > 5).sum() - 1
    assert df > 30
    assert stats.chi2.sf(statistic, df) > 0.001


def test_heavy_ties_give_distinct_cuts_and_no_last_day_censoring():
    data = mixed(400).assign(time=lambda d: np.minimum(np.floor(d.time), 3))
    data.loc[data.time == 3, "status"] = 0
    model, cohort = parts(bmi.JointModel("Surv(time, status) ~ x", data))
    hazards = model.hazards
    assert [hazard.baseline.edges.tolist() for hazard in hazards] == [[0, 0, 1, 3]] * 3
    assert hazards[-1].timing.events(cohort).sum() == ((data.status == 0) & (data.time < 3)).sum()


def test_covariates_are_ordered_by_rule():
    data = mixed()
    one = bmi.JointModel(
        "Surv(time, status) ~ g + o + b + log(y + 1) + x", data, flexible=False
    ).families
    other = bmi.JointModel(
        "Surv(time, status) ~ x + log(y + 1) + b + o + g", data.iloc[::-1, ::-1], flexible=False
    )
    assert list(one.items()) == list(other.families.items())
    assert one == {"x": "normal", "y": "lognormal", "b": "binary", "o": "ordinal", "g": "nominal"}
    assert set(list(one)[:2]) == {"x", "y"}


def test_a_single_stratum_and_a_gap_that_another_row_fills():
    data = mixed(60, episodes=True).assign(s="only", b=lambda d: d.id % 2 * 1.0)
    row = data.index[data.duplicated("id")][0]
    data.loc[row, "b"] = np.nan
    model, cohort = parts(bmi.JointModel(ROWS + "b + g + strata(s)", data))
    parameters, gaps = model.site_values(random_point(model, cohort)[0]), Gaps(model, cohort)
    rng, levels = np.random.default_rng(0), observe(model, cohort).patients.discrete.scores
    start = dict(zip((c.name for c in model.discrete), levels, strict=True))
    scores = sweeper(model, cohort, random_point(model, cohort)[0], {})(start, rng)
    stored = {c.gaps_site: scores[c.name][cohort.gaps[c.name]] for c in model.discrete}
    assert cohort.completed(gaps.draw(parameters, stored, rng))["b"][row] == data.id[row] % 2
