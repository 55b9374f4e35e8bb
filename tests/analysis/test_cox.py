import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.statistics import proportional_hazard_test
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests.datasets import mgus2, pbc, rotterdam
from tests.reference import R
from tests.reference.cases import CASES, fit

TINY = pd.DataFrame({"t": [9, 1, 6, 1, 8, 6], "d": [1, 1, 1, 0, 0, 1], "x": [0, 1, 1, 1, 0, 0]})


@pytest.mark.parametrize("name", CASES)
def test_equals_coxph(name):
    table = fit(name).summary()
    assert_allclose(table.coef, R["cox"][name]["coef"], rtol=1e-6)
    assert_allclose(table.se, R["cox"][name]["se"], rtol=1e-6)


@pytest.mark.parametrize("name", R["zph"])
@pytest.mark.parametrize("transform", ["km", "identity", "log"])
def test_schoenfeld_equals_cox_zph(name, transform):
    table = fit(name).ph_test(transform=transform, overall=True)
    assert list(table) == ["cause", "term", "statistic", "df", "p"]
    assert_allclose(table.statistic, R["zph"][name][transform], rtol=1e-6)


@pytest.mark.parametrize("name", R["concordance"])
def test_concordance_equals_r(name):
    found = fit(name).concordance().iloc[0]
    assert_allclose([found.estimate, found.se], R["concordance"][name], rtol=1e-6)


def test_concordance_with_a_time_varying_effect_of_constant_sign():
    # One covariate ranks the patients alike under any positive effect.
    plain = bmi.cox("Surv(time, status == 2) ~ bili", pbc()).concordance()
    varying = bmi.cox("Surv(time, status == 2) ~ tve(bili, steps=[1000])", pbc()).concordance()
    pd.testing.assert_frame_equal(plain, varying)


def test_hand_worked_case():
    r = (3 + np.sqrt(33)) / 2
    information = r / (r + 1) ** 2 + 6 * r / (r + 3) ** 2
    breslow = bmi.cox("Surv(t, d) ~ x", TINY, ties="breslow").summary().iloc[0]
    assert_allclose([breslow.coef, breslow.se], [np.log(r), information**-0.5])
    assert bmi.cox("Surv(t, d) ~ x", TINY).summary().coef[0] == pytest.approx(1.676857, abs=1e-6)


def test_causes_are_fitted_one_by_one_with_their_own_terms():
    formulas = ["Surv(etime, event) ~ sex", "Surv(etime, event) ~ age + sex"]
    result = bmi.cox(formulas, mgus2())
    table = result.summary()
    assert table.cause.tolist() == [1, 2, 2]
    assert_allclose(table.coef[1:], R["cox"]["heavy_ties"]["coef"], rtol=1e-6)
    assert_allclose(np.diag(result.covariance), table.se**2)
    spelled = ["Surv(etime, event == 1) ~ sex", "Surv(etime, event == 2) ~ age + sex"]
    pd.testing.assert_frame_equal(bmi.cox(spelled, mgus2()).summary(), table)


def test_wald_tests_follow_from_the_covariance():
    result = fit("tt_spline")
    coef, covariance = result.summary().coef.to_numpy(), result.covariance.to_numpy()
    for found, start in ((result.test("bili"), 1), (result.ph_test(), 2)):
        expected = coef[start:] @ np.linalg.solve(covariance[start:, start:], coef[start:])
        assert_allclose(found[["statistic", "df"]].iloc[0], [expected, 6 - start])


def test_log_hazard_ratio_follows_r_coefficients():
    _, level, second, third = R["cox"]["tt_steps"]["coef"]
    table = fit("tt_steps").log_hazard_ratio("age", [12, 12.5, 60, 61])
    assert_allclose(table.estimate, level + np.array([0, second, second, third]), rtol=1e-6)
    half = table.upper[0] - table.estimate[0]
    assert half == pytest.approx(1.959964 * R["cox"]["tt_steps"]["se"][1])
    assert fit("tt_steps").knots == {(1, "tve(age)"): (12, 60)}


