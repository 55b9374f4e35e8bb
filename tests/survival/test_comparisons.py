import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests import datasets
from tests.reference import TREATMENT


def whole(formula, data):
    return bmi.Imputations.from_draws(formula, data, {})


@pytest.mark.parametrize("by", ["sex", "ages"])
def test_grays_test_equals_cmprsks(by):
    data = datasets.mgus2().assign(ages=lambda d: np.searchsorted([60, 75], d.age, "right"))
    if by == "ages":
        data["etime"] = np.ceil(data.etime / 12)
    found = whole("Surv(etime, event) ~ sex + C(ages)", data).gray_test(by)
    statistics, p = np.transpose(TREATMENT["gray"][by])
    assert_allclose(found.statistic, statistics, rtol=1e-6)
    assert_allclose(found.p, p, atol=1e-9)


def test_with_weights_it_is_the_robust_score_test_of_a_fine_gray_model():
    sets = whole("Surv(etime, event) ~ sex", datasets.mgus2().assign(w=2))
    found = sets.gray_test("sex", weights="w").statistic
    assert_allclose(found, TREATMENT["gray"]["robust"], rtol=1e-6)


def test_restricted_means_differ_as_rs_do():
    sets = whole("Surv(dtime, death) ~ size", datasets.raw("rotterdam"))
    means = dict(zip(["<=20", "20-50", ">50"], TREATMENT["means"], strict=True))
    every = sets.restricted_mean(1826, by="size", difference=True)
    assert len(every) == 3
    against = sets.restricted_mean(1826, by="size", reference=">50")
    assert list(against.group) == ["20-50 - >50", "<=20 - >50"]
    for row in [*every.itertuples(), *against.itertuples()]:
        (b, b_se), (a, a_se) = (means[name] for name in row.group.split(" - "))
        assert_allclose([row.estimate, row.se], [b - a, np.hypot(a_se, b_se)], rtol=1e-6)


def test_differences_within_clusters_allow_for_them():
    data = datasets.mgus2()[:200]
    twins = data.loc[data.index.repeat(2)].assign(arm=np.tile([0, 1], 200))
    sets = whole("Surv(etime, event) ~ arm + cluster(id)", twins)
    for found in (
        sets.risk_difference([24, 120], by="arm"),
        sets.restricted_mean(120, by="arm", difference=True),
    ):
        assert_allclose(found[["estimate", "se"]], 0, atol=1e-12)
    plain = whole("Surv(etime, event) ~ sex", data.assign(w=3))
    weighted, expected = (
        plain.risk_difference([24, 120], by="sex", weights=w) for w in ("w", None)
    )
    assert_allclose(weighted[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)
