"""What a joint fit says of a recast cohort is in the user's own times, risks and rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from tests.cohorts import assert_within

FORMULA = "Surv(time, status) ~ x + z"
SHORT = {"chains": 1, "draws": 150, "seed": 1, "progress": False}

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmi.ConvergenceWarning",
    "ignore:This posterior counts stand-ins",
    "ignore:m = .* effective draws",
)


def covariates(rng, n):
    z = rng.normal(size=n)
    return pd.DataFrame({"x": 0.5 * z + 0.87 * rng.normal(size=n), "z": z})


def hidden(data, share, rng):
    return data.assign(x=data.x.mask(rng.random(len(data)) < share))


def case_cohort(n, mean_time, size):
    rng = np.random.default_rng(1)
    full = covariates(rng, n)
    event, end = rng.exponential(mean_time / np.exp(0.7 * full.x)), rng.uniform(6, 10, n)
    full = full.assign(time=np.minimum(event, end), status=1 * (event < end))
    full["sub"] = rng.permutation(n) < size
    return full, hidden(full[full["sub"] | (full.status == 1)], 0.2, rng)


def matched_sets():
    rng = np.random.default_rng(1)
    status, own = np.tile([1, 0], 150), np.repeat(np.arange(150), 2)
    data = covariates(rng, 300).assign(time=rng.uniform(1, 3000, 150)[own], status=status, set=own)
    return hidden(data.assign(x=data.x + 0.8 * status), 0.4, rng)


def observed_and_band(ax):
    """At the last time: the observed curve, and the limits of the replicates."""
    band = ax.collections[0].get_paths()[0].vertices
    last = band[band[:, 0] == band[:, 0].max(), 1]
    return ax.lines[1].get_ydata()[-1], last.min(), last.max()


def test_a_rare_events_risk_is_the_whole_cohorts():
    full, sample = case_cohort(20_000, 2500, 300)
    fit = bmi.JointModel(FORMULA, sample, subcohort="sub", cohort_size=len(full)).fit(**SHORT)
    whole, new = bmi.cox(FORMULA, full), pd.DataFrame({"x": [0.0], "z": [0.0]})
    for table in (
        lambda result: result.cumulative_incidence(new, 5),
        lambda result: result.standardised_incidence("x", 5, values=[1.0]),
    ):
        found, expected = table(fit), table(whole)
        assert expected.lower[0] < found.estimate[0] < expected.upper[0]
    observed, lower, upper = observed_and_band(bmi.plot.predictive(fit))
    assert lower < observed < upper
    assert 1 - observed == pytest.approx(full.status.mean(), rel=0.5)


@pytest.fixture(scope="module")
def matched():
    return bmi.JointModel(f"{FORMULA} + strata(set)", matched_sets()).fit(**SHORT)


def test_matched_sets_keep_their_own_times(matched):
    assert_allclose(matched.log_hazard_ratio("x", [10, 2500]).estimate, matched.summary().coef[0])
    with pytest.warns(bmi.DataWarning, match="matched sets"):
        times = bmi.plot.predictive(matched).lines[1].get_xdata()
    assert times.max() == matched.model.data.time.max()


def test_a_delta_keeps_the_matching(matched):
    formula, data = matched.model.formula, matched.model.data
    zero, small = bmi.sensitivity(formula, data, {"x": [0, 1e-6]}, m=20, **SHORT).results
    main = matched.impute(20).cox().summary()
    assert_frame_equal(zero.summary(), main)
    error = main.se * np.sqrt(2 * main.fmi / 20)
    assert_within(small.summary().coef, main.coef, error)


def test_a_delta_shifts_the_stand_ins_of_those_who_lack_a_value_and_no_others():
    _, sample = case_cohort(1500, 80, 200)
    design = {"subcohort": "sub", "cohort_size": 1500, "m": 20, "flexible": False, **SHORT}

    def mean_fill(delta):
        fills = bmi.impute(FORMULA, sample, delta={"x": delta}, **design).to_long().x
        return fills[np.tile(sample.x.isna(), 20)].mean()

    # The outcome takes a little of the shift back, and 20 sets of 60 gaps have an SE of about 0.05.
    assert mean_fill(1.0) - mean_fill(1e-6) == pytest.approx(1.0, abs=0.25)


@pytest.fixture(scope="module")
def fine_gray():
    data = bmi.simulate.scenario("fine-gray/p0.65").generate(seed=1, n=500).data
    formulas = [FORMULA, "Surv(time, status) ~ x + w"]
    return bmi.JointModel(formulas, data, subdistribution=1).fit(**SHORT)


def test_a_fine_gray_fit_is_checked_against_the_recorded_outcome(fine_gray):
    data, idata = fine_gray.model.data, fine_gray.to_idata(posterior_predictive=True)
    assert_array_equal(idata.observed_data["time"], data.time)
    assert_array_equal(idata.observed_data["status"], data.status)
    for cause in (1, 2):
        shares = (idata.posterior_predictive["status"] == cause).mean("patient").to_numpy()
        assert_within(shares.mean(), (data.status == cause).mean(), shares.std())

    plain = bmi.impute("Surv(time, status) ~ z", data)
    ax = bmi.plot.predictive(fine_gray)
    observed, lower, upper = observed_and_band(ax)
    end = ax.lines[1].get_xdata()[-1]
    assert observed == pytest.approx(plain.kaplan_meier([end]).estimate[0])
    assert lower <= observed <= upper


def test_a_gap_is_filled_from_another_causes_covariate(fine_gray):
    new = pd.DataFrame({"x": [np.nan, 0.0, 1.0], "z": 0.0, "w": 1.0})
    for rows in (new, new.drop(columns="w")):
        gap, low, high = fine_gray.cumulative_incidence(rows, 1).estimate
        assert low < gap < high
