"""An analysis warns of just what the imputation's model lacks. Warnings are errors here."""

import functools
import re

import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi

ONE, BOTH = "Surv(time, status == 1) ~ ", "Surv(time, status) ~ "
BY_CAUSE = (ONE + "x + g + z", "Surv(time, status == 2) ~ z + y")


@functools.cache
def data(n=600):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "time": rng.exponential(4, n),
            "other": rng.exponential(4, n),
            "status": rng.choice(3, n),
            "relapse": rng.choice(2, n),
            "x": rng.normal(size=n),
            "y": rng.lognormal(size=n),
            "g": rng.choice(list("abc"), n),
            "z": rng.normal(size=n),
            "year": rng.uniform(1990, 2020, n),
            "site": rng.choice(4, n),
        }
    )
    for name in "xyg":
        frame[name] = frame[name].mask(rng.random(n) < 0.3)
    return frame.assign(
        entry=frame.time * rng.random(n),
        region=frame.site // 2,
        dead=1 * (frame.status == 1),
        time5=frame.time.clip(upper=5),
        status5=frame.status * (frame.time <= 5),
        whole=np.ceil(frame.time),
    )


@functools.cache
def imputed(formula, auxiliary=(), method="fcs"):
    options = {"iterations": 1} if method == "fcs" else {}
    return bmi.impute(formula, data(), method=method, m=2, seed=1, auxiliary=auxiliary, **options)


def lacks(text):
    return pytest.warns(bmi.ImputationWarning, match=f"did not include {re.escape(text)}")


@pytest.mark.parametrize(
    ("imputation", "analysis", "named"),
    [
        (ONE + "x", "Surv(other, status == 1) ~ x", "the times of Surv(other, status == 1)"),
        (ONE + "x", "Surv(whole, status == 1) ~ x", "the times of"),
        (ONE + "x", "Surv(entry, time, status == 1) ~ x", "the times of Surv(entry"),
        ("Surv(entry, time, dead) ~ x", ONE + "x", "the times of"),
        (ONE + "x", "Surv(time, relapse) ~ x", "the events of Surv(time, relapse)"),
        (ONE + "x", "Surv(time, status == 2) ~ x", "the events of Surv(time, status == 2)"),
        (ONE + "x", BOTH + "x", "cause 2 of Surv(time, status) (it had"),
        (BOTH + "x", "Surv(time, status > 0) ~ x", "the events of Surv(time, status > 0) as one"),
        ("Surv(time, status > 0) ~ x", ONE + "x", "the events of"),
        (BY_CAUSE, BOTH + "x + z", "'x' for cause 2, which"),
        (BY_CAUSE, "Surv(time, status == 2) ~ x + z", "'x', which"),
        (ONE + "x + z", ONE + "I(x**2) + x + z", "'I(x ** 2)', which"),
        (ONE + "x + z", ONE + "rcs(x) + z", "'rcs(x)', which"),
        (ONE + "x + z", ONE + "I(x > 0) + z", "'I(x > 0)', which"),
        (ONE + "x + z", ONE + "I(x * z)", "'I(x * z)', which"),
        (ONE + "log(y)", ONE + "y", "'y', which"),
        (ONE + "rcs(x, knots=3)", ONE + "rcs(x, knots=5)", "'rcs(x, knots=5)', which"),
        (ONE + "x + year + I(year**2)", ONE + "x + year + I(year**2) + I(year**3)", "'I(year ** 3"),
        (ONE + "x + tve(z)", ONE + "tve(x) + tve(z)", "this time-varying effect of 'x', which"),
        (ONE + "tve(x, form='linear')", ONE + "tve(x)", "this time-varying effect of 'x'"),
        (ONE + "tve(x, steps=[1])", ONE + "tve(x, steps=[3])", "this time-varying effect of 'x'"),
        (ONE + "x + C(site)", ONE + "x + strata(site)", "strata(site), which"),
        (ONE + "x + strata(region)", ONE + "x + strata(site)", "strata(site), which"),
        (ONE + "x + strata(site)", ONE + "x:C(site) + strata(site)", "'x:C(site)', which"),
    ],
)
def test_a_larger_model_warns_and_names_what_is_missing(imputation, analysis, named):
    with lacks(named):
        imputed(imputation).cox(analysis)


