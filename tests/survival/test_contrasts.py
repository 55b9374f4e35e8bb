"""Contrasts, curves of hazard ratios, and the checks of a Cox model's form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmi as bmi
from tests.datasets import mgus2, pbc
from tests.reference import ESTIMATES, cases
from tests.reference.cases import DEATH
from tests.reference.mice_draws import POOLED, assert_as_r, from_mice

RATIOS = ["hr", "hr_lower", "hr_upper"]
RICH = DEATH + "rcs(age) * sex + log(bili) * C(edema)"
MODELS = {
    "rich": lambda: bmi.cox(RICH, pbc()),
    "entry": lambda: bmi.cox(
        "Surv(age, age + futime / 12, death) ~ sex * hgb + I(hgb^2)", mgus2(), missing="drop"
    ),
    "causes": lambda: bmi.cox("Surv(etime, event) ~ age * sex", mgus2(), robust=True),
    "varying": lambda: bmi.cox(DEATH + "age + tve(log(bili), form='log')", pbc()),
}
CONTRASTS = {
    "spline": ("rich", {"age": 70, "sex": "f"}, {"sex": "f", "age": 45}),
    "subgroup": ("rich", {"age": 60, "sex": "m"}, {"age": 60, "sex": "f"}),
    "factor": ("rich", {"bili": 4, "edema": 1}, {"bili": 1.5, "edema": 0.5}),
    "entry": ("entry", {"hgb": 10, "sex": "M"}, {"hgb": 14, "sex": "F"}),
    "causes": ("causes", {"age": 80, "sex": "M"}, {"age": 60, "sex": "M"}),
    "varying": ("varying", {"age": 60, "bili": 3}, {"age": 50, "bili": 1}),
}


@pytest.fixture(scope="module")
def rich():
    return MODELS["rich"]()


@pytest.mark.parametrize("name", CONTRASTS)
def test_contrasts_equal_r(name):
    model, a, b = CONTRASTS[name]
    found = MODELS[model]().contrast(a, b, time=1000 if name == "varying" else None, level=0.9)
    coef, se = np.array(ESTIMATES["contrast"][name]).T
    assert list(found) == ["cause", "coef", "se", *RATIOS, "p"]
    assert_as_r(found[["coef", "se"]].T, [coef, se])
    assert_as_r(found["hr_upper"], np.exp(coef + stats.norm.isf(0.05) * se))
    assert_as_r(found["p"], 2 * stats.norm.sf(np.abs(coef / se)))


def test_pooled_contrast_and_nonlinearity_equal_a_pooling_by_hand():
    result = from_mice().cox()
    a, b = {"chol": 600, "stage": 4, "age": 55}, {"chol": 250, "stage": 2, "age": 55}
    found = result.contrast(a, b).iloc[0]
    assert_as_r([*np.log(found[RATIOS].astype(float)), found["se"], found["p"]], POOLED["contrast"])
    found = result.nonlinearity_test("chol").iloc[0]
    assert_as_r(found[["statistic", "df", "p"]], POOLED["nonlinear"])


def test_a_curve_is_a_row_of_contrasts(rich):
    curve = rich.hazard_ratio_curve("age", values=[70, 45], reference=45, at={"sex": "f"})
    assert list(curve) == ["cause", "value", *RATIOS]
    assert_as_r(np.log(curve["hr"][0]), ESTIMATES["contrast"]["spline"][0][0])
    assert curve.loc[1, RATIOS].tolist() == [1, 1, 1]
    both = MODELS["causes"]().hazard_ratio_curve(
        "age", values=[80, 70], reference=60, at={"sex": "M"}
    )
    assert both[["cause", "value"]].to_numpy().tolist() == [[1, 80], [1, 70], [2, 80], [2, 70]]
    assert_as_r(np.log(both["hr"][::2]), np.array(ESTIMATES["contrast"]["causes"])[:, 0])


def test_a_curves_defaults(rich):
    with pytest.warns(bmi.DataWarning, match="at={'sex': 'f'}"):
        curve = rich.hazard_ratio_curve("age")
    assert curve.attrs == {"reference": pbc()["age"].median(), "at": {"sex": "f"}}
    assert curve.loc[curve["hr"] == 1, "value"].tolist() == [pbc()["age"].median()]
    result = bmi.cox(DEATH + "C(edema, reference=0.5) + thick:age + age", pbc())
    levels = result.hazard_ratio_curve("edema")
    assert levels["value"].tolist() == [0, 0.5, 1]
    assert levels["hr"][1] == 1
    assert_as_r(levels.loc[[0, 2], RATIOS], result.summary().loc[:1, RATIOS])
    assert result.hazard_ratio_curve("thick", at={"age": 50})["value"].tolist() == [False, True]


@pytest.mark.parametrize("name", ["tt_spline", "tt_log", "tt_steps"])
def test_time_is_needed_only_for_an_effect_that_varies(name):
    result = cases.fit(name)
    term, a, b, constant = {
        "tt_spline": ("log(bili)", {"bili": np.e}, {"bili": 1}, ({"age": 1}, {"age": 0})),
        "tt_log": ("albumin", {"albumin": 4}, {"albumin": 3}, ({"age": 1}, {"age": 0})),
        "tt_steps": ("age", {"age": 61}, {"age": 60}, ({"sex": "M"}, {"sex": "F"})),
    }[name]
    expected = result.log_hazard_ratio(term, 300)[["estimate", "lower", "upper"]]
    assert_as_r(result.contrast(a, b, time=300)[RATIOS], np.exp(expected))
    assert_as_r(result.contrast(*constant)[RATIOS], result.summary().loc[:0, RATIOS])
    for time in (None, -1, 1e6, [1, 2]):
        with pytest.raises(bmi.BayesmiError, match="time"):
            result.contrast(a, b, time=time)


def test_causes_without_the_effect_are_left_out():
    rights = ["age + strata(sex)", "sex + I(dxyr - 1980)"]
    result = bmi.cox([f"Surv(etime, event) ~ {right}" for right in rights], mgus2())
    assert result.contrast({"age": 70}, {"age": 60})["cause"].tolist() == [1]
    assert result.hazard_ratio_curve("sex")["cause"].tolist() == [2, 2]


def test_an_effect_within_strata():
    result = bmi.cox(DEATH + "age * sex + strata(sex)", pbc())
    men = bmi.cox(DEATH + "age", pbc().query("sex == 'm'")).summary()
    found = result.contrast({"age": 51, "sex": "m"}, {"age": 50, "sex": "m"})
    assert_as_r(found[["coef", "se"]], men[["coef", "se"]])
    with pytest.raises(bmi.BayesmiError, match="'sex' is a stratum"):
        result.contrast({"age": 50, "sex": "m"}, {"age": 50, "sex": "f"})


def test_posterior_contrasts_are_of_the_draws(fit):
    beta = fit.idata.posterior["beta"].isel(cause=0)
    draws = (2 * beta.sel(term="x") + beta.sel(term="b") - 2 * beta.sel(term="z")).values.ravel()
    found = fit.contrast({"x": 1, "b": 1, "z": 0}, {"x": -1, "b": 0, "z": 2}).iloc[0]
    assert_as_r(found[["coef", "se"]], [draws.mean(), draws.std(ddof=1)])
    assert_as_r(found[RATIOS[1:]], np.exp(np.quantile(draws, [0.025, 0.975])))
    tail = min(np.mean(draws > 0), np.mean(draws < 0))
    assert found["p"] == pytest.approx(2 * tail, abs=2 / len(draws))
    assert_as_r(fit.hazard_ratio_curve("b").loc[1, RATIOS], fit.summary().loc[1, RATIOS])


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ({"age": 60}, {"age": 50}, "depends on 'sex'"),
        ({"age": 60, "sex": "f"}, {"age": 50}, "'sex' is in only one"),
        ({"agee": 60}, {"agee": 50}, "Did you mean 'age'"),
        ({"age": [60, 70]}, {"age": 50}, "one number or level"),
        ({"age": np.nan}, {"age": 50}, "one number or level"),
        ({"age": "old", "sex": "f"}, {"age": 50, "sex": "f"}, "'age'"),
        ({"age": 60, "sex": "x"}, {"age": 50, "sex": "f"}, "level of 'sex'"),
        ({"bili": 0, "edema": 0}, {"bili": 1, "edema": 0}, "undefined"),
        ({"bili": 1, "edema": 2}, {"bili": 1, "edema": 0}, "level of 'edema'"),
        ({}, {}, "empty"),
        (60, 50, "must map"),
    ],
)
def test_bad_contrasts(rich, a, b, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        rich.contrast(a, b)


@pytest.mark.parametrize(
    "options",
    [
        {"values": []},
        {"values": [1, None]},
        {"values": [[1, 2]]},
        {"values": [0]},
        {"level": 95},
        {"reference": [1, 2]},
        {"reference": "low"},
        {"at": {"bili": 1}},
        {"at": "edema"},
    ],
)
def test_bad_curves(rich, options):
    with pytest.raises(bmi.BayesmiError):
        rich.hazard_ratio_curve("bili", **{"at": {"edema": 0}, **options})


def test_nonlinearity_equals_r(rich):
    found = rich.nonlinearity_test("age")
    assert list(found) == list(rich.test("age"))
    assert_as_r(found.loc[0, ["statistic", "df"]], [ESTIMATES["nonlinear"], 4])
    for name in ("bili", "sex", "edema"):
        with pytest.raises(bmi.BayesmiError, match="no curve"):
            rich.nonlinearity_test(name)


@pytest.mark.parametrize(
    ("right", "curved"),
    [
        ("I(age^2) + I(age / 10) + I(age * albumin)", ["I(age ** 2)"]),
        ("I(log(age)^2) + log(age)", ["I(log(age) ** 2)"]),
        ("log(age) + age + I(age > 60)", ["log(age)", "I(age > 60)"]),
        ("tve(rcs(age, knots=3), form='linear')", ["rcs(age, knots=3)[2]"]),
    ],
)
def test_nonlinearity_in_any_spelling(right, curved):
    result = bmi.cox(DEATH + right, pbc())
    columns = ["statistic", "df", "p"]
    expected = result.test(curved)[columns]
    pd.testing.assert_frame_equal(result.nonlinearity_test("age")[columns], expected)


@pytest.mark.parametrize("name", ESTIMATES["global"])
def test_the_overall_test_equals_cox_zph(name):
    result = cases.fit(name)
    for transform, expected in ESTIMATES["global"][name].items():
        found = result.ph_test(transform=transform, overall=True).set_index("term")
        assert_as_r(found.loc["GLOBAL", ["statistic", "df", "p"]], expected)


def digest(table):
    return [*table["residual"].quantile(np.arange(11) / 10), table["residual"] @ table["time"]]


@pytest.mark.parametrize("name", ESTIMATES["schoenfeld"])
def test_schoenfeld_residuals_equal_r(name):
    found = cases.fit(name).schoenfeld_residuals("age")
    assert list(found) == ["cause", "term", "time", "residual"]
    assert found["time"].is_monotonic_increasing
    assert_as_r(digest(found), ESTIMATES["schoenfeld"][name])


def test_pooled_checks_of_proportionality_equal_a_pooling_by_hand():
    result = from_mice("log(chol) + age").cox()
    with pytest.warns(bmi.ImputationWarning, match="assumed proportional"):
        found = result.ph_test(transform="identity", overall=True)
    assert_as_r(found.iloc[-1, 2:], POOLED["global"])
    with pytest.warns(bmi.ImputationWarning, match="assumed proportional"):
        assert_as_r(digest(result.schoenfeld_residuals("chol")), POOLED["schoenfeld"])


def test_residuals_of_a_step_effect_average_to_each_step():
    result = bmi.cox(DEATH + "tve(C(edema), steps=[1000])", pbc())
    found = result.schoenfeld_residuals("edema")
    for term, own in found.groupby("term"):
        means = own.groupby(own["time"] > 1000)["residual"].mean()
        assert_as_r(means, result.log_hazard_ratio(term, [500, 1500])["estimate"])
    assert found["term"].nunique() == 2
    with pytest.raises(bmi.BayesmiError, match="Unknown term"):
        result.schoenfeld_residuals("age")
