import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import special, stats

import bayesmi as bmi
from bayesmi.joint import kernels
from bayesmi.joint.target import Target
from tests.cohorts import mixed
from tests.joint import oracle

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


def random_point(model, seed=0):
    rng, plan = np.random.default_rng(seed), model._plan
    theta = plan.start + 0.2 * rng.normal(size=len(plan.start))
    return theta, rng.normal(size=model._layout.continuous_gaps.sum())


def build(name):
    formula, options = COMBINATIONS[name]
    return bmi.JointModel(formula, mixed(60, episodes=name == "everything"), intervals=4, **options)


@pytest.mark.parametrize("name", ["cox", "cause_specific", "spline"])
def test_log_density_and_gradient_equal_the_plain_model(name):
    spec = importlib.util.spec_from_file_location(name, MODELS / f"{name}.py")
    plain = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(plain)
    data = plain.simulate(600, seed=3)
    terms = {"cox": "x + b + z", "cause_specific": "x + z", "spline": "tve(x) + z"}[name]
    model = bmi.JointModel(f"Surv(time, status) ~ {terms}", data)
    plan, (theta, latent) = model._plan, random_point(model)
    first, x = plan.hazards[0], plan.regressions[0]
    places = {"x_coef": x.coefficients[0], "x_log_sd": x.extras[0]}
    if name == "cox":
        places |= {"beta": first.coefficients, "b_coef": plan.regressions[1].coefficients[0]}
    if name == "spline":
        places |= {"shape": first.coefficients[:5], "beta_z": first.coefficients[5]}
    if name == "cause_specific":
        for label, hazard in zip(["cause1", "cause2", "censoring"], plan.hazards, strict=True):
            places |= {f"beta_{label}": hazard.coefficients, f"log_rate_{label}": hazard.rates}
    else:
        places["log_rate"] = first.rates

    def density(theta, u):
        values = {site: theta[place] for site, place in places.items()} | {"u": u}
        return log_density(plain.model, (), plain.prepare(data), values)[0]

    with jax.enable_x64(True):
        expected, slopes = jax.jit(jax.value_and_grad(density, (0, 1)))(theta, latent)
        sites = {"offset": theta - plan.prior_mean, "latent": latent}
        ours = jax.jit(lambda: log_density(model.numpyro_model, (), {}, sites)[0])()
    potential, *gradients = Target(model._layout, False).evaluate(theta, latent, None)
    constant = stats.norm.logpdf(0, 0, np.r_[plan.prior_sd, np.ones(len(latent))]).sum()
    assert_allclose([constant - potential, float(ours)], float(expected), rtol=1e-11)
    assert_allclose(-np.concatenate(gradients), np.concatenate(slopes), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", COMBINATIONS)
def test_combinations_equal_brute_force(name):
    model = build(name)
    layout, (theta, latent) = model._layout, random_point(model)
    assert len(model._plan.hazards) == 3
    patients = oracle.completions(model._plan, theta, latent)
    expected = sum(special.logsumexp(list(found.values())) for found in patients)
    u = np.zeros(layout.continuous_gaps.shape)
    u[layout.continuous_gaps] = latent
    with jax.enable_x64(True):
        padded = jnp.asarray(np.pad(theta, (0, len(layout.maps.prior_mean) - len(theta))))
        function = jax.jit(kernels.log_likelihood, static_argnums=0)
        found = function(layout.structure, layout.maps, layout.data, layout.completions, padded, u)
    assert float(found) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("gibbs", [False, True])
def test_discrete_gaps_follow_their_exact_conditional(gibbs):
    model, rng, count = build("everything"), np.random.default_rng(0), 600
    plan, layout, (theta, latent) = model._plan, model._layout, random_point(model)
    draws = []
    for _ in range(count):
        fills = layout.fills(theta, latent, [], rng)
        if gibbs:
            # A sweep must take an exact draw to another exact draw, and not merely keep it.
            start = layout.observed_codes.copy()
            start[layout.discrete_gaps] = np.concatenate(
                [r.variable.to_model(fills[r.variable.name]) for r in plan.discrete]
            )
            codes = layout.sweep(theta, latent, start, rng)
            assert (codes != start).sum() > 5
            fills = layout.fills(theta, latent, codes[layout.discrete_gaps], rng)
        values = plan.cohort.completed(fills)
        draws.append([values[r.variable.name][plan.cohort.outcome.first] for r in plan.regressions])
    statistic = df = 0
    for i, found in enumerate(oracle.completions(plan, theta, latent)):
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
    hazards = bmi.JointModel("Surv(time, status) ~ x", data)._plan.hazards
    assert [hazard.baseline.edges.tolist() for hazard in hazards] == [[0, 1, 3]] * 3
    assert hazards[-1].event.sum() == ((data.status == 0) & (data.time < 3)).sum()


def test_covariates_are_ordered_by_rule():
    data = mixed()
    one = bmi.JointModel("Surv(time, status) ~ g + o + b + log(y + 1) + x", data).families
    other = bmi.JointModel("Surv(time, status) ~ x + log(y + 1) + b + o + g", data.iloc[::-1, ::-1])
    assert list(one.items()) == list(other.families.items())
    assert one == {"x": "normal", "y": "lognormal", "b": "binary", "o": "ordinal", "g": "nominal"}
    assert set(list(one)[:2]) == {"x", "y"}


def test_a_single_stratum_and_a_gap_that_another_row_fills():
    data = mixed(60, episodes=True).assign(s="only", b=lambda d: d.id % 2 * 1.0)
    row = data.index[data.duplicated("id")][0]
    data.loc[row, "b"] = np.nan
    model = bmi.JointModel(ROWS + "b + g + strata(s)", data)
    layout, (theta, latent), rng = model._layout, random_point(model), np.random.default_rng(0)
    codes = layout.sweep(theta, latent, layout.observed_codes, rng)
    fills = layout.fills(theta, latent, codes[layout.discrete_gaps], rng)
    assert model._plan.cohort.completed(fills)["b"][row] == data.id[row] % 2