@pytest.mark.parametrize(
    ("imputation", "analysis"),
    [
        (ONE + "x + z", ONE + "I(x / 10) + I(3 - z)"),
        (ONE + "x + z", ONE + "I(x + z)"),
        (ONE + "x * z", ONE + "I(x * z)"),
        (ONE + "log(y)", ONE + "log2(y)"),
        (ONE + "g", ONE + "C(g, reference='c')"),
        (ONE + "g", ONE + "I(g == 'b')"),
        (ONE + "rcs(x)", ONE + "x"),
        (ONE + "rcs(x, knots=5) + z", ONE + "rcs(x, knots=3) + z"),
        (ONE + "x", "Surv(time, dead) ~ x"),
        (ONE + "x", "Surv(sqrt(time), dead) ~ x"),
        (ONE + "x", "Surv(0, time, dead) ~ x"),
        (ONE + "tve(x)", "Surv(time / 365.25, dead) ~ tve(x)"),
        (ONE + "tve(x) + z", ONE + "tve(x, form='linear') + z"),
        (ONE + "tve(x) + z", ONE + "tve(x, knots=3) + z"),
        (ONE + "tve(x) + z", ONE + "tve(x, knots=4) + z"),
        (ONE + "tve(x, steps=[1, 3])", ONE + "tve(x, steps=[3])"),
        (BOTH + "x", "Surv(time, status == 2) ~ x"),
        (BOTH + "x", "Surv(time5, status5) ~ x"),
        (BY_CAUSE, "Surv(time, status == 2) ~ y"),
        (ONE + "x + strata(site)", ONE + "x"),
        (ONE + "x + strata(site)", ONE + "x + strata(region)"),
        (ONE + "x + strata(site)", ONE + "x + tve(region)"),
        (ONE + "x", "Surv(other, relapse) ~ rcs(z) + strata(site)"),
        (
            ONE + "x + year + I(year**2) + I(year**3)",
            ONE + "x + I(year - 2005) + I((year - 2005)**2) + I((year - 2005)**3)",
        ),
    ],
)
def test_a_smaller_or_equivalent_model_is_silent(imputation, analysis):
    imputations = imputed(imputation)
    each = [bmi.cox(analysis, frame).summary().coef.iloc[-1] for frame in imputations]
    pooled = imputations.cox(analysis).summary().coef.iloc[-1]
    # Knots of a covariate are placed from the observed values, and not from each data set's.
    if "rcs(x" not in analysis:
        assert pooled == pytest.approx(np.mean(each))


def test_an_auxiliary_variable_is_in_the_model_as_a_plain_term():
    imputations = imputed(ONE + "x", auxiliary=("z", "g"))
    imputations.cox(ONE + "x + z + g")
    imputations.kaplan_meier(by="g")
    with lacks("'x:z'"):
        imputations.cox(ONE + "x * z")


def test_a_method_that_ignores_tve_does_not_cover_it():
    with lacks("this time-varying effect of 'x'"):
        imputed(ONE + "tve(x)", method="nnmi").cox()


@pytest.mark.parametrize("curve", ["kaplan_meier", "aalen_johansen"])
def test_curves_need_their_groups_in_every_cause(curve):
    getattr(imputed(BOTH + "g"), curve)(by="g")
    getattr(imputed(BY_CAUSE), curve)(by="site")
    with lacks("'g' for cause 2"):
        getattr(imputed(BY_CAUSE), curve)(by="g")
    with lacks("'g', which"):
        getattr(imputed(BOTH + "I(g == 'a')"), curve)(by="g")


def test_tests_of_proportional_hazards_are_judged_by_cause_and_by_span():
    imputations = imputed((ONE + "tve(x)", "Surv(time, status == 2) ~ x"))
    imputations.cox(ONE + "I(x / 10)").ph_test()
    with pytest.warns(bmi.ImputationWarning, match="proportional hazards for 'x'"):
        imputations.cox("Surv(time, status == 2) ~ x").ph_test()
    with pytest.warns(bmi.ImputationWarning, match="proportional hazards for 'x'"):
        imputations.select_tve()


def test_a_selected_form_must_lie_within_the_imputed_one():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=1500) * 1.0
    # The effect is 0, then 2 from time 1, and 0 again from time 2.
    spent = rng.exponential(5, 1500)
    risk = np.exp(2 * x)
    time = np.minimum(spent, 1) + np.clip((spent - 1) / risk, 0, 1) + (spent - 1 - risk).clip(0)
    frame = pd.DataFrame({"t": time.clip(max=4), "d": time < 4, "x": x})
    frame.loc[::10, "x"] = np.nan
    flexible = bmi.impute("Surv(t, d) ~ tve(x)", frame, method="fcs", m=5, seed=1)
    assert "knots" in flexible.select_tve().formula
    line = bmi.impute("Surv(t, d) ~ tve(x, form='linear')", frame, method="fcs", m=5, seed=1)
    with lacks("this time-varying effect of 'x'"):
        line.select_tve()
