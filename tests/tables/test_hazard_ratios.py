import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.formatting import p_text, ratio_text
from bayesmi.plot.forest_rows import effect_rows
from tests.datasets import cgd, pbc

DEATH = "Surv(time, status == 2) ~ "
FORMULA = DEATH + "age + sex + log(bili) + C(stage) + platelet"
LIMITS = ["hr", "hr_lower", "hr_upper"]


@pytest.fixture(scope="module")
def data():
    data = pbc().astype({"stage": float})
    data.attrs["labels"] = {"age": "Age (years)", "bili": "Bilirubin"}
    return data


@pytest.fixture(scope="module")
def filled(data):
    return bmi.impute(FORMULA, data, method="fcs", m=3, seed=1, auxiliary=["chol"], progress=False)


def estimated(rows):
    return rows[~rows.reference]


def texts(rows):
    return [ratio_text(*row) for row in estimated(rows)[LIMITS].to_numpy()]


def cells(table, column):
    return [cell for cell in table[column] if cell != "1 (reference)"]


def test_rows_are_the_summary_in_readable_units(filled):
    result = filled.cox()
    rows, summary = effect_rows(result, {"sex": "Sex"}), result.summary()
    assert rows.variable.unique().tolist() == [
        "Age (years), per 10",
        "Sex",
        "Bilirubin, per doubling",
        "stage",
        "platelet, per 100",
    ]
    assert rows.level.tolist() == ["", "f", "m", "", "1", "2", "3", "4", ""]
    assert rows.level[rows.reference].tolist() == ["f", "1"]
    units = np.array([10, 1, np.log(2), 1, 1, 1, 100])
    np.testing.assert_allclose(estimated(rows)[LIMITS], summary[LIMITS] ** units[:, None])
    np.testing.assert_allclose(estimated(rows).p, summary.p)
    overall = rows.dropna(subset="p_overall")
    assert set(overall.variable) == {"stage"}
    np.testing.assert_allclose(overall.p_overall, result.test("stage").p[0])
    assert cells(result.table(), "Pooled HR (95% CI)") == texts(rows)


def test_counts_are_means_over_the_completed_data(filled):
    rows = effect_rows(filled.cox()).query("variable == 'stage'")
    long = filled.to_long()
    np.testing.assert_allclose(rows.patients, long.groupby("stage").size() / 3)
    np.testing.assert_allclose(rows.events, long.query("status == 2").groupby("stage").size() / 3)


def test_chosen_units(data):
    result = bmi.cox(DEATH + "I(age / 5) + log10(bili) + log(albumin + 1) + edema", data)
    rows, coef = effect_rows(result, per={"bili": 10}), result.summary().coef
    assert rows.variable.tolist() == [
        "Age (years), per 5",
        "Bilirubin, per 10-fold increase",
        "albumin, per 10% increase of (value + 1)",
        "edema, per 0.5",
    ]
    np.testing.assert_allclose(np.log(rows.hr), coef * [1, 1, np.log(1.1), 0.5])
    np.testing.assert_allclose(np.log(effect_rows(result, per={"age": 1}).hr[0]), coef[0] / 5)


def test_references_follow_the_formula_and_the_coding(data):
    data = data.assign(arm=np.where(data.id % 2, 1, 3))
    result = bmi.cox(DEATH + "C(edema, reference=0.5) + arm + I(age >= 60)", data)
    rows = effect_rows(result)
    assert rows.level[rows.reference].tolist() == ["0.5", "1", "No"]
    assert rows.variable.iloc[-1] == "Age (years) ≥ 60"
    assert rows.patients.iloc[-1] == (data.age >= 60).sum()
    np.testing.assert_allclose(np.log(estimated(rows).hr), result.summary().coef * [1, 1, 2, 1])


def test_a_score_made_of_labels_is_shown_by_level():
    result = bmi.cox(DEATH + "I((stage == 3) + 2 * (stage == 4))", pbc(), missing="drop")
    rows = effect_rows(result)
    assert rows.level.tolist() == ["1", "2", "3", "4"]
    np.testing.assert_allclose(np.log(rows.hr), result.summary().coef[0] * np.array([0, 0, 1, 2]))


def test_crude_and_complete_case_columns_are_those_fits(filled, data):
    table = filled.cox(ties="breslow", robust=True).table(crude=True, complete_case=True)
    options = {"ties": "breslow", "robust": True}
    complete = bmi.cox(FORMULA, data, missing="drop", **options)
    assert cells(table, "Complete-case HR (95% CI)") == texts(effect_rows(complete))
    crude = []
    for term in FORMULA.removeprefix(DEATH).split(" + "):
        crude += texts(effect_rows(filled.cox(DEATH + term, **options)))
    assert cells(table, "Crude HR (95% CI)") == crude
    assert f"complete cases are {complete.n} patients" in table.attrs["notes"][-1]


def test_a_level_that_no_complete_case_has_costs_only_its_row(data):
    data = data.assign(chol=data.chol.mask(data.edema == 1))
    formula = DEATH + "C(edema) + chol"
    draws = np.random.default_rng(0).choice(data.chol.dropna(), (2, data.chol.isna().sum()))
    result = bmi.Imputations.from_draws(formula, data, {"chol": draws}).cox()
    with pytest.warns(bmi.ConvergenceWarning, match="complete cases cannot estimate"):
        found = cells(result.table(complete_case=True), "Complete-case HR (95% CI)")
    half, chol = texts(effect_rows(bmi.cox(formula, data, missing="drop")))
    assert found == [half, "Not estimable", chol]


