import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.prognosis.calibration import calibration_curve, calibration_slope
from bayesmi.prognosis.discrimination import discrimination
from bayesmi.prognosis.horizon import Horizon
from bayesmi.prognosis.measures import unfolded
from bayesmi.prognosis.net_benefit import net_benefit
from bayesmi.prognosis.validation import evidence_of
from tests import datasets
from tests.prognosis.cohorts import FORMULA, cohort, measures
from tests.reference import PROGNOSIS


def test_rotterdams_model_in_gbsg_is_as_in_mclernon():
    rotterdam, gbsg = datasets.breast_cancer()
    result = bmi.cox("Surv(time, status) ~ size + grade3 + rcs(nodes, knots=[0, 1, 9])", rotterdam)
    for model in (result, result.risk_model()):
        at_5, before = (bmi.validate(model, gbsg, time=time) for time in (5, 4.99))
        found = measures(at_5).estimate
        expected = [0.652401, 0.635371, 1.017390, 1.056204]
        assert_allclose(found[["harrell_c", "uno_c", "oe", "slope"]], expected, atol=1e-6)
        assert found.ici == pytest.approx(0.0301, abs=5e-5)
        found = measures(before).estimate[["auc", "brier", "ipa"]]
        assert_allclose(found, [0.677464, 0.224778, 0.100639], atol=1e-6)
        assert_allclose(at_5.net_benefit([0.23, 0.5]).estimate, [0.3615, 0.131741], atol=2e-6)


@pytest.mark.parametrize("name", ["fine_gray", "cause_1", "cause_2"])
def test_competing_risks_are_scored_as_by_riskregression(name):
    data, expected = datasets.mgus2().dropna(), PROGNOSIS["score"][name]
    old, new = data[data.id % 2 == 0], data[data.id % 2 == 1]
    formula, cause = "Surv(etime, event) ~ age + sex + mspike", 1 + (name == "cause_2")
    result = bmi.fine_gray(formula, old, cause=1) if name == "fine_gray" else bmi.cox(formula, old)
    validation = bmi.validate(result, new, time=120, cause=cause)
    found = measures(validation)
    for measure in ("auc", "brier", "ipa"):
        assert found.estimate[measure] == pytest.approx(expected[measure], abs=1e-6)
    assert (found.upper - found.lower).brier / 3.92 == pytest.approx(expected["brier_se"], rel=0.01)
    assert_allclose(evidence_of(validation).scored[0].risks[:5], expected["first_risks"], rtol=1e-6)


def tied(competing=True, n=60):
    rng = np.random.default_rng(3)
    risks = rng.integers(1, 9, n) / 10
    exit_ = np.ceil(rng.exponential(2 / risks))
    event = rng.choice([0, 1, 1, 1, 2 * competing], n) * (exit_ <= 5)
    return Horizon(5.0, exit_, event, 1, rng.uniform(1, 3, n), np.arange(n)), risks


def test_concordance_counts_the_pairs_of_its_definition():
    horizon, risks = tied()
    t, event, v, fold = horizon.exit, horizon.event, horizon.weights, np.arange(60) % 2

    def uncensored_before(time):
        lost = [v[(t == s) & (event == 0)].sum() for s in range(int(time))]
        at_risk = [v[(t > s) | ((t == s) & (event == 0))].sum() for s in range(int(time))]
        return np.prod(1 - np.divide(lost, at_risk))

    sums = {"harrell_c": np.zeros(2), "uno_c": np.zeros(2)}
    for i, j in itertools.product(np.flatnonzero(event == 1), range(60)):
        outlasts = t[j] > t[i] or (t[j] == t[i] and event[j] == 0)
        if fold[i] == fold[j] and (outlasts or event[j] == 2):
            pair = v[i] * v[j] * np.array([(1 + np.sign(risks[i] - risks[j])) / 2, 1])
            sums["harrell_c"] += pair
            sums["uno_c"] += pair / uncensored_before(t[i]) / uncensored_before(min(t[i], t[j]))
    found = discrimination(horizon, risks, fold)
    for name, (concordant, total) in sums.items():
        assert found[name].estimate == pytest.approx(concordant / total)


