import os
import subprocess
import sys

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.joint.mcmc import convergence
from bayesmi.joint.mcmc.convergence import diagnose
from tests.cohorts import FORMULA, TRUTH, assert_within, cohort, mixed
from tests.datasets import pbc


def refit(data=None, *, model=None, **options):
    data = cohort() if data is None else data
    return bmi.JointModel(FORMULA, data, **model or {}).fit(progress=False, **{"seed": 2} | options)


def assert_same_posterior(first, second, unit=1):
    a, b = first.summary(), second.summary()
    noise = np.sqrt(1 / a.ess_bulk + 1 / b.ess_bulk)
    assert_within(b.coef * unit, a.coef, a.sd * noise, 3.5)
    assert_within(b.sd * unit / a.sd, 1, noise, 3.5)


def test_posterior_and_pooled_fit_agree_and_recover_the_truth(fit):
    posterior, pooled = fit.summary(), fit.impute(100).cox().summary()
    assert " ".join(posterior) == "cause term coef sd hr hr_lower hr_upper r_hat ess_bulk"
    assert " ".join(pooled) == "cause term coef se hr hr_lower hr_upper p df fmi"
    assert fit.converged
    assert_within(posterior.coef, TRUTH, posterior.sd)
    assert_within(pooled.coef, posterior.coef, pooled.se, 0.35)
    assert_allclose(pooled.se, posterior.sd, rtol=0.15)


def test_gibbs_gives_the_same_posterior(fit):
    other = refit(discrete="gibbs")
    assert (fit.discrete, other.discrete) == ("marginalise", "gibbs")
    assert_same_posterior(fit, other)


def test_nuts_gives_the_same_posterior(fit):
    other = refit(sampler="nuts", chains=2, warmup=60)
    assert_same_posterior(fit, other)
    assert other.impute(5)[4].notna().all().all()


def test_units_and_order_change_nothing(fit):
    data = cohort().assign(
        time=lambda d: d.time * 365, x=lambda d: d.x * 1000, z=lambda d: d.z + 1e6
    )
    assert_same_posterior(
        fit, refit(data.sample(frac=1, random_state=0).iloc[:, ::-1]), [1000, 1, 1]
    )


def test_a_prior_on_a_term_acts_in_the_datas_units(fit):
    z = fit.summary().iloc[2]
    data = cohort().assign(z=lambda d: d.z * 10)
    found = refit(data, model={"priors": {"terms": {"z": (0.03, z.sd / 10)}}}).summary().iloc[2]
    # A normal prior as precise as the data pulls halfway.
    assert_within(found.coef * 10, (z.coef + 0.3) / 2, z.sd / 400**0.5, 3.5)
    assert found.sd * 10 == pytest.approx(z.sd / 2**0.5, rel=3.5 / 400**0.5)


def test_a_seed_gives_the_same_draws_on_one_core_in_a_new_process(fit, tmp_path):
    pin = "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]);" * hasattr(
        os, "sched_getaffinity"
    )
    code = (
        f"import os, sys; {pin} import numpy, bayesmi; from tests.cohorts import *;"
        "fit = bayesmi.JointModel(FORMULA, cohort()).fit(seed=1);"
        "numpy.save(sys.argv[1], fit.impute(20)[7].to_numpy()); import jax;"
        "assert not jax.config.jax_enable_x64 and 'arviz' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "x"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Sampling" in done.stderr or "Tuning" in done.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), fit.impute(20)[7].to_numpy())


def test_a_second_fit_of_about_the_same_size_compiles_nothing(fit, caplog):
    with jax.log_compiles(True):
        refit(cohort(470, seed=5), model={"added_terms": False})  # A term makes another model.
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_short_runs_and_large_m_warn():
    with pytest.warns(bmi.ConvergenceWarning, match="ESS is below 400"):
        short = refit(draws=20, chains=2)
    assert "NOT CONVERGED" in repr(short)
    with pytest.warns(bmi.BayesmiWarning) as caught:
        many = short.impute(90)
    assert "fewer than m = 90" in str(caught[0].message)
    assert len({frame.x.sum() for frame in many}) > 45


def test_reaching_the_cap_warns(monkeypatch):
    monkeypatch.setattr(convergence, "MAX_DRAWS", 260)
    monkeypatch.setattr(convergence, "has_converged", lambda r_hat, ess: False)
    monkeypatch.setattr("bayesmi.joint.posterior.results.MIN_ESS", 10**6)
    with pytest.warns(bmi.ConvergenceWarning, match="has not converged"):
        assert refit(chains=2).idata.posterior.sizes["draw"] == 260