def test_curves_are_contrasts_with_the_median(data):
    result = bmi.cox(DEATH + "age + I(age ** 2) + rcs(albumin)", data)
    rows, coef = effect_rows(result, per={"albumin": 0.5}), result.summary().coef
    age = rows[rows.variable == "Age (years)"]
    x = age.level.astype(float)
    assert x.tolist() == data.age.quantile([0.1, 0.25, 0.5, 0.75, 0.9]).round().tolist()
    np.testing.assert_allclose(np.log(age.hr), coef[0] * (x - 51) + coef[1] * (x**2 - 51**2))
    np.testing.assert_allclose(age.p_overall, result.test(["age", "I(age ** 2)"]).p[0])
    albumin = rows[rows.variable == "albumin"]
    assert albumin.level.tolist() == ["3.03", "3.53", "4.03"]
    np.testing.assert_allclose(albumin.p_overall, result.test("albumin").p[0])
    # Under proportional hazards, the ratio is that of the cumulative hazards.
    new = pd.DataFrame({"age": 50, "albumin": [3.03, 3.53, 4.03]})
    hazard = -np.log(result.survival(new, [2000]).estimate)
    np.testing.assert_allclose(albumin.hr, hazard / hazard[1], rtol=1e-6)


def test_main_effects_in_an_interaction_say_where_they_hold(data):
    rows = estimated(effect_rows(bmi.cox(DEATH + "age * sex", data)))
    assert rows.variable.tolist() == [
        "Age (years), per 10, at sex = f",
        "sex, at Age (years) = 51",
        "Age (years), per 10 × sex",
    ]
    centred = bmi.cox(DEATH + "decades * sex", data.assign(decades=(data.age - 51) / 10))
    np.testing.assert_allclose(rows[LIMITS], centred.summary()[LIMITS], rtol=1e-6)
    joint = centred.test(["sex", "decades:sex"]).p[0]
    np.testing.assert_allclose(rows.p_overall.iloc[1], joint, rtol=1e-6)


def test_slopes_within_levels(data):
    result = bmi.cox(DEATH + "age:sex + strata(sex)", data)
    rows = effect_rows(result)
    assert rows.level.tolist() == ["sex = f", "sex = m"]
    apart = [bmi.cox(DEATH + "age", own).summary().hr[0] for _, own in data.groupby("sex")]
    np.testing.assert_allclose(rows.hr, np.power(apart, 10), rtol=1e-6)


def test_effects_that_change_with_time(data):
    result = bmi.cox(DEATH + "tve(albumin, steps=[1000]) + tve(thick, form='log')", data)
    rows, coef = estimated(effect_rows(result)), result.summary().coef
    steps, smooth = rows.iloc[:2], rows.iloc[2:]
    assert steps.level.tolist() == ["up to time 1000", "after time 1000"]
    np.testing.assert_allclose(np.log(steps.hr), [coef[0], coef[0] + coef[1]])
    late, died = data.time > 1000, data.status == 2
    assert steps.patients.tolist() == [len(data), late.sum()]
    assert steps.events.tolist() == [(died & ~late).sum(), (died & late).sum()]
    times = smooth.level.str.removeprefix("Yes, at time ").astype(float)
    assert len(times) == 3
    np.testing.assert_allclose(np.log(smooth.hr), coef[2] + coef[3] * np.log(times))
    np.testing.assert_allclose(smooth.p_overall, result.test("thick").p[0])


def test_each_cause_has_its_own_terms_and_events(data):
    result = bmi.cox(["Surv(time, status) ~ age", "Surv(time, status) ~ sex"], data)
    table = result.table(per={"age": 5}, crude=True, complete_case=True)
    assert table.Cause.tolist() == ["1", "2", ""]
    assert table.Events.tolist() == ["25", "137", "24"]
    assert table["Crude HR (95% CI)"].equals(table["Adjusted HR (95% CI)"])


def test_patients_with_several_rows_count_once():
    data = cgd()
    result = bmi.cox("Surv(tstart, tstop, status, id=id) ~ treat", data)
    rows = effect_rows(result)
    assert rows.patients.tolist() == data.groupby("treat").id.nunique().tolist()
    assert rows.events.tolist() == data.groupby("treat").status.sum().tolist()
    np.testing.assert_allclose(estimated(rows)[LIMITS], result.summary()[LIMITS])


def test_an_infinite_ratio_is_not_printed(data):
    with pytest.warns(bmi.ConvergenceWarning):
        result = bmi.cox(DEATH + "age + spared", data.assign(spared=data.status == 1))
    assert result.table()["HR (95% CI)"].iloc[-1] == "Not estimable"


def test_a_ratio_near_one_gets_the_digits_it_needs(data):
    result = bmi.cox(DEATH + "platelet", data, missing="drop")
    assert result.table(per={"platelet": 1})["HR (95% CI)"][0] == "0.997 (0.996 to 0.999)"
    assert ratio_text(1.4, 1.003, 1.9) == "1.400 (1.003 to 1.900)"
    assert ratio_text(0.0031, 0.00042, 0.0094) == "0.0031 (0.00042 to 0.0094)"
    assert [p_text(p) for p in (0.0499, 0.0501, 0.5)] == ["0.0499", "0.050", "0.50"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per": {"agee": 5}}, "Did you mean 'age'"),
        ({"per": {"sex": 5}}, "continuous covariate in per 'sex'"),
        ({"per": {"age": 0}}, r"per\['age'\] must be a number"),
        ({"per": {"bili": 1}}, "must be above 1"),
        ({"per": 10}, "per must map"),
        ({"labels": {"Age": "Age"}}, "Did you mean 'age'"),
        ({"labels": {"sex": {"f": "Female"}}}, "must be text"),
        ({"labels": ["Age"]}, "labels must map"),
        ({"crude": "no"}, "value of crude"),
    ],
)
def test_bad_arguments(filled, options, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        filled.cox().table(**options)
