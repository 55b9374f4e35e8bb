"""A fit that cannot converge stops early and says why. One that can is left to run."""

import re

import numpy as np
import pytest
from scipy import signal

import bayesmi as bmi
from bayesmi.joint.mcmc import convergence
from bayesmi.joint.posterior.advice import advice
from bayesmi.joint.posterior.results import findings_of
from tests.cohorts import cohort

FORMULA = "Surv(time, status) ~ x + z"


def data():
    return cohort(300, gaps=False)


def half_hidden(x):
    return x.mask(np.arange(len(x)) % 2 == 1)


def noise():
    return np.random.default_rng([0, 1]).normal(size=300)


def failed(frame, formula=FORMULA, model=None, **options):
    with pytest.warns(bmi.BayesmiWarning) as caught:
        fit = bmi.JointModel(formula, frame, **model or {}).fit(seed=1, progress=False, **options)
    (message,) = [str(w.message) for w in caught if w.category is bmi.ConvergenceWarning]
    assert not fit.converged
    return fit, message


def length(fit):
    return fit.idata.posterior.sizes["draw"]


def test_slow_mixing_is_cured_by_a_refit_where_it_can_be():
    frame = data().assign(x=lambda d: half_hidden(d.z + 3e-3 * noise()))
    fit = bmi.JointModel(FORMULA, frame).fit(seed=1, progress=False)
    assert fit.summary().ess_bulk.min() >= 400
    assert length(fit) <= 1000


def test_covariates_that_determine_one_another(tmp_path):
    twin = (data().x + 0.001 * noise()).mask(np.arange(300) % 3 == 0)
    fit, message = failed(data().assign(x=lambda d: half_hidden(d.x), v=twin), f"{FORMULA} + v")
    assert length(fit) <= 1000
    assert re.search("unlikely to help.*'v', 'x' nearly determine one another", message)
    assert message.count("nearly determine") == 1
    assert fit.impute(2)[1].x.notna().all()
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(bmi.ConvergenceWarning):
        assert bmi.load(tmp_path / "fit.nc").problems == fit.problems


@pytest.mark.long
def test_a_covariate_that_is_nearly_all_missing():
    frame = data().assign(x=lambda d: d.x.mask(np.arange(300) >= 4))
    _, message = failed(frame, model={"flexible": False}, draws=400)
    assert "'x' is known for only 4 of 300 patients" in message


@pytest.mark.parametrize("added", [True, False])
def test_a_diverging_sample_is_told_of_its_added_terms_and_not_of_its_stand_ins(added):
    design = bmi.simulate.scenario("borgan/nested-sample")
    sample = design.generate(seed=1).data
    fit, _ = failed(sample, design.formula, {"added_terms": added}, chains=1, draws=8, warmup=0)
    posterior = findings_of(fit).sampled
    posterior.draws.stats["diverging"][0, 0] = True
    assert ("added_terms=False" in advice(posterior)) == added
    assert "is known for only" not in advice(posterior)


def test_a_hopeless_run_stops_long_before_the_cap(monkeypatch):
    monkeypatch.setattr(convergence, "MIN_ESS", 1e7)  # No chain's luck can reach this.
    fit, message = failed(data().assign(x=lambda d: half_hidden(d.x)))
    assert "the chains mix too slowly" in message
    assert length(fit) <= convergence.MAX_DRAWS / 4


def test_an_extreme_value_is_named():
    frame = data().assign(x=lambda d: half_hidden(d.x))
    frame.loc[10, "x"] = 1e6
    _, message = failed(frame, model={"flexible": False}, draws=400)
    assert re.search(r"'x' has the extreme value 1e\+06 in 1 row \(index 10\)", message)


def test_a_level_without_events_is_named():
    frame = data().assign(g=lambda d: (d.status == 0) & (noise() > 0.5))
    _, message = failed(frame, f"{FORMULA} + g", {"priors": {"beta": 1000}}, draws=400)
    assert "'g' has no events at level" in message


def test_a_short_run_is_told_how_many_draws_would_do():
    frame = data().assign(x=lambda d: half_hidden(d.x))
    _, message = failed(frame, draws=30)
    assert "cause" not in message
    draws = int(re.search(r"should help: try draws=(\d+)", message)[1])
    assert bmi.JointModel(FORMULA, frame).fit(seed=1, draws=draws, progress=False).converged


def test_a_collapsed_step_ends_the_run_at_once():
    import jax
    import jax.numpy as jnp

    from bayesmi.joint.mcmc.kernels import Density
    from bayesmi.joint.mcmc.running import Settings, sample
    from bayesmi.joint.mcmc.target import Places, Problem

    def rough(a):
        """A wide bowl, with a sawtooth too fine for any step but a tiny one."""
        return jnp.sum(a**2 / 2 + 30 * jnp.sin(1e6 * a) * (jnp.abs(a) > 0.01))

    def density(data, discrete, a):
        return Density(*jax.value_and_grad(rough)(a), a)

    start, sd, places = {"a": np.zeros(3)}, {"a": np.ones(3)}, Places({"a": np.arange(3)}, 3, 3)
    problem = Problem(density, (), places, start, sd, 0, lambda theta: theta["a"])
    draws = sample(problem, Settings(4, None, None, 1, "hmc", 200), progress=False)
    assert draws.shape == (4, 50)
    assert "too short" in draws.stopped


@pytest.mark.parametrize("chains", [1, 2, 4, 8])
def test_chains_that_would_just_converge_are_not_given_up(chains):
    from bayesmi.joint.mcmc.convergence import diagnose, is_out_of_reach

    def given_up(final_ess):
        # An AR(1) chain of n draws has ESS = n (1 − φ) / (1 + φ).
        share = final_ess / (5000 * chains)
        shocks = np.random.default_rng(0).normal(size=(chains, 5000, 40))
        x = signal.lfilter([1], [1, -(1 - share) / (1 + share)], shocks, axis=1)[:, 1000:]
        lengths = [200, 400, 800, 1600, 3200]
        return [is_out_of_reach(diagnose(x[:, :n])[1].min(), chains, n) for n in lengths]

    assert not any(given_up(450))
    assert any(given_up(10))