@pytest.mark.parametrize("competing", [False, True])
def test_each_variance_is_that_of_the_derivatives_in_the_weights(competing):
    horizon, risks = tied(competing)

    def estimates(own):
        found = {name: x for name, (x, _) in unfolded(own, risks).measures.items()}
        return found | {"benefit": net_benefit(own, risks > 0.35, 0.35).estimate}

    base, slopes = estimates(horizon), []
    for step in 1e-6 * np.eye(60):
        moved = estimates(replace(horizon, weights=horizon.weights * (1 + step)))
        slopes.append({name: (moved[name] - base[name]) / 1e-6 for name in base})
    variances = {name: v for name, (_, v) in unfolded(horizon, risks).measures.items()}
    variances["benefit"] = horizon.variance(net_benefit(horizon, risks > 0.35, 0.35).influence)
    for name in ("harrell_c", "uno_c", "auc", "brier", "ipa", "oe", "benefit"):
        assert variances[name] == pytest.approx(sum(own[name] ** 2 for own in slopes), rel=1e-4)


@pytest.mark.parametrize("competing", [False, True])
def test_risks_that_are_too_extreme_show_their_slope_and_curve(competing):
    rng, n = np.random.default_rng(1), 40_000
    x = rng.normal(-1, 0.6, n)
    true, stated = -np.expm1(-np.exp(x)), -np.expm1(-np.exp(2 * x + 1))
    # A subdistribution hazard of exp(x), and for some of the others an earlier competing event
    time, end = rng.exponential(np.exp(-x)), rng.uniform(0, 3, n)
    other = (time > 1) & (rng.random(n) < 0.4 * competing)
    time = np.where(other, rng.random(n), time)
    event = (time < np.minimum(end, 1)) * (1 + other)
    horizon = Horizon(1.0, np.minimum(time, end), event, 1, np.ones(n), np.arange(n))
    slope, influence = calibration_slope(horizon, stated, np.zeros(n, int))
    assert abs(slope - 0.5) < 3 * horizon.variance(influence) ** 0.5 < 0.03
    curve, some = calibration_curve(horizon, stated), slice(0, 20)
    basis = curve.basis(stated[some])
    se = np.sqrt(np.sum(basis @ curve.covariance * basis, axis=1))
    assert (np.abs(basis @ curve.coef - x[some]) < 3.5 * se).all()
    assert se.max() < 0.05
    assert_allclose(curve.observed(stated[some]), true[some], atol=0.03)


def test_a_weight_of_two_is_a_patient_counted_twice():
    model, new = bmi.cox(FORMULA, cohort()), cohort(300, 2)
    new["w"] = 1 + (new.status == 0)
    weighted = measures(bmi.validate(model, new, time=4, weights="w")).estimate
    repeated = measures(bmi.validate(model, new.loc[new.index.repeat(new.w)], time=4)).estimate
    assert_allclose(weighted[:6], repeated[:6], rtol=1e-9)
    assert weighted.slope == pytest.approx(repeated.slope, rel=1e-6)


def test_follow_up_may_be_cut_at_the_horizon_or_split_into_rows():
    new = cohort(300, 2).assign(start=0.0, id=range(300))
    model = bmi.cox(
        "Surv(start, time, status, id=id) ~ x + b + z", cohort().assign(start=0, id=range(600))
    )
    expected = measures(bmi.validate(model, new, time=4))
    cut = new.assign(time=new.time.clip(upper=4), status=new.status * (new.time <= 4))
    halves = [new.assign(start=new.time / 2, x=np.nan), new.assign(time=new.time / 2, status=0)]
    for data in (cut, pd.concat(halves)):
        assert_allclose(measures(bmi.validate(model, data, time=4)), expected, rtol=1e-6)


def test_risks_with_one_or_two_values_are_judged_as_far_as_they_can_be():
    new = cohort(400, 2)
    model = bmi.cox("Surv(time, status) ~ b", cohort()).risk_model()
    assert np.isfinite(measures(bmi.validate(model, new, time=4))).all(axis=None)
    flat = bmi.validate(model.shrink(0), new, time=4)
    found = measures(flat).estimate
    assert_allclose(found[:3], 0.5)
    assert np.isnan(found.slope)
    (point,) = flat.calibration().itertuples()
    assert found.ici == pytest.approx(abs(point.observed - point.predicted))
    assert found.oe == pytest.approx(point.observed / point.predicted)
