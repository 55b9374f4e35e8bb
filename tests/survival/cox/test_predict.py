import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import bayesmi as bmi
from tests.datasets import mgus2
from tests.reference import R
from tests.reference.cases import fit, implied_se

NEW = pd.DataFrame({"age": [60, 80], "sex": ["F", "M"]})
MONTHS = [12, 60, 240]
REQUESTS = {
    "heavy_ties": (NEW, MONTHS),
    "breslow": (NEW, MONTHS),
    "strata": (
        pd.DataFrame({"age": [50, 60], "bili": [1, 3], "sex": ["f", "m"], "thick": False}),
        [1000, 2000, 3000],
    ),
    "counting": (
        pd.DataFrame({"age": [0, -5], "surgery": [0, 1], "transplant": [0, 1]}),
        [10, 100, 500],
    ),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_survival_equals_survfit(name):
    result = fit(name)
    table = result.survival(*REQUESTS[name])
    assert list(table) == ["row", "time", "estimate", "lower", "upper"]
    assert_allclose(table.estimate, R["survfit"][name]["estimate"], rtol=1e-6)
    assert_allclose(implied_se(table, True), R["survfit"][name]["se"], rtol=1e-6)
    incidence = result.cumulative_incidence(*REQUESTS[name])
    assert_allclose(incidence[["estimate", "upper"]], 1 - table[["estimate", "lower"]], rtol=1e-9)


def test_survival_under_a_stepped_effect_equals_survfit():
    # Along a covariate path R's SE is another estimator, so ours is checked numerically below.
    table = fit("tt_steps").survival(NEW[1:], MONTHS)
    assert_allclose(table.estimate, R["survfit"]["tt_steps"]["estimate"], rtol=1e-6)


def test_incidence_equals_multistate_survfit_and_sums_to_one():
    result = bmi.cox("Surv(etime, event) ~ age + sex", mgus2(), ties="breslow")
    survival = result.survival(NEW, MONTHS).estimate.to_numpy().reshape(2, 1, 3)
    incidence = result.cumulative_incidence(NEW, MONTHS).estimate.to_numpy().reshape(2, 2, 3)
    states = np.concatenate([survival, incidence], axis=1)
    assert_allclose(states.transpose(2, 0, 1), R["multistate"], rtol=1e-6)
    assert_allclose(states.sum(axis=1), 1, rtol=1e-12)


def test_incidence_se_equals_a_numerical_delta_method():
    data = mgus2()[:200].assign(age=lambda d: d.age - 70)
    result = bmi.cox("Surv(etime, event) ~ tve(age, form='linear')", data, ties="breslow")
    grid = np.unique(data.etime[(data.event > 0) & (data.etime <= 60)])
    at_risk = data.etime.to_numpy() >= grid[:, None]
    counts = np.array([[sum((data.etime == t) & (data.event == k)) for t in grid] for k in (1, 2)])

    def incidence(theta):
        effects = theta[:4].reshape(2, 2) @ [np.ones(len(grid)), grid]
        total = (np.exp(effects[..., None] * data.age.to_numpy()) * at_risk).sum(axis=-1)
        jumps = theta[4:].reshape(2, -1) * np.exp(5 * effects) / total
        state, generator = np.array([1.0, 0, 0]), np.zeros((3, 3))
        for jump in jumps.T:
            generator[0] = [-jump.sum(), *jump]
            state = state @ expm(generator)
        return state[1:]

    theta = np.r_[result.summary().coef, counts.ravel()]
    root = block_diag(np.linalg.cholesky(result.covariance), np.diag(counts.ravel() ** 0.5))
    moves = 1e-4 * root.T[root.any(axis=0)]
    slopes = np.array([incidence(theta + move) - incidence(theta - move) for move in moves]) / 2e-4
    found = result.cumulative_incidence({"age": 5}, 60)
    assert_allclose(found.estimate, incidence(theta), rtol=1e-8)
    assert_allclose(implied_se(found, False), np.sqrt((slopes**2).sum(axis=0)), rtol=1e-6)


def test_edges_of_follow_up():
    with pytest.warns(bmi.ExtrapolationWarning, match="ends at 424"):
        table = fit("heavy_ties").survival(NEW[:1], [500, 0, 424])
    limits = table[["estimate", "lower", "upper"]].to_numpy()
    assert np.isnan(limits[0]).all()
    assert (limits[1] == 1).all()
    assert 0 < limits[2, 1] < limits[2, 0] < limits[2, 2] < 1


@pytest.mark.parametrize(
    ("new", "times", "message"),
    [
        (NEW.assign(sex="X"), 1, "level of 'sex' 'X'"),
        (NEW[["age"]], 1, "column 'sex'"),
        (NEW.assign(age=np.nan), 1, "gaps in 'age'"),
        (NEW, [-1], "times"),
    ],
)
def test_bad_requests(new, times, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        fit("heavy_ties").survival(new, times)


def test_standardising_over_identical_rows_gives_that_rows_curve():
    result = bmi.cox("Surv(etime, event) ~ tve(sex, knots=3)", mgus2())
    standardised = result.standardised_incidence("sex", MONTHS)
    each = result.cumulative_incidence(NEW, MONTHS)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(standardised[columns], each[columns], rtol=1e-9)


@pytest.mark.long
def test_standardised_difference_has_the_spread_of_repeated_samples():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(300):
        z, x = rng.normal(size=300), rng.integers(2, size=300)
        time = rng.exponential(np.exp(-0.7 * x - z))
        data = pd.DataFrame({"t": np.minimum(time, 2), "d": time < 2, "x": x, "z": z})
        result = bmi.cox("Surv(t, d) ~ x + z", data)
        found.append(result.standardised_survival("x", 1, difference=True).iloc[0, 2:])
    estimate, lower, upper = np.array(found, float).T
    z, weight = np.polynomial.hermite_e.hermegauss(40)
    truth = weight @ (np.exp(-np.exp(0.7 + z)) - np.exp(-np.exp(z))) / weight.sum()
    assert abs(estimate.mean() - truth) < 3 * estimate.std() / 300**0.5
    assert np.mean(upper - lower) / 3.92 == pytest.approx(estimate.std(), rel=3 / 600**0.5)