def test_default_m_and_independence_of_imputations(fit):
    imputations = fit.impute()
    assert len(imputations) == np.ceil(100 * cohort().isna().any(axis=1).mean())
    means = np.array([frame.x.mean() for frame in imputations])
    assert abs(np.corrcoef(means[:-1], means[1:])[0, 1]) < 3 / len(means) ** 0.5


def test_with_nothing_missing_pooled_equals_plain_cox():
    data = cohort(gaps=False)
    imputations = bmi.impute(FORMULA, data, seed=1, progress=False)
    plain, posterior = bmi.cox(FORMULA, data).summary(), imputations.fit.summary()
    pd.testing.assert_frame_equal(imputations.cox().summary(), plain)
    pd.testing.assert_frame_equal(imputations[19], data)
    assert_within(posterior.coef, plain.coef, plain.se, 0.35)


@pytest.mark.parametrize("phi", [-0.5, 0.0, 0.9])
def test_diagnostics_equal_arviz(phi):
    x = np.random.default_rng(0).normal(size=(4, 300))
    for t in range(1, 300):
        x[:, t] = x[:, t - 1] if t % 7 == 0 else phi * x[:, t - 1] + x[:, t]
    r_hat, ess = diagnose(x[..., None])
    assert_allclose([r_hat[0], ess[0]], [az.rhat(x), az.ess(x)], rtol=1e-9)


@pytest.mark.long
def test_pbc_converges_and_opens_in_arviz():
    terms = "age + sex + trt + log(bili) + log(chol) + albumin + platelet + ascites + stage"
    fit = bmi.JointModel(f"Surv(time, status) ~ {terms}", pbc()).fit(seed=1, progress=False)
    table, beta = fit.summary(), fit.idata.posterior["beta"]
    assert fit.converged
    assert fit.discrete == "marginalise"
    assert beta.dims == ("chain", "draw", "cause", "term")
    assert_allclose(az.summary(fit.idata, round_to="none")["mean"], table.coef)
    assert_allclose(az.rhat(fit.idata)["beta"].values.ravel(), table.r_hat, rtol=1e-3)
    assert az.plot_trace(fit.idata) is not None


def test_an_ordinal_covariate_at_n_50_with_a_level_without_events():
    data = mixed(50).assign(status=lambda d: (d.status > 0) & (d.o != "z"))
    fit = bmi.JointModel("Surv(time, status) ~ o", data).fit(seed=1, progress=False)
    assert fit.summary().hr_upper[2] < 1
    assert set(fit.impute(2)[0].o) == set("wxyz")


def test_all_features_at_once_impute_each_patient_once(capsys, monkeypatch):
    for module in ("interface", "description"):
        monkeypatch.setattr(f"bayesmi.joint.{module}.cheaper_method", lambda *_: "gibbs")
    data = mixed(300, episodes=True)
    data.loc[data.index[data.duplicated("id") & data.x.notna()][0], "x"] = np.nan
    formula = "Surv(entry, time, status, id=id) ~ tve(b, form='linear') + x * b + z + g + strata(s)"
    imputations = bmi.impute(formula, data, m=5, seed=1, auxiliary=["o"], progress=False)
    assert "Gibbs" in capsys.readouterr().err
    assert (
        (imputations[2].groupby("id")[["x", "b", "g", "o"]].nunique(dropna=False) == 1).all().all()
    )
    result = imputations.cox()
    assert "robust variance" in repr(result)
    assert_within(result.summary().coef, 0, result.summary().se, 3.5)
    assert not result.summary().term.str.startswith("o").any()
    new = data.dropna()[:1]
    absent, blank = (
        imputations.fit.survival(d, 2) for d in (new.drop(columns="o"), new.assign(o=None))
    )
    pd.testing.assert_frame_equal(absent, blank)
    assert result.ph_test().term.tolist() == ["b", "b"]


def test_a_huge_sum_moves_to_gibbs_or_is_refused():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.integers(2, size=(500, 45))).add_prefix("v")
    wide[:3] = np.nan
    model = bmi.JointModel(f"Surv(time, status) ~ {' + '.join(wide)}", cohort().join(wide))
    assert "Gibbs" in str(model)
    with pytest.raises(bmi.BayesmiError, match=r"GB.*discrete='gibbs'"):
        model.fit(discrete="marginalise")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_a_seed_gives_the_same_draws_on_one_core_with_30_000_rows():
    code = (
        "import os, sys; cores = sorted(os.sched_getaffinity(0));"
        "os.sched_setaffinity(0, cores[:int(sys.argv[1])]);"
        "import bayesmi; from tests.cohorts import *;"
        "model = bayesmi.JointModel(FORMULA, cohort(30_000));"
        "fit = model.fit(seed=1, chains=1, draws=8, warmup=5);"
        "print(fit.summary().coef.tolist())"
    )
    one, two = (subprocess.check_output([sys.executable, "-c", code, n]) for n in "12")
    assert one == two