def test_interpolated_risk_sums_equal_direct_ones_under_a_violent_effect():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    time = np.exp(rng.normal(size=1500) * np.exp(-x))
    data = pd.DataFrame({"t": np.minimum(time, 5), "d": (time < 5) & (time > 0.01), "x": x})
    result = bmi.cox("Surv(t, d) ~ tve(x)", data)
    events = data[data.d]
    effect = result.log_hazard_ratio("x", events.t).estimate.to_numpy()
    weight = np.exp(np.outer(effect, x)) * (data.t.to_numpy() >= events.t.to_numpy()[:, None])
    residual = events.x - weight @ x / weight.sum(axis=1)
    assert_allclose([residual.sum(), residual @ events.t], 0, atol=1e-6)


def test_infinite_coefficient_is_named():
    data = pbc().assign(spared=lambda d: (d.status == 0) & (d.id % 9 == 0))
    with pytest.warns(bmi.ConvergenceWarning, match=r"of 'spared' for cause 1"):
        table = bmi.cox("Surv(time, status == 2) ~ age + spared", data).summary()
    rest = bmi.cox("Surv(time, status == 2) ~ age", data[~data.spared]).summary()
    assert_allclose(table.iloc[0][["coef", "se"]].tolist(), [rest.coef[0], rest.se[0]], rtol=1e-5)


def test_gaps_are_never_dropped_silently():
    with pytest.raises(bmi.BayesmiError, match=r"'chol' is missing in 134 rows.*missing='drop'"):
        bmi.cox("Surv(time, status) ~ chol", pbc())
    assert "134 incomplete rows dropped" in repr(fit("complete_cases"))


def test_covariate_absorbed_by_strata_is_refused():
    with pytest.raises(bmi.BayesmiError, match=r"'copy\[T.m\]' is constant.*within strata"):
        bmi.cox("Surv(time, status) ~ age + copy + strata(sex)", pbc().assign(copy=pbc().sex))


def test_selection_on_rotterdam_matches_keogh_and_morris():
    data = rotterdam()
    selection = bmi.select_tve("Surv(time, status) ~ " + " + ".join(data.columns[2:]), data)
    picked = selection.selected[["term", "form"]].to_numpy().tolist()
    assert picked == [["logpgr", "3 knots"], ["size1", "linear"], ["age", "4 knots"]]
    pd.testing.assert_frame_equal(bmi.cox(selection.formula, data).summary(), selection.summary())
    table_2b = {"age": -0.013, "size2": 0.151, "grade": 0.375, "enodes": -1.697}
    table_2b |= {"hormon": -0.413, "chemo": -0.447}
    terms = " + ".join([*table_2b, "tve(logpgr, knots=3)", "tve(size1, form='linear')"])
    coef = bmi.cox(f"Surv(time, status) ~ {terms}", data).summary().coef
    assert_allclose(coef[:6], list(table_2b.values()), atol=0.02)


def test_approximate_schoenfeld_test_equals_lifelines():
    data = pbc()[["time", "age", "albumin"]].assign(dead=pbc().status == 2)
    data["time"] += np.arange(len(data)) / 1000
    theirs = proportional_hazard_test(CoxPHFitter().fit(data, "time", "dead"), data, "log")
    result = bmi.cox("Surv(time, dead) ~ age + albumin", data)
    ours = result.ph_test(transform="log", approximate=True)
    assert_allclose(ours.statistic, theirs.test_statistic, rtol=1e-3)


def early_events(rng, n=3000):
    """Most events come very early, so a spline's first knots nearly coincide."""
    hazard = bmi.simulate.Hazard(bmi.simulate.Weibull(0.05, 0.15), {"x": 0.5})
    return bmi.simulate.event_times({"x": rng.normal(size=n)}, hazard, end=10, seed=rng)


def test_close_knots_are_not_taken_for_an_infinite_effect():
    result = bmi.cox("Surv(time, status) ~ tve(x)", early_events(np.random.default_rng(0)))
    curve = result.log_hazard_ratio("x", [0.01, 1, 5], level=0.999)
    assert ((curve["lower"] < 0.5) & (curve["upper"] > 0.5)).all()
    assert (curve["upper"] - curve["lower"]).max() < 2


def test_a_time_varying_effect_with_no_late_events_is_infinite():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": rng.uniform(0, 10, 400), "x": np.arange(400) % 2})
    data["status"] = ((data["x"] == 0) | (data["time"] < 3)).astype(int)
    with pytest.warns(bmi.ConvergenceWarning, match="runs to infinity"):
        bmi.cox("Surv(time, status) ~ tve(x)", data)
