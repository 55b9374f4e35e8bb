import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from tests.cohorts import mixed

DATA = mixed(400).dropna().assign(**{"my col": lambda d: d.z**2})


@pytest.mark.parametrize(
    "terms",
    [
        "x + o + C(b)",
        "x * g",
        "g:o",
        "x:g",
        "g + g:s",
        "(z + s + b)**2",
        "I(x**2) + log(y):`my col`",
    ],
)
def test_columns_equal_formulaics(terms):
    cohort = read_cohort(f"Surv(time, status) ~ {terms}", DATA)
    expected = formulaic.model_matrix(terms, DATA).drop(columns="Intercept")
    assert cohort.designs[0].names == list(expected)
    assert_allclose(cohort.designs[0].matrix(cohort.values), expected)


def test_time_varying_terms_include_their_main_effect():
    names = bmi.cox("Surv(time, status == 1) ~ z + tve(z, knots=3) + tve(s, steps=[1])", DATA)
    assert names.summary().term.tolist() == [
        *["z", "tve(z)[t]", "tve(z)[spline 1]"],
        *["s[T.south]", "tve(s[T.south])[after 1]"],
    ]
    assert_allclose(
        names.knots[1, "tve(z)"], np.percentile(DATA.time[DATA.status == 1], [10, 50, 90])
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("__import__('os').getcwd()", "Cannot read"),
        ("I(x.__class__)", "Unknown column"),
        ("I([c for c in x])", "Cannot read"),
        ("I(lambda: x)", "Cannot read|not allowed"),
        ("eval('x')", "Unknown function 'eval'"),
        ("lg(x)", "Did you mean 'log'"),
        ("tve(x, knot=3)", "Did you mean 'knots'"),
        ("tve(x, knots=2)", "3 to 7"),
        ("tve(x, steps=[1000])", "cannot support"),
        ("tve(x, knots=3, form='log')", "one of"),
        ("log(tve(x))", "inside another"),
        ("log(g)", "holds labels"),
        ("I(g == 'x')", "level of 'g'"),
        ("log(z)", "needs a logarithm"),
        ("rcs(b)", "too few distinct"),
        ("x:strata(s)", "interaction"),
        ("x +", "Cannot read"),
        ("1", "no covariates"),
        ("time", "is the outcome"),
        ("x + " * 3000 + "x", "limit of 10,000"),
        ("log(" * 30 + "x" + ")" * 30, "limit of 20"),
        ("*".join(f"v{i}" for i in range(40)), "limit of 500"),
        ("(" + "+".join(f"v{i}" for i in range(40)) + ")**9", "limit of 500"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.cox(f"Surv(time, status) ~ {terms}", DATA)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("time ~ x", "must be Surv"),
        ("Surv(time, status)", "one '~'"),
        ("Surv(status, time) ~ x", "The order is"),
        ("Surv(time, status, censord=0) ~ x", "Did you mean 'censored'"),
        (["Surv(time, status) ~ x"] * 3, "3 formulas for 2 causes"),
        (["Surv(time, status == 1) ~ x", "Surv(time, status > 0) ~ x"], "share events"),
        (DATA, "formula comes first"),
    ],
)
def test_bad_outcomes_are_refused(formula, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.cox(formula, DATA)
