"""A fit with added terms: its imputations, and what it says of the formula's own model."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.joint.posterior.formula_fit import PRECISION
from tests.cohorts import assert_within
from tests.joint.bent_cohorts import FORMULA, bent
from tests.report.reports import Page

FULL, DATA = bent("u-shaped", 2000)
M = 60


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(
        bmi.ModelWarning, match=r"a curve in x\. Try .* ~ rcs\(log\(x\)\) \+ z \+ w\."
    ):
        return bmi.JointModel(FORMULA, DATA).fit(seed=1, progress=False)


@pytest.fixture(scope="module")
def imputations(fit):
    return fit.impute(M)


def test_the_imputations_keep_a_curve_that_the_formula_lacks(imputations):
    curved = "Surv(time, status) ~ log(x) + I(log(x)**2) + z + w"
    pooled = imputations.cox(curved).summary()
    assert_within(pooled.coef, [0, 0.7, 0.5, -0.4], pooled.se)


def test_the_summary_is_the_formulas_with_a_sandwich_variance(fit, imputations):
    table, pooled = fit.summary(), imputations.cox(robust=True).summary()
    assert table.term.tolist() == ["x", "z", "w"]
    # Their Monte Carlo errors, and a twentieth of an SE for the baseline's 20 steps.
    error = pooled.se * np.sqrt(pooled.fmi / M + 1 / 200 + 0.05**2)
    assert_within(table.coef, pooled.coef, error)
    assert_within(table.sd / pooled.se, 1, np.sqrt(pooled.fmi**2 / (2 * M) + 1 / 400))
    assert_allclose(fit.idata.posterior["beta"].mean(["chain", "draw"])[0], table.coef)


def test_predictions_are_the_formulas(fit, imputations):
    new = pd.DataFrame({"x": [0.2, 1, 3], "z": 0, "w": 1})
    found, pooled = (own.survival(new, [1, 4]) for own in (fit, imputations.cox()))
    assert_within(found.estimate, pooled.estimate, (pooled.upper - pooled.lower) / 4, limit=1)
    # The true hazard falls from x = 0.2 to 1, and the formula's cannot.
    ratio = fit.contrast({"x": 1}, {"x": 0.2})
    assert ratio.coef[0] == pytest.approx(0.8 * fit.summary().coef[0])
    assert ratio.coef[0] > 0


def test_the_misfit_is_shown_with_the_fit_and_in_the_report(fit, imputations, tmp_path):
    assert "~ rcs(log(x)) + z + w" in repr(fit)
    bmi.write_report(imputations, tmp_path / "report.html", labels={"x": "Ferritin"})
    text = Page(tmp_path / "report.html").text
    assert "~ rcs(log(x)) + z + w" in text
    assert "chosen from the data: for the event, a curve in Ferritin" in text


def test_later_analyses_may_have_the_added_terms_and_no_others(imputations, tmp_path):
    imputations.save(tmp_path / "imputations.nc")
    for own in (imputations[:5], bmi.load(tmp_path / "imputations.nc")[:5]):
        with warnings.catch_warnings(action="error"):
            own.cox("Surv(time, status) ~ rcs(log(x)) + z + w")
        with pytest.warns(bmi.ImputationWarning, match="did not include 'x:w', which"):
            own.cox("Surv(time, status) ~ rcs(x) + x:w + z + w")
        with pytest.warns(bmi.ImputationWarning, match="assumed proportional hazards for 'x'"):
            own.cox().ph_test()


def test_a_saved_fit_keeps_the_formulas_draws(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr("bayesmi.joint.posterior.results.refit_formula")
    pd.testing.assert_frame_equal(bmi.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_an_added_change_over_time_may_be_tested_later():
    full, data = bent("fading")
    with pytest.warns(bmi.ModelWarning, match="an effect of x that changes with time"):
        imputations = bmi.impute(FORMULA, data, seed=1, progress=False)
    with pytest.warns(bmi.ImputationWarning, match="proportional hazards for 'z', 'w', so"):
        assert imputations.cox("Surv(time, status) ~ log(x) + z + w").ph_test().p[0] < 0.001
    formula = "Surv(time, status) ~ tve(log(x), steps=1) + z + w"
    varying, target = imputations.cox(formula).summary(), bmi.cox(formula, full).summary()
    assert varying.coef[1] < -3 * varying.se[1]
    assert_within(varying.coef, target.coef, np.sqrt(varying.se**2 - target.se**2), limit=3)
    with pytest.warns(bmi.ImputationWarning, match=r"did not include .*'I\(log"):
        imputations.cox("Surv(time, status) ~ tve(I(log(x)**2), steps=1) + z + w")


@pytest.mark.filterwarnings("ignore::bayesmi.ConvergenceWarning")
def test_a_worker_that_cannot_run_jax_gets_the_same_summary(monkeypatch):
    fit = bmi.JointModel(FORMULA, DATA).fit(seed=1, chains=1, draws=8, progress=False)
    twin, expected = dataclasses.replace(fit), fit.summary()
    monkeypatch.setattr("bayesmi.joint.posterior.formula_fit.jax_would_hang", lambda: True)
    monkeypatch.delattr("bayesmi.joint.posterior.formula_fit._compiled")
    assert_within(twin.summary().coef, expected.coef, expected.sd, limit=PRECISION)
