"""The program as NumPyro's and ArviZ's own functions expect it."""

import arviz as az
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, infer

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
