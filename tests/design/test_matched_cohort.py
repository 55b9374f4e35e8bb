import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from bayesmi.imputation.imputations import data_sets
from tests.cohorts import assert_within
from tests.report.reports import Page

FORMULA = "Surv(time, status) ~ x + w + strata(set)"
QUIET = {"seed": 1, "progress": False}


def matched_cohort(sets, comparators):
    rng, own = np.random.default_rng(1), np.repeat(np.arange(sets), comparators + 1)
    w = np.tile([1.0] + [0.0] * comparators, sets)
    x = 0.5 * w + rng.normal(size=len(own))
    event = rng.exponential(12 / np.exp(rng.normal(size=sets)[own] + 0.7 * x + 0.4 * w))
    end = rng.uniform(5, 12, sets)[own]
    outcome = {"time": np.minimum(event, end), "status": 1 * (event < end)}
    full = pd.DataFrame({**outcome, "x": x, "w": w, "set": own})
    return full, full.assign(x=full.x.mask(rng.random(len(own)) < 0.4))


@pytest.mark.parametrize(("method", "comparators"), [("bayes", 1), ("smc", 1), ("smc", 3)])
@pytest.mark.long
def test_many_sets_give_the_full_datas_effects(method, comparators):
    full, data = matched_cohort(1500, comparators)
    found = bmi.impute(FORMULA, data, method=method, m=10, seed=1, progress=False).cox().summary()
    expected = bmi.cox(FORMULA, full).summary()
    assert_within(found.coef, expected.coef, found.se * np.sqrt(found.fmi))


def test_chained_equations_do_not_lose_the_effect_in_pairs():
    """They are only an approximation. With a dummy for each set, they lost nearly half of it."""
    full, data = matched_cohort(3000, 1)
    found = bmi.impute(FORMULA, data, method="fcs", m=10, seed=1, progress=False).cox().summary()
    assert found.coef[0] == pytest.approx(bmi.cox(FORMULA, full).summary().coef[0], rel=0.2)


def test_the_design_is_saved_and_reported(tmp_path):
    imputations = bmi.impute(FORMULA, matched_cohort(150, 3)[1], m=5, seed=1, progress=False)
    imputations.fit.save(tmp_path / "fit.nc")
    assert_frame_equal(
        bmi.load(tmp_path / "fit.nc").impute(5).cox().summary(), imputations.cox().summary()
    )
    assert "frailty" in repr(imputations.fit.model)
    bmi.write_report(imputations, tmp_path / "a.html")
    assert "one baseline hazard, and each a frailty" in Page(tmp_path / "a.html").text


def test_analyses_without_strata_take_the_sets_as_clusters():
    matched = bmi.impute(FORMULA, matched_cohort(150, 1)[1], method="smc", m=3, **QUIET)
    formula = FORMULA.replace("strata", "cluster")
    clustered = bmi.Imputations.from_long(formula, matched.to_long(original=True))
    for analyse in (
        lambda own: own.risk_difference(4, by="w"),
        lambda own: own.log_rank("w"),
        lambda own: own.propensity("w ~ x").cox().summary(),
    ):
        assert_frame_equal(analyse(matched), analyse(clustered))
    assert "set" not in matched.table_one("w").Variable.tolist()


def test_censoring_is_modelled_unless_a_set_leaves_together():
    data = matched_cohort(150, 3)[1]
    assert "taken as independent" in repr(bmi.JointModel(FORMULA, data))
    apart = data.assign(time=data.time * np.random.default_rng(1).uniform(0.9, 1, len(data)))
    assert "taken as independent" not in repr(bmi.JointModel(FORMULA, apart))


def test_sets_are_clusters_in_imputations_that_were_made_elsewhere():
    matched = bmi.impute(FORMULA, matched_cohort(150, 1)[1], method="smc", m=3, **QUIET)
    back = bmi.Imputations.from_long(FORMULA, matched.to_long(original=True))
    for analyse in (
        lambda own: own.restricted_mean(4, by="w", difference=True),
        lambda own: own.gray_test("w"),
        lambda own: own.table_one("w"),
        lambda own: own.propensity("w ~ x").cox().summary(),
    ):
        assert_frame_equal(analyse(back), analyse(matched))


def test_strata_that_a_patient_passes_through_are_not_matched_sets():
    rng, own = np.random.default_rng(1), np.repeat(np.arange(60), 12)
    columns = {"time": rng.exponential(size=720), "status": 1, "x": rng.normal(size=60)[own]}
    data = pd.DataFrame({**columns, "id": own, "episode": np.tile(np.arange(12), 60)})
    formula = "Surv(time, status, id=id) ~ x + strata(episode)"
    data["x"] = data.x.mask(own % 4 == 0)
    study = data_sets(bmi.impute(formula, data, method="smc", m=2, **QUIET)).study
    assert (study.matched_cohort, study.shared_rows) == (False, True)
