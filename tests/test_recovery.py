"""At large n, each method finds the truth. Run with -m slow -n 0 -s to see the figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmi as bmi
from bayesmi.simulate import Hazard, Weibull, event_times, make_missing, scenario
from tests.cohorts import assert_within

pytestmark = pytest.mark.slow
N = 10_000
DROPOUT = Hazard(Weibull(0.05))


def covariates(rng, n=N):
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z, 0.85)
    b = 1.0 * (rng.logistic(size=n) < 0.5 * x)
    return pd.DataFrame({"x": x, "b": b, "z": z, "xx": x**2, "xb": x * b})


def with_gaps(data, rng):
    return make_missing(data, "x", 0.4, on={"status": 1.0, "z": 0.5}, seed=rng)


def pooled(formula, data, **options):
    return bmi.impute(formula, data, m=20, seed=1, progress=False, **options).cox()


def check(name, found, truth, se):
    print(f"\n{name}: estimates, SEs and truths\n{np.round([list(found), list(se), truth], 3)}")
    print(f"largest error {assert_within(found, truth, se).max():.2f} SE")


def check_table(name, result, truth):
    check(name, result.summary().coef, truth, result.summary().se)


def test_censoring_that_depends_on_the_gaps():
    design = scenario("hsu-yu/table4-n400")
    data = design.generate(seed=1, n=20_000).data
    check_table("Hsu-Yu", pooled(design.formula, data), [np.log(2), -np.log(2)])


@pytest.mark.parametrize("method", ["bayes", "smc"])
def test_crossing_effect(method):
    rng = np.random.default_rng(1)
    hazard = Hazard(Weibull(0.1), {"x": lambda t: 0.8 - 0.25 * t, "z": 0.5})
    data = with_gaps(event_times(covariates(rng), hazard, censoring=DROPOUT, end=7, seed=rng), rng)
    times = np.array([0.5, 2, 4, 6])
    curve = pooled("Surv(time, status) ~ tve(x) + z", data, method=method).log_hazard_ratio(
        "x", times
    )
    check(
        f"crossing, {method}",
        curve.estimate,
        0.8 - 0.25 * times,
        (curve.upper - curve.lower) / 3.92,
    )


@pytest.mark.parametrize(
    ("terms", "effects"),
    [
        ("x + I(x**2) + z", {"x": 0.4, "xx": 0.3, "z": 0.3}),
        ("x * b + z", {"x": 0.3, "b": -0.4, "z": 0.3, "xb": 0.6}),
    ],
)
def test_square_and_interaction(terms, effects):
    rng = np.random.default_rng(2)
    full = event_times(
        covariates(rng), Hazard(Weibull(0.1), effects), censoring=DROPOUT, end=7, seed=rng
    )
    data = make_missing(with_gaps(full, rng), "b", 0.4, on={"status": -1.0}, seed=rng)
    check_table(terms, pooled(f"Surv(time, status) ~ {terms}", data), list(effects.values()))


def test_stratified_baselines():
    rng, parts = np.random.default_rng(3), []
    for s, baseline in enumerate([Weibull(0.3, 0.5), Weibull(0.01, 2.5), Weibull(0.05)]):
        own = covariates(rng, N // 3).assign(s=s, x=lambda d, s=s: d.x + 0.5 * s)
        hazard = Hazard(baseline, {"x": 0.8, "z": -0.4})
        parts.append(event_times(own, hazard, censoring=DROPOUT, end=7, seed=rng))
    data = with_gaps(pd.concat(parts), rng)
    check_table("strata", pooled("Surv(time, status) ~ x + z + strata(s)", data), [0.8, -0.4])


@pytest.mark.parametrize("effect", [0.7, 1.2])
def test_heavy_delayed_entry(effect):
    """Most of the population dies before it would enter, so the sample is strongly selected."""
    rng = np.random.default_rng(4)
    hazard = Hazard(Weibull(0.15, 1.5), {"x": effect, "z": 0.5})
    everyone = event_times(covariates(rng, 3 * N), hazard, end=12, seed=rng)
    everyone["entry"] = rng.uniform(0, 10, 3 * N)
    full = everyone[everyone.time > everyone.entry + 1e-6]
    formula = "Surv(entry, time, status) ~ x + z"
    print(f"\n{len(full) / (3 * N):.0%} enter. Before the gaps:\n{bmi.cox(formula, full)}")
    check_table("delayed entry", pooled(formula, with_gaps(full, rng)), [effect, 0.5])


def test_the_true_delta_removes_the_bias():
    rng = np.random.default_rng(5)
    z = rng.normal(size=N)
    lost = rng.logistic(size=N) < z - 0.3
    full = pd.DataFrame({"x": rng.normal(0.5 * z + lost, 0.85), "z": z})
    full = event_times(full, Hazard(Weibull(0.1), {"x": 0.8, "z": 0.3}), end=7, seed=rng)
    data = full.assign(x=full.x.mask(lost))
    found = bmi.sensitivity(
        "Surv(time, status) ~ x + z", data, {"x": [0, 1]}, m=20, seed=1, progress=False
    )
    check_table("true delta", found.results[1], [0.8, 0.3])
    at_random = found.results[0].summary()
    print(f"delta 0: {at_random.coef.values}")
    assert at_random.coef[1] - 0.3 > 3 * at_random.se[1]


@pytest.mark.parametrize(
    "wrong", [{}, {"covariate_model": ["covariates"]}, {"missing_model": ["covariates"]}]
)
def test_aipw_needs_only_one_right_model(wrong):
    """With z acting only through x, the logistic model in the event and the hazard is exact."""
    rng, n = np.random.default_rng(6), 20_000
    z = rng.normal(size=n)
    full = pd.DataFrame({"x": 1.0 * (rng.logistic(size=n) < z), "z": z})
    full = event_times(full, Hazard(Weibull(0.3), {"x": 0.7}), censoring=DROPOUT, end=3, seed=rng)
    seen = rng.random(n) < special.expit(-0.5 + full.time - 0.8 * full.status + 0.5 * z)
    data, formula = full.assign(x=full.x.where(seen)), "Surv(time, status) ~ x + z"
    check_table(f"AIPW {wrong}", bmi.aipw(formula, data, bootstrap=40, seed=1, **wrong), [0.7, 0])
    both = bmi.aipw(
        formula, data, bootstrap=10, seed=1, covariate_model=[], missing_model=[]
    ).summary()
    assert (abs(both.coef - [0.7, 0]) > 3 * both.se).any()


def test_nnmi_removes_most_of_the_complete_case_bias():
    design = scenario("hsu-yu/table4-n400")
    data, full = design.generate(seed=1, n=100_000)
    fits = [
        bmi.cox(design.formula, data, missing="drop"),
        pooled(design.formula, data, method="nnmi"),
    ]
    cases, nnmi = (f.summary().coef - bmi.cox(design.formula, full).summary().coef for f in fits)
    print(f"\nerror against the full data: complete cases {cases.values}, NNMI {nnmi.values}")
    # Complete cases are biased for z alone. For x they are within chance of the full data.
    assert abs(nnmi[1]) < abs(cases[1]) / 4
    assert_within(nnmi, 0, fits[1].summary().se)
