"""Plain NumPyro on ``JointModel.numpyro_model``."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive

import bayesmi as bmi
from bayesmi.joint.mcmc.convergence import diagnose
from tests.cohorts import FORMULA, assert_within, cohort, mixed


def run(model):
    mcmc = MCMC(NUTS(model), num_warmup=150, num_samples=200, progress_bar=False)
    with jax.enable_x64(True):
        mcmc.run(jax.random.key(0))
        return {site: np.asarray(x) for site, x in mcmc.get_samples().items()}


@pytest.mark.long
def test_nuts_agrees_with_the_fit_whatever_the_units(fit):
    data = cohort().assign(x=lambda d: 1000 * d.x, z=lambda d: d.z + 1e6)
    beta, table = run(bmi.JointModel(FORMULA, data).numpyro_model)["beta"], fit.summary()
    noise = np.sqrt(1 / diagnose(beta[None, :, 0])[1] + 1 / table.ess_bulk)
    assert_within(beta[:, 0].mean(axis=0) * [1000, 1, 1], table.coef, table.sd * noise, 3.5)


@pytest.mark.long
def test_conditioning_on_no_effects_leaves_the_regression_of_the_observed_values():
    data = cohort().dropna(subset="b")
    model = bmi.JointModel(FORMULA, data, censoring="independent").numpyro_model
    draws = run(handlers.condition(model, {"beta": np.zeros((1, 3))}))
    assert "beta" not in draws
    seen = data.dropna()
    z = (seen.z - data.z.mean()) / data.z.std(ddof=0)
    predictors = np.column_stack([np.ones(len(seen)), seen.b, z])
    expected = np.linalg.lstsq(predictors, (seen.x - seen.x.mean()) / seen.x.std(ddof=0))[0]
    coef = draws["x_coef"][:, 0]
    error = coef.std(axis=0) / np.sqrt(diagnose(coef[None])[1])
    assert_within(coef.mean(axis=0), expected, error, 3.5)


@pytest.mark.long
def test_the_trace_has_a_site_for_each_part_of_the_equation():
    formulas = ["Surv(time, status) ~ x + o", "Surv(time, status) ~ x + z"]
    model = bmi.JointModel(formulas, mixed(), added_terms=False).numpyro_model
    with jax.enable_x64(True):
        trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    latent = [name for name, site in trace.items() if not site["is_observed"]]
    assert " ".join(latent) == (
        "beta log_rate beta_censoring log_rate_censoring x_coef x_log_sd o_coef o_log_steps x_gaps"
    )
    observed = [name for name, site in trace.items() if site["is_observed"]]
    assert observed == ["x_observed", "o_observed", "outcome", "censoring", "summed_out"]
    assert trace["x_gaps"]["value"].shape == (mixed().x.isna().sum(),)
    present = np.asarray(trace["beta"]["value"]) != 0
    assert present.tolist() == [[True] * 4 + [False], [True] + [False] * 3 + [True]]


def test_prior_draws_of_beta_are_in_the_datas_units():
    data = cohort()
    model = bmi.JointModel(FORMULA, data.assign(z=10 * data.z)).numpyro_model
    with jax.enable_x64(True):
        beta = np.asarray(Predictive(model, num_samples=2000)(jax.random.key(0))["beta"])
    expected = 2.5 / np.array([data.x.std(), 1, 10 * data.z.std()])
    assert_allclose(beta[:, 0].std(axis=0), expected, rtol=3.5 / 4000**0.5)


def test_the_gaps_group_holds_the_imputations_in_the_datas_units():
    data = mixed(120).set_axis([f"p{i}" for i in range(120)])
    model = bmi.JointModel("Surv(time, status > 0) ~ log(y) + g", data)
    with pytest.warns(bmi.ConvergenceWarning):
        fit = model.fit(chains=2, draws=12, seed=1, progress=False)
    gaps = fit.to_idata(gaps=True).gaps
    with warnings.catch_warnings(action="ignore", category=bmi.ImputationWarning):
        every_draw = fit.impute(24)
    for name in ("y", "g"):
        rows = data.index[data[name].isna()]
        assert gaps[name].dims == ("chain", "draw", f"{name}_row")
        assert gaps[f"{name}_row"].values.tolist() == rows.tolist()
        assert (
            gaps[name].sel(chain=1, draw=3).values.tolist() == every_draw[15][name][rows].tolist()
        )
