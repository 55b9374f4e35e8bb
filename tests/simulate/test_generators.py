import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import bayesmi as bmi
from bayesmi.simulate import (
    Hazard,
    Piecewise,
    Weibull,
    event_times,
    hendry,
    make_missing,
    scenario,
    scenario_names,
    true_incidence,
)
from tests.cohorts import assert_within, cohort

ONES = {"x": np.ones(5000)}
ROWS = "Surv(start, stop, status, id=id) ~ "


@pytest.mark.parametrize(
    ("hazard", "cumulative"),
    [
        (Hazard(Weibull(0.2, 1.5), {"x": np.log(2)}), lambda t: 0.4 * t**1.5),
        (
            Hazard(Piecewise([1, 0, 3], [1, 2])),
            lambda t: np.minimum(t, 1) + 3 * np.maximum(t - 2, 0),
        ),
        (Hazard(Weibull(0.1), {"x": lambda t: 0.5 * t}), lambda t: 0.2 * np.expm1(0.5 * t)),
    ],
)
@pytest.mark.parametrize("entry", [0, 0.5])
def test_times_follow_their_cumulative_hazard(hazard, cumulative, entry):
    data = event_times(pd.DataFrame(ONES).assign(e=entry), hazard, end=12, entry="e", seed=1)
    assert stats.kstest(cumulative(data.time) - cumulative(entry), "expon").pvalue > 0.001


def test_causes_and_censoring_share_the_exits_by_their_rates():
    causes = [Hazard(Weibull(1)), Hazard(Weibull(3))]
    data = event_times(ONES, causes, censoring=Hazard(Weibull(1), {"x": np.log(2)}), seed=1)
    assert stats.chisquare(np.bincount(data.status), np.array([2, 1, 3]) * 5000 / 6).pvalue > 0.001
    np.testing.assert_allclose(
        true_incidence({"x": 1}, causes, 0.2), [np.array([0.25, 0.75]) * -np.expm1(-0.8)]
    )


def test_missingness_has_its_share_and_its_coefficients():
    full = cohort(20_000, gaps=False)
    gaps = make_missing(full, "x", 0.3, on={"x": 1.0, "log(time)": -0.5}, seed=1).x.isna()
    assert_within(gaps.mean(), 0.3, (0.21 / 20_000) ** 0.5)
    found = sm.Logit(gaps, sm.add_constant(np.column_stack([full.x, np.log(full.time)]))).fit(
        disp=False
    )
    assert_within(found.params[1:], [1, -0.5], found.bse[1:])


def test_hendry_times_are_a_truncated_exponential_through_g():
    rows = hendry(3000, {"z": 0.0}, g=lambda x: 5 * x**3, bounds=(2, 30), corrected=False, seed=1)
    x, (low, high) = np.cbrt(rows.groupby("id").stop.max() / 5), np.cbrt([2 / 5, 6])
    assert stats.kstest(x - low, stats.truncexpon(high - low).cdf).pvalue > 0.001


@pytest.mark.parametrize("censoring", ["indicator", "time"])
def test_hendry_rows_recover_a_stepped_coefficient(censoring):
    effects = {"z": lambda t: np.where(t <= 15, 1.0, 2.0), "w": -1.0}
    rows = hendry(3000, effects, censored=0.3, censoring=censoring, corrected=False, seed=1)
    assert_within(1 - rows.status.sum() / 3000, 0.3, (0.21 / 3000) ** 0.5)
    table = bmi.cox(ROWS + "tve(z, steps=[15]) + w", rows).summary()
    assert_within(table.coef, [1, 1, -1], table.se)
    assert "3000 patients" in str(bmi.JointModel(ROWS + "z + w", rows))


def test_hendry_repeated_events():
    def gaps(**options):
        rows = hendry(1000, {"z": 1.0}, episodes=2, seed=1, **options)
        return rows, rows.groupby(["id", "episode"]).size().unstack()

    rows, plain = gaps()
    table = bmi.cox(ROWS + "z + strata(episode)", rows).summary()
    assert_within(table.coef, 1, table.se)
    assert abs(plain[1].corr(plain[2])) < 3 / 1000**0.5 < gaps(frailty=1.0)[1].corr().iloc[0, 1]
    rows, faster = gaps(dependence=lambda k: 3.0 ** (k - 1), clock="calendar")
    assert faster[2].mean() < faster[1].mean() - 3 * faster[1].std() / 1000**0.5
    assert (rows.groupby("id").stop.max() == faster.sum(axis=1)).all()


@pytest.mark.long
def test_every_scenario_generates():
    names = scenario_names()
    assert {name.split("/")[0] for name in names} == {
        *("demo", "white-royston", "keogh-morris", "bonneville", "hsu-yu", "hendry"),
        *("fine-gray", "borgan", "centres", "bartlett-keogh", "visits"),
        *("shapes", "bent", "as-recorded", "real-covariates", "matched", "treatment", "prognosis"),
    }
    for name in names:
        data, full = scenario(name).generate(seed=0, n=400 if name.startswith("borgan") else 40)
        assert full.notna().all().all()
        assert data.isna().any().any() != name.startswith("hendry") or name.endswith("-10")


@pytest.mark.parametrize(
    ("name", "events", "missing"),
    [
        ("hsu-yu/table4-n400", 0.65, 0.63),
        ("hsu-yu/table6-n400", 0.63, 0.44),
        ("hsu-yu/table7-n400", 0.65, 0.60),
        ("keogh-morris/2-continuous", 0.10, 0.30),
        ("keogh-morris/4-binary-many-events", 0.50, 0.33),
    ],
)
def test_scenarios_have_the_papers_rates(name, events, missing):
    data = scenario(name).generate(seed=1, n=20_000).data
    # The papers round to whole percents, and give Keogh and Morris's 30% as approximate.
    assert [data.status.mean(), data.iloc[:, 2].isna().mean()] == pytest.approx(
        [events, missing], abs=0.016
    )
