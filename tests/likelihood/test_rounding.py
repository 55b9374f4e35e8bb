"""Results that rounding error must not change: polynomials in a year, and times that nearly tie."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests.cohorts import FORMULA, cohort

CUBIC = "Surv(time, status) ~ x + {0} + I({1}**2) + I({1}**3)"


def with_years():
    data = cohort(gaps=False)
    year = np.random.default_rng(1).integers(1990, 2021, len(data))
    return data.assign(year=year, centred=year - 2005)


@pytest.mark.parametrize("linear", ["{}", "tve({}, form='linear')"])
@pytest.mark.parametrize("robust", [False, True])
def test_a_cubic_in_the_year_equals_the_centred_one(linear, robust):
    raw, centred = (
        bmi.cox(CUBIC.format(linear.format(name), name), with_years(), robust=robust)
        for name in ("year", "centred")
    )
    ours, theirs = (fit.summary().iloc[[0, -1]] for fit in (raw, centred))
    assert_allclose(ours[["coef", "se"]], theirs[["coef", "se"]], rtol=1e-6)
    new = with_years()[:3]
    assert_allclose(raw.survival(new, 3).estimate, centred.survival(new, 3).estimate, rtol=1e-6)


def test_separation_beside_a_cubic_is_named_alone():
    data = with_years().assign(spared=lambda d: 1 * ((d.status == 0) & (d.index % 5 == 0)))
    with pytest.warns(bmi.ConvergenceWarning, match="of 'spared' for cause 1 .* use JointModel"):
        bmi.cox(CUBIC.format("year", "year") + " + spared", data)


def test_separation_by_the_year_itself_still_warns():
    data = with_years().assign(time=lambda d: 2021 - d.year, status=1)
    with pytest.warns(bmi.ConvergenceWarning, match="year.* runs to infinity"):
        bmi.cox(CUBIC.format("year", "year"), data)


@pytest.mark.parametrize("noise", [1e-12, -1e-12])
def test_requested_times_tie_with_those_of_the_data(noise):
    exact = cohort().assign(time=lambda d: np.ceil(d.time))
    new, times = cohort(gaps=False)[:2], [3, 8]

    def curves(data):
        imputations = bmi.impute(FORMULA, data, method="fcs", m=2, seed=1)
        fit = imputations.cox()
        return [
            imputations.kaplan_meier(times, by="b"),
            imputations.aalen_johansen(times),
            fit.survival(new, times),
            fit.cumulative_incidence(new, times),
            fit.standardised_survival("b", times),
            fit.log_hazard_ratio("x", times),
        ]

    noisy = exact.assign(time=exact.time + noise)
    for found, expected in zip(curves(noisy), curves(exact), strict=True):
        pd.testing.assert_frame_equal(found, expected)
        assert set(found.time) == {3, 8}


def test_kaplan_meier_by_hand_at_three_tenths():
    data = pd.DataFrame({"t": np.array([1, 3, 3, 5]) * 0.1, "d": 1, "x": [0, 1, 0, 1]})
    curve = bmi.impute("Surv(t, d) ~ x", data, method="fcs", m=2).kaplan_meier([0.2999, 0.3])
    assert_allclose(curve.estimate, [0.75, 0.25])


def test_the_posterior_reaches_a_last_time_that_is_short_by_noise(imputations):
    new = cohort(gaps=False)[:2]
    found, expected = (imputations.fit.survival(new, t).estimate for t in (8 + 1e-12, 8))
    assert_allclose(found, expected, equal_nan=False)
