import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmi as bmi
from tests.datasets import cgd, heart, mgus2, pbc
from tests.reference import ESTIMATES
from tests.reference.cases import DEATH
from tests.reference.mice_draws import POOLED, assert_as_r, from_mice

LIMITS = ["estimate", "lower", "upper"]
CASES = {
    "all": (DEATH + "age", pbc, None, 3650),
    "edema": (DEATH + "age", pbc, "edema", 3000),
    "causes": ("Surv(etime, event) ~ sex", mgus2, "sex", 120),
    "entry": ("Surv(age, age + futime / 12, death) ~ sex", mgus2, "sex", 90),
    "counting": ("Surv(start, stop, event, id=id) ~ surgery", heart, "surgery", 1000),
}


def complete(formula, data):
    return bmi.impute(formula, data, method="fcs", m=2, seed=1)


def case(name):
    formula, data, by, tau = CASES[name]
    return complete(formula, data()), by, tau


def tiny(time, status, g, entry=None):
    data = pd.DataFrame({"entry": entry, "time": time, "status": status, "g": list(g)})
    return complete(f"Surv({'entry, ' if entry else ''}time, status) ~ g", data)


@pytest.mark.parametrize("name", CASES)
def test_means_and_medians_equal_survfit(name):
    imputations, by, tau = case(name)
    expected = ESTIMATES["summaries"][name]
    assert_as_r(imputations.restricted_mean(tau, by=by)[["estimate", "se"]], expected["mean"])
    assert_as_r(imputations.median_survival(by=by)[LIMITS], expected["median"])


@pytest.mark.parametrize(("name", "df"), [("edema", 2), ("causes", 1), ("counting", 1)])
def test_log_rank_equals_survdiff(name, df):
    imputations, by, _ = case(name)
    found, expected = imputations.log_rank(by), np.atleast_1d(ESTIMATES["log_rank"][name])
    assert list(found) == ["cause", "statistic", "df", "p"]
    assert_as_r(found["statistic"], expected)
    assert_as_r(found["p"], stats.chi2.sf(expected, df))


@pytest.mark.parametrize("name", ESTIMATES["follow_up"])
def test_follow_up_equals_the_reverse_survfit(name):
    assert_as_r(case(name)[0].median_follow_up(), ESTIMATES["follow_up"][name])


def test_numbers_at_risk():
    found = case("causes")[0].at_risk([0, 12, 60.5, 240], by="sex")
    assert found["at_risk"].tolist() == ESTIMATES["at_risk"]
    assert found["group"].tolist() == list("FFFFMMMM")
    late = tiny([2, 3, 4, 5], [1, 0, 1, 1], "abab", entry=[0, 0, 2, 3])
    assert late.at_risk([0, 2, 2.5, 3, 5, 6])["at_risk"].tolist() == [2, 2, 2, 2, 1, 0]


def test_pooled_summaries_equal_a_pooling_by_hand():
    imputations = from_mice()
    means = imputations.restricted_mean(3000, by="stage")
    assert_as_r(means[[*LIMITS, "se"]], np.minimum(POOLED["mean"], 3000))  # No mean passes tau.
    assert_as_r(imputations.median_survival(by="stage")[LIMITS], POOLED["median"])
    assert_as_r(imputations.log_rank("stage").iloc[0, 1:], POOLED["log_rank"])
    assert_as_r(imputations.at_risk([0, 2000], by="stage")["at_risk"], POOLED["at_risk"])


def test_groups_that_were_not_imputed_give_the_complete_answer():
    assert_as_r(from_mice().log_rank("edema")["statistic"], [ESTIMATES["log_rank"]["edema"]])


def test_without_censoring_they_are_the_sample_mean_and_median():
    time = np.array([0, 1, 4, 9, 2, 3, 3, 10])
    imputations = tiny(time, 1, "aaaabbbb")
    mean = imputations.restricted_mean(50, by="g")
    assert mean["estimate"].tolist() == pytest.approx([3.5, 4.5])
    assert mean["se"].tolist() == pytest.approx(time.reshape(2, 4).std(axis=1) / 2)
    assert imputations.median_survival(by="g")["estimate"].tolist() == [2.5, 3]
    assert np.isnan(imputations.median_follow_up())


def test_a_mean_past_follow_up_is_not_estimated():
    imputations = tiny([1, 2, 1, 5], [1, 0, 1, 0], "aabb")
    with pytest.warns(bmi.ExtrapolationWarning, match="ends at 2"):
        found = imputations.restricted_mean(4, by="g").set_index("group")
    assert found.loc["a"].isna().all()
    assert found.loc["b", "estimate"] == pytest.approx(2.5)


def test_a_group_that_is_never_at_risk_adds_no_degree_of_freedom():
    time, status = [2, 4, 6, 3, 5, 7], [1, 1, 0, 1, 1, 1]
    two = tiny(time, status, "aaabbb").log_rank("g")
    three = tiny([*time, 1, 1], [*status, 0, 0], "aaabbbcc").log_rank("g")
    pd.testing.assert_frame_equal(two, three)
    with pytest.raises(bmi.BayesmiError, match="at risk together"):
        tiny([1, 1, 3, 4], [0, 0, 1, 1], "aabb").log_rank("g")


ROUTES = {
    "median": lambda imputations, by: imputations.median_survival(by=by),
    "mean": lambda imputations, by: imputations.restricted_mean(100, by=by),
    "log_rank": lambda imputations, by: imputations.log_rank(by),
    "at_risk": lambda imputations, by: imputations.at_risk(100, by=by),
}


@pytest.mark.parametrize("route", ROUTES)
def test_groups_are_checked(route):
    imputations = from_mice()
    for by, message in [("chol", "continuous"), ("stag", "stage"), (["sex"], "one column")]:
        with pytest.raises(bmi.BayesmiError, match=message):
            ROUTES[route](imputations, by)
    coarse = bmi.impute(DEATH + "I(stage >= 3)", pbc(), method="smc", m=2, seed=1, iterations=1)
    with pytest.warns(bmi.ImputationWarning, match="'stage'"):
        ROUTES[route](coarse, "stage")


def test_refusals():
    repeated = complete("Surv(tstart, tstop, status, id=id) ~ treat", cgd())
    for route in ("median", "mean", "log_rank"):
        with pytest.raises(bmi.BayesmiError, match="first event"):
            ROUTES[route](repeated, "treat")
    imputations = case("all")[0]
    for tau in (0, -1, np.nan, np.inf, "5", [1, 2]):
        with pytest.raises(bmi.BayesmiError, match="tau"):
            imputations.restricted_mean(tau)
    with pytest.raises(bmi.BayesmiError, match="compares groups"):
        imputations.log_rank(None)
    with pytest.raises(bmi.BayesmiError, match="level"):
        imputations.median_survival(level=95)
