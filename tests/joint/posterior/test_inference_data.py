"""ArviZ's own checks, on what ``to_idata`` hands over."""

import arviz as az
import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import stats

import bayesmi as bmi
from tests.cohorts import assert_within, cohort

OLD_ARVIZ = az.__version__.startswith("0")


@pytest.fixture(scope="module")
def idata(fit):
    return fit.to_idata(log_likelihood=True, posterior_predictive=True, prior=True)


def kaplan_meier(times):
    return KaplanMeierFitter().fit(cohort().time, cohort().status).predict(times)


def test_the_status_is_where_arviz_looks(idata):
    assert idata.constant_data["time"].values.tolist() == cohort().status.tolist()


@pytest.mark.skipif(OLD_ARVIZ, reason="ArviZ 0.23 has no survival curves")
def test_arviz_draws_the_kaplan_meier_curve(idata):
    for name in ("time", "event_time"):
        times, survival = az.kaplan_meier(idata, name)[name].values
        assert_allclose(survival, kaplan_meier(times))
    assert az.plot_ppc_censored(idata, var_names="event_time", num_samples=5) is not None


def test_replicated_event_times_follow_the_kaplan_meier_curve(fit):
    times = fit.to_idata(posterior_predictive=True).posterior_predictive["event_time"]
    for at in cohort().time.quantile([0.3, 0.6, 0.8]):
        survival = (times > at).mean("patient")
        assert_within(kaplan_meier(at), survival.mean(), float(survival.std()), 2)
    # ArviZ's curve counts distinct times.
    assert len(np.unique(times[0, 0])) == len(cohort())


def test_loo_pit_is_uniform_under_the_true_model(idata):
    if OLD_ARVIZ:
        pit = np.asarray(az.loo_pit(idata, y="outcome"))
    else:
        pit = az.loo_pit(idata, var_names="outcome")["outcome"].values
    assert stats.kstest(pit, "uniform").pvalue > 0.001
    assert stats.kstest(pit[cohort().x.isna()], "uniform").pvalue > 0.001


def test_loo_and_the_plots_still_need_no_names(fit, idata):
    alone = fit.to_idata(log_likelihood=True)
    assert list(idata.log_likelihood.data_vars) == ["outcome"]
    assert_allclose(idata.log_likelihood["outcome"], alone.log_likelihood["outcome"])
    if OLD_ARVIZ:
        assert az.plot_ppc(idata, num_pp_samples=3) is not None
        assert az.plot_ppc(idata, num_pp_samples=3, group="prior") is not None
    else:
        assert az.plot_ppc_dist(idata, var_names="time", num_samples=3) is not None


def test_causes_keep_their_labels():
    data = cohort(200, gaps=False)
    labels = np.where(data.status == 0, "censored", np.where(data.index % 2, "relapse", "death"))
    model = bmi.JointModel(
        "Surv(time, status, censored='censored') ~ z", data.assign(status=labels)
    )
    idata = model.fit(seed=1, progress=False).to_idata(posterior_predictive=True)
    assert idata.observed_data["status_label"].values.tolist() == labels.tolist()
    assert idata.constant_data["time"].values.tolist() == data.status.tolist()
