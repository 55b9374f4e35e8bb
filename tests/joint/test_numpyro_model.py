"""The program as NumPyro's and ArviZ's own functions expect it."""

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, infer
from scipy import special

import bayesmi as bmi
from tests.cohorts import FORMULA, cohort


def visits():
    return bmi.simulate.scenario(bmi.simulate.scenario_names("visits")[0])


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def log_likelihood(formula, data):
    model = bmi.JointModel(formula, data, flexible=False).numpyro_model

    def at_a_point():
        trace = handlers.trace(handlers.seed(model, 0)).get_trace()
        point = {name: 0.1 * own["value"] for name, own in trace.items() if not own["is_observed"]}
        return infer.log_likelihood(model, point, batch_ndims=0)

    return jax.jit(at_a_point)()


def test_every_site_has_an_entry_for_each_patient_in_order():
    data = cohort(120)
    found = log_likelihood(FORMULA, data)
    assert {x.shape for x in found.values()} == {(120,)}
    assert ((found["summed_out"] != 0) == data.b.isna().to_numpy()).all()
    assert ((found["outcome"] != 0) == data.b.notna().to_numpy()).all()
    assert ((found["x_observed"] != 0) == data.x.notna().to_numpy()).all()


def test_a_patient_with_several_visits_has_one_entry():
    data = visits().generate(seed=1, n=60).data
    found = log_likelihood(visits().formula, data)
    assert len(data) > 60
    assert {x.shape for x in found.values()} == {(60,)}


@pytest.mark.parametrize("causes", [1, 2])
def test_matched_sets_have_the_likelihood_of_a_logistic_regression(causes):
    """Sampling by outcome moves only the intercepts (Prentice and Pyke, 1979)."""
    rng, sets = np.random.default_rng(0), np.arange(120) // 2
    status = np.tile([1, 0], 60) * (1 + sets % causes)
    x = rng.lognormal(size=120)
    data = pd.DataFrame({"time": 1 + sets, "status": status, "x": x, "set": sets})
    joint = bmi.JointModel("Surv(time, status) ~ x + strata(set)", data, flexible=False)
    beta, intercepts = np.array([[0.9], [-0.4]])[:causes], np.array([-2.0, -1.0])[:causes]
    point = {"beta": beta, "log_rate": intercepts}
    found = infer.log_likelihood(joint.numpyro_model, point, batch_ndims=0)["outcome"]

    centre = np.average(x, weights=np.where(status > 0, 1, 10))  # A control has nine stand-ins.
    logits = np.vstack([np.zeros(120), intercepts[:, None] + beta * (x - centre)])
    assert_allclose(found[:120], special.log_softmax(logits, axis=0)[status, np.arange(120)])


@pytest.mark.long
def test_arviz_reads_numpyros_own_run():
    model = bmi.JointModel(
        "Surv(time, status) ~ b", cohort(120), censoring="independent"
    ).numpyro_model
    kernel = infer.HMC(
        model, step_size=0.01, num_steps=2, trajectory_length=None, adapt_step_size=False
    )
    run = infer.MCMC(kernel, num_warmup=0, num_samples=4, progress_bar=False)
    run.run(jax.random.key(0))
    found = az.from_numpyro(run, log_likelihood=True).log_likelihood
    assert found["outcome"].shape == found["summed_out"].shape == (1, 4, 120)
    assert_allclose(found["outcome"][0], infer.log_likelihood(model, run.get_samples())["outcome"])


def test_gaps_of_a_column_with_a_slash_reach_arviz():
    data = cohort().rename(columns={"x": "crp mg/l", "b": "crp mg_l"})
    model = bmi.JointModel("Surv(time, status) ~ `crp mg/l` + `crp mg_l` + z", data)
    gaps = model.fit(seed=1, progress=False).to_idata(gaps=True).gaps
    assert sorted(x.shape[-1] for x in gaps.data_vars.values()) == sorted(data.isna().sum()[2:4])
    assert np.isin(gaps["crp mg_l"], [0, 1]).all()
