"""Grouped times and delayed entry, against hand algebra and a binomial regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.joint.hazards.follow_up import Clock
from bayesmi.joint.posterior.draws import take
from bayesmi.joint.posterior.log_likelihood import pointwise_log_likelihood
from tests.cohorts import FORMULA, assert_within, cohort, mixed
from tests.joint import oracle
from tests.joint.points import log_prior, parts, random_point, sampler_density


def coarse(n=500, rounding=np.ceil, step=2, **options):
    return cohort(n, **options).assign(time=lambda d: rounding(d.time / step))


def test_grouping_is_found_shown_and_set():
    def shown(data, **options):
        return repr(bmi.JointModel(FORMULA, data, **options)).split("\n")[1]

    exact = cohort()
    assert shown(exact) == shown(coarse(step=1 / 365)) == "Times: exact"
    assert shown(coarse()).startswith("Times: grouped; each of the 4 recorded times")
    assert shown(coarse(), grouped_times=False) == "Times: exact"
    assert "grouped" in shown(exact, grouped_times=True)
    assert "grouped" in shown(exact.assign(time=exact.time.mask(exact.time < 0.01, 0)))
    for method in ("bayes", "smc"):
        with pytest.raises(bmi.BayesmiError, match="'auto', True or False"):
            bmi.impute(FORMULA, exact, method=method, grouped_times="yes")


def discrete_log_likelihood(model, patients, parameters):
    """Each row's, and censoring's, by stepping through the recorded times one at a time."""
    outcome, found = patients.outcome, np.zeros((2, len(patients.frame)))
    hazards = oracle.hazards_of(model, patients, parameters)
    values = patients.completed({"b": np.ones(1)})
    stratum = patients.stratum(patients.union_design)
    for j, (own, ends) in enumerate(
        [(hazards[:2], outcome.event > 0), (hazards[2:], outcome.dropout)]
    ):
        for i, s in enumerate(stratum):
            times = np.unique(outcome.exit[ends & (stratum == s)])
            origin = -times[1] if times[0] == 0 else outcome.start[stratum == s].min()
            for t, width in zip(times, np.diff(times, prepend=origin), strict=True):
                if t > outcome.exit[i] or (outcome.entry is not None and t <= outcome.entry[i]):
                    continue
                each = []
                for hazard, design, beta, log_rate in own:
                    cell = hazard.baseline.cell(t)
                    x = oracle.centred(design, patients, values)[i, design.column_of]
                    eta = beta @ (x * hazard.baseline.functions[cell, design.function_of])
                    each.append(width * np.exp(eta + log_rate[hazard.baseline.index[s, cell]]))
                last = t == outcome.exit[i]
                if last and ends[i]:
                    share = each[outcome.event[i] - 1] / sum(each)
                    found[j, i] += np.log((1 - np.exp(-sum(each))) * share)
                elif not (last and j == 1 and outcome.event[i]):
                    found[j, i] -= sum(each)
    return found


@pytest.mark.parametrize("left", ["Surv(time, status)", "Surv(entry, time + 1, status)"])
def test_the_likelihood_equals_a_walk_through_unequal_intervals(left):
    data = mixed(90).assign(b=lambda d: d.b.fillna(1.0).mask(d.index == 0))
    data["time"] = np.array([0, 1, 2, 5, 9])[np.digitize(data.time, [0.7, 1.3, 2.5, 4])]
    data["entry"] = np.minimum(np.round(data.entry), data.time)
    formula = f"{left} ~ tve(z, form='linear') + I(b - 1) + strata(s)"
    model, patients = parts(bmi.JointModel(formula, data, intervals=3))
    theta, latents = random_point(model, patients)
    parameters = model.site_values(theta)
    assert len(model.hazards) == 3

    events, censoring = discrete_log_likelihood(model, patients, parameters)
    (pointwise,) = pointwise_log_likelihood(model, patients, take(parameters, None))
    assert_allclose(pointwise[1:], events[1:], rtol=1e-10, atol=1e-12)

    covariates = oracle.completions(model, patients, parameters, latents, outcome=False)
    expected = events.sum() + censoring.sum() + sum(next(iter(c.values())) for c in covariates)
    found = sampler_density(model, patients, theta, latents, {"b": 0.0})[0]
    assert found - log_prior(model, theta, latents) == pytest.approx(expected, rel=1e-10)


def test_with_nothing_missing_the_posterior_is_the_complementary_log_log_fit():
    data = coarse(2000, gaps=False, step=3)
    periods = pd.concat([data[data.time >= t].assign(period=t) for t in (1, 2, 3)])
    x = pd.get_dummies(periods[["x", "b", "z", "period"]], columns=["period"], dtype=float)
    died = periods.status * (periods.time == periods.period)
    expected = sm.GLM(died, x, sm.families.Binomial(sm.families.links.CLogLog())).fit()
    table = bmi.JointModel(FORMULA, data).fit(seed=1, progress=False).summary()
    assert_within(table.coef, expected.params[:3], table.sd / np.sqrt(table.ess_bulk), 3.5)
    assert_allclose(table.sd, expected.bse[:3], rtol=3.5 / np.sqrt(table.ess_bulk.min()))


@pytest.mark.parametrize("method", ["bayes", "smc"])
def test_rounding_down_gives_the_imputations_of_rounding_up(method):
    up = coarse()
    found = [
        bmi.impute(FORMULA, data, method=method, m=5, seed=1, progress=False)[4][["x", "b"]]
        for data in (up, up.assign(time=up.time - 1))
    ]
    pd.testing.assert_frame_equal(*found, atol=1e-4)


def test_replicated_outcomes_have_the_recorded_times_in_their_proportions():
    data = coarse(rounding=np.floor)
    fit = bmi.JointModel(FORMULA, data).fit(seed=1, progress=False)
    replicated = fit.to_idata(posterior_predictive=True).posterior_predictive
    assert set(np.unique(replicated["time"])) == set(data.time)
    for (time, status), count in data.value_counts(["time", "status"]).items():
        counts = ((replicated["time"] == time) & (replicated["status"] == status)).sum("patient")
        assert_within(count, counts.mean(), float(counts.std()), 2)


def test_a_clock_runs_only_while_someone_in_its_stratum_is_at_risk():
    data = pd.DataFrame({"a": [2, 3, 8, 0, 1], "b": [5, 4, 9, 6, 10], "d": 1, "x": [1, 5, 2, 4, 3]})
    outcome = parts(bmi.JointModel("Surv(a, b, d) ~ x", data))[1].outcome
    clock = Clock.build(outcome, np.array([0, 0, 0, 1, 1]), None)
    assert clock.table(np.array([1, 2, 4, 7, 8.5])).tolist() == [
        [0, 0, 2, 3, 3.5],
        [1, 2, 4, 7, 8.5],
    ]
    assert clock.time_of(np.zeros(2, int), np.array([1, 3.5]))[0].tolist() == [3, 8.5]


def test_a_predictor_is_printed_as_it_is_fitted():
    text = repr(bmi.JointModel("Surv(time, status) ~ log(y + 1) + b", mixed()))
    assert "~ log(y + 1)" in text.split("  b: ")[1]
