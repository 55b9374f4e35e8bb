import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from bayesmi.likelihood.censoring import fit_censoring
from tests.reference import DESIGNS
from tests.reference.samples import assert_equals_r, incidence_se, jackknife_se, mgus, small

FORMULA = "Surv(etime, event) ~ age + sex + mspike"
CASES = {
    "efron": ("", {}),
    "breslow": ("", {"ties": "breslow"}),
    "death": ("", {"cause": 2}),
    "strata": (" + strata(old)", {}),
    "censoring": ("", {"censoring": "strata(old)"}),
    "pooled_censoring": (" + strata(old)", {"censoring": "1"}),
    "weights": ("", {"weights": "w"}),
    "cluster": (" + cluster(g)", {"weights": "w"}),
}


@pytest.mark.parametrize("name", CASES)
def test_equals_finegray_and_coxph(name):
    more, options = CASES[name]
    result = bmi.fine_gray(FORMULA + more, mgus(), **{"cause": 1} | options)
    assert_equals_r(result, DESIGNS["fine_gray"][name])


def test_modelled_censoring_and_a_varying_effect_equal_expanded_rows():
    formula = "Surv(etime, event) ~ age + tve(mspike, form='linear')"
    result = bmi.fine_gray(formula, mgus().query("id <= 500"), cause=1, censoring="age + mspike")
    assert_equals_r(result, DESIGNS["fine_gray"]["modelled"])


def test_the_model_of_censoring_equals_survfit():
    censoring = fit_censoring(read_cohort(FORMULA, mgus()), "age + mspike")
    hazard = censoring.steps[0].before(np.array([100.5, 200.5])) * censoring.relative[0]
    np.testing.assert_allclose(np.exp(-hazard), DESIGNS["censoring"], rtol=1e-7)


def test_whole_weights_in_a_model_of_censoring_equal_repeated_rows():
    data, options = mgus(), {"cause": 1, "ties": "breslow", "censoring": "strata(old)"}
    weighted = bmi.fine_gray(FORMULA, data, weights="w", **options)
    repeated = bmi.fine_gray(
        FORMULA + "+ cluster(id)", data.loc[data.index.repeat(data.w)], **options
    )
    assert_equals_r(weighted, repeated.summary())


def test_incidence_equals_survfit():
    new = {"age": 70, "sex": "M", "mspike": 2}
    table = bmi.fine_gray(FORMULA, mgus(), cause=1).cumulative_incidence(new, [60, 240])
    np.testing.assert_allclose(table["estimate"], DESIGNS["incidence"], rtol=1e-7)


def test_incidence_has_the_jackknife_variance():
    def table(data):
        result = bmi.fine_gray("Surv(t, d) ~ x + z + cluster(g)", data, cause=2, weights="w")
        return result.cumulative_incidence({"x": [0, 1], "z": 1}, [3, 9])

    expected = jackknife_se(lambda data: table(data)["estimate"], small())
    np.testing.assert_allclose(incidence_se(table(small())), expected, rtol=1e-4)


def test_without_censoring_it_is_cox_with_competing_events_kept_to_the_end():
    data = small().query("d > 0")
    data = data.assign(t=data.t - 1)  # Some are at time 0.
    result = bmi.fine_gray("Surv(t, d, censored=0) ~ x", data, cause=2)
    kept = data.assign(t=data.t.where(data.d == 2, 99))
    assert_equals_r(result, bmi.cox("Surv(t, d == 2) ~ x", kept, robust=True).summary())


def test_a_stratum_with_no_events_adds_nothing():
    data = small().assign(s=0)
    more = pd.concat([data, data.query("d != 1").assign(s=1), data.query("d == 2").assign(s=-1)])
    expected = bmi.fine_gray("Surv(t, d) ~ x", data, cause=1).summary()
    assert_equals_r(bmi.fine_gray("Surv(t, d) ~ x + strata(s)", more, cause=1), expected)


def test_a_later_labelled_cause_is_named_everywhere():
    data = mgus()
    data["event"] = data.event.map({0: "alive", 1: "progression", 2: "death"})
    formula = "Surv(etime, event, censored='alive') ~ age + sex + mspike"
    result = bmi.fine_gray(formula, data, cause="progression")
    assert_equals_r(result, DESIGNS["fine_gray"]["efron"])
    contrast = result.contrast({"mspike": 2}, {"mspike": 1})
    assert contrast["coef"].item() == pytest.approx(DESIGNS["fine_gray"]["efron"]["coef"][2])
    for table in (
        contrast,
        result.test("age"),
        result.ph_test(),
        result.schoenfeld_residuals("age"),
        result.log_hazard_ratio("age", [10]),
        result.hazard_ratio_curve("age"),
        result.standardised_incidence("sex", [100]),
    ):
        assert set(table["cause"]) == {"progression"}
    table = result.table(per={"mspike": 1}, crude=True)
    assert table["Adjusted SHR (95% CI)"].iloc[-1] == "2.43 (1.79 to 3.30)"
    assert table["Events"].iloc[-1] == str(np.sum(data.event == "progression"))
    assert "subdistribution hazard ratio" in table.attrs["notes"][0]
    assert bmi.plot.forest(result).get_xlabel().startswith("Subdistribution")


def test_pooled_fits_and_their_refits():
    data = small()
    gaps = data.assign(x=data.x.where(data.index >= 10))
    draws = np.random.default_rng(1).normal(size=(3, 10))
    given = bmi.Imputations.from_draws("Surv(t, d) ~ x + z", gaps, {"x": draws})
    options = {"cause": 2, "weights": "w"}
    each = [bmi.fine_gray(given.formula, frame, **options).summary() for frame in given]
    coef, se = (np.array([table[name] for table in each]) for name in ("coef", "se"))
    total = np.mean(se**2, axis=0) + (1 + 1 / 3) * coef.var(axis=0, ddof=1)
    result = given.fine_gray(**options)
    assert_equals_r(result, {"coef": coef.mean(axis=0), "se": np.sqrt(total)})
    complete = bmi.fine_gray(given.formula, gaps, missing="drop", **options).table(per={"x": 1})
    table = result.table(per={"x": 1}, complete_case=True)
    assert table["Complete-case SHR (95% CI)"].equals(complete["SHR (95% CI)"])


def test_weights_that_depend_on_the_outcome_ask_for_weighted_censoring():
    data = small().eval("w = 1 + 5 * (d != 1)").eval("w = w * (1 + (d == 0))")
    with pytest.warns(bmi.DataWarning, match="censoring='1'"):
        bmi.fine_gray("Surv(t, d) ~ x", data, cause=1, weights="w")


@pytest.mark.parametrize(
    ("formula", "cause", "message"),
    [
        ("Surv(t, d) ~ x", 3, "Unknown cause"),
        ("Surv(t, d) ~ x", None, "Name it"),
        ("Surv(t, d == 1) ~ x", 1, "competing causes"),
        ("Surv(entry, t, d) ~ x", 1, "delayed entry"),
    ],
)
def test_refusals(formula, cause, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.fine_gray(formula, small(), cause=cause)


def test_what_it_does_not_model_is_refused():
    result = bmi.fine_gray("Surv(t, d) ~ z", small(), cause=1)
    with pytest.raises(bmi.BayesmiError, match="no curve of event-free survival"):
        result.survival({"z": 1}, [1])
    with pytest.raises(bmi.BayesmiError, match="no curve of event-free survival"):
        result.standardised_survival("z", [1])
    with pytest.raises(bmi.BayesmiError, match="competing event as censoring"):
        result.concordance()
