"""The check of the covariate models, on data whose true model is known."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import bayesmi as bmi
from bayesmi.joint.posterior.residuals import Residuals, misfits, residuals
from bayesmi.joint.posterior.results import findings_of
from tests.cohorts import assert_within

FORMULA = "Surv(time, status) ~ x + z + w"
SHAPES = {
    "normal": lambda z, w, e: 0.5 * z + e,
    "mean": lambda z, w, e: 0.6 * (z**2 - 1) + 0.6 * e,
    "interaction": lambda z, w, e: 0.8 * z * (2 * w - 1) + 0.6 * e,
    "spread": lambda z, w, e: 0.8 * np.exp(0.45 * z) * e,
    "zeros": lambda z, w, e: np.maximum(0.5 * z + e, 0),
}


def fitted(shape, n=1000, **options):
    """x is mostly missing in those who fail early, so its observed values are too low."""
    rng = np.random.default_rng(0)
    z, w = rng.normal(size=n), 1.0 * (rng.random(n) < 0.5)
    x = SHAPES[shape](z, w, rng.normal(size=n))
    event = rng.exponential(5 / np.exp(x + 0.3 * z))
    time = np.minimum(event, rng.exponential(15, n).clip(max=6))
    x[rng.random(n) < np.where((event == time) & (time < 2), 0.85, 0.15)] = np.nan
    data = pd.DataFrame({"time": time, "status": 1 * (event == time), "x": x, "z": z, "w": w})
    return bmi.JointModel(FORMULA, data, **options).fit(seed=1, chains=2, progress=False)


def test_a_right_model_passes_though_its_observed_values_are_selected():
    fit = fitted("normal", flexible=False)
    seen = fit.model.data.dropna()
    assert stats.kstest(seen.x - 0.5 * seen.z, "norm").pvalue < 1e-4
    table = fit.check_covariates()
    assert table.check.tolist() == ["distribution", "mean", "interaction", "spread", "range"]
    assert not table.flagged.any()
    fit.impute(5)


@pytest.mark.parametrize(
    ("check", "term"), [("mean", "z"), ("interaction", "w[T.1.0]:z"), ("spread", "z")]
)
def test_a_wrong_model_is_named_with_its_fault(check, term):
    fit = fitted(check, flexible=False)
    row = fit.check_covariates().set_index("check").loc[check]
    assert row.flagged
    assert row.term == term
    message = f"'x' fits .* badly.*{re.escape(term)}.*flexible=False"
    with pytest.warns(bmi.ImputationWarning, match=message):
        fit.impute(5)
    ax = bmi.plot.covariate_check(fit, "x", check=check, ax=Figure().subplots())
    assert ax.get_title() == f"x, {check}: fits badly"
    x, height = ax.lines[0].get_data()
    assert np.corrcoef(x**2 if check == "mean" else x, height)[0, 1] > 0.7


def test_negative_fills_are_reported_with_their_share():
    fit = fitted("zeros", flexible=False)
    with pytest.warns(bmi.ImputationWarning, match="wrong shape.*'x' are negative") as caught:
        imputations = fit.impute(5)
    share = np.mean([(frame.x < 0).sum() for frame in imputations]) / fit.model.data.x.isna().sum()
    assert f"{100 * share:.3g}%" in str(caught[0].message)
    assert fit.check_covariates().set_index("check").flagged["range"]


def test_fills_far_beyond_the_range_are_reported():
    fit = fitted("normal", delta={"x": -15.0}, flexible=False)
    with pytest.warns(bmi.ImputationWarning, match="'x' are far outside .* units of its delta"):
        fit.impute(5)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("zeros", {}),
        ("normal", {"covariates": {"x": bmi.Covariate(family="normal", bounds=(-9, 9))}}),
    ],
)
def test_piles_and_bounds_leave_the_residuals_uniform(shape, options):
    fit = fitted(shape, **options)
    posterior = findings_of(fit).sampled
    (found,) = residuals(posterior, list(posterior.completed(1)))
    assert stats.kstest(found.uniform[0], "uniform").pvalue > 0.001
    fit.impute(5)


def test_discrete_covariates_are_checked(fit):
    table = fit.check_covariates()
    assert table.variable.unique().tolist() == ["x", "b"]
    assert not table.flagged.any()
    with pytest.raises(bmi.BayesmiError, match="incomplete covariate"):
        bmi.plot.covariate_check(fit, "z")


def by_hand(residual, z, observed):
    fitted = np.array([[np.ones(len(z))], [z]])
    found = Residuals(observed, special.ndtr(residual)[None], fitted, {"z": z[None]})
    return {misfit.check: misfit for misfit in misfits(found)}


def test_the_size_of_a_misfit_is_not_diluted_by_the_fills():
    rng, n = np.random.default_rng(1), 20_000
    z, observed = rng.uniform(-1, 1, n), rng.random(n) < 0.25
    curve = (z**2 - 1 / 3) / np.sqrt(4 / 45)
    found = by_hand(rng.normal(size=n) + 0.3 * curve * observed, z, observed)
    assert_within(found["mean"].size, 0.3, np.sqrt(n) / observed.sum())


def test_p_values_hold_their_level_with_a_skewed_predictor():
    rng, count = np.random.default_rng(2), 300
    runs = [
        by_hand(rng.normal(size=200), rng.lognormal(size=200), rng.random(200) < 0.6)
        for _ in range(count)
    ]
    for check in ("distribution", "mean", "spread"):
        share = np.mean([run[check].p < 0.05 for run in runs])
        assert share < 0.05 + 3 * np.sqrt(0.05 * 0.95 / count)


def test_too_few_values_or_draws_that_overflowed_give_no_check():
    z = np.linspace(-1, 1, 100)
    assert by_hand(z, z, np.arange(100) < 5) == {}
    assert by_hand(z * np.nan, z, np.ones(100, bool)) == {}
