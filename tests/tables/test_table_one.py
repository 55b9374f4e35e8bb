import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from tests.datasets import cgd, pbc

nan = np.nan


@pytest.fixture(scope="module")
def small():
    data = pd.DataFrame(
        {
            "time": [1, 2, 3, 4, 5, 6, 7, 8],
            "status": [1, 0, 2, 1, 0, 0, 1, 0],
            "x": [10, 20, 30, nan, 50, 60, 70, 80],
            "arm": ["a", "a", "a", "a", "b", "b", None, None],
            "extra": [nan, 3, 1, 4, 1, 5, 9, 2],
            "site": ["n", "s", "n", "s", "n", "s", "n", None],
        }
    )
    data.attrs["labels"] = {"x": "From the file", "arm": "Arm"}
    draws = {"x": [[40], [48]], "arm": [["a", "a"], ["b", "b"]], "extra": [[2], [6]]}
    with warnings.catch_warnings(action="ignore", category=bmi.DataWarning):  # So few values.
        return bmi.Imputations.from_draws("Surv(time, status) ~ x + arm", data, draws)


def indexed(table):
    variable = table.Variable.mask(table.Variable == "").ffill()
    return table.drop(columns="Variable").set_index([variable, "Level"]).T.to_dict("list")


def test_overall_by_hand(small):
    table = small.table_one(labels={"x": "Dose"})
    assert table.columns.tolist() == ["Variable", "Level", "Observed", "Pooled"]
    found = indexed(table)
    assert found["Patients", ""] == ["8", "8"]
    assert found["Dose", "Median (IQR)"] == ["50.0 (25.0 to 65.0)", "47.0 (27.5 to 62.5)"]
    # Sums of squares about the mean: 4171.4 observed; 4200 and 4176 completed.
    assert found["Dose", "Mean (SD)"] == ["45.7 (26.4)", "45.5 (24.5)"]
    assert found["Dose", "Missing"] == ["1 (12.5%)", ""]
    assert found["Arm", "a"] == ["4 (66.7%)", "5 (62.5%)"]
    assert found["Arm", "Missing"] == ["2 (25.0%)", ""]
    assert found["Events", "1"] == ["3 (37.5%)"] * 2
    assert found["Events", "2"] == ["1 (12.5%)"] * 2
    # The reverse curve is 6/7 at 2, 9/14 at 5 and 3/7 at 6.
    assert found["Follow-up", "Median"] == ["6.00"] * 2


def test_by_an_imputed_group(small):
    table = small.table_one("arm")
    assert table.columns[2:].tolist() == [
        "Arm = a: observed",
        "Arm = a: pooled",
        "Arm = b: observed",
        "Arm = b: pooled",
        "Arm missing",
    ]
    found = indexed(table)
    assert found["Patients", ""] == ["4", "5", "2", "3", "2"]
    means = [float(cell.split()[0]) for cell in found["From the file", "Mean (SD)"]]
    assert means == pytest.approx([20, (250 / 6 + 108 / 4) / 2, 55, (55 + 65) / 2, 75], abs=0.05)
    assert found["Events", "1"][1].endswith("(50.0%)")


def test_complete_against_incomplete_ignores_auxiliary_gaps(small):
    found = indexed(small.table_one(compare_complete=True))
    assert found["Patients", ""] == ["5", "3", "3"]
    assert found["Events", "1"] == ["1 (20.0%)", "2 (66.7%)", "2 (66.7%)"]
    assert found["Arm", "b"] == ["2 (40.0%)", "0 (0.0%)", "1 (33.3%)"]


def test_a_group_outside_the_imputation_warns_and_loses_nobody(small):
    with pytest.warns(bmi.ImputationWarning, match="did not include 'site'"):
        assert indexed(small.table_one("site"))["Patients", ""] == ["4", "4", "3", "3", "1"]
    assert indexed(small.table_one("status"))["Patients", ""] == ["4", "4", "3", "3", "1", "1"]


def test_patients_with_several_rows_count_once():
    data = cgd().sample(frac=1, random_state=0)
    formula = "Surv(tstart, tstop, status, id=id) ~ treat + age"
    filled = bmi.impute(formula, data, method="fcs", m=2, seed=0, progress=False)
    found = indexed(filled.table_one("treat"))
    patients = data.groupby(["treat", "id"]).agg({"age": "first", "status": "sum"})
    arms = [own for _, own in patients.groupby("treat")]
    assert found["Patients", ""] == ["65", "63"]
    assert found["age", "Mean (SD)"] == [f"{a.age.mean():.1f} ({a.age.std():.1f})" for a in arms]
    assert found["Events", ""] == ["56", "20"]
    assert found["Patients with an event", ""] == ["30 (46.2%)", "14 (22.2%)"]


def test_follow_up_by_group_is_lifelines_and_scores_are_counted():
    data = pbc()
    filled = bmi.impute(
        "Surv(time, status) ~ sex + edema + chol", data, method="fcs", m=2, seed=0, progress=False
    )
    found = indexed(filled.table_one("sex"))
    for (_, own), cell in zip(data.groupby("sex"), found["Follow-up", "Median"][::2], strict=True):
        reverse = lifelines.KaplanMeierFitter().fit(own.time, own.status == 0)
        assert float(cell) == reverse.median_survival_time_
    assert found["edema", "1"][0] == "17 (4.5%)"
    with pytest.raises(bmi.BayesmiError, match="'age' has 344 different values"):
        filled.table_one("age")


@pytest.mark.parametrize(
    ("by", "message"),
    [("armm", "Did you mean 'arm'"), ("x", "imputed as continuous"), (["arm"], "one column")],
)
def test_bad_groups(small, by, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        small.table_one(by)


def test_an_attribute_named_labels_may_be_somebody_elses():
    data = pd.DataFrame({"t": [1, 2, 3, 4, 5, 6], "d": 1, "x": [3.0, 1, 4, 1, 5, 9]})
    data.attrs["labels"] = ["training", "2020"]
    with warnings.catch_warnings(action="ignore"):
        assert bmi.cox("Surv(t, d) ~ x", data).table()["Variable"].tolist() == ["x, per 1"]


def test_the_key_explains_only_the_rows_that_are_there(small):
    def key(*by, layout):
        return small.table_one(*by, layout=layout).attrs["notes"][0]

    assert key(layout="full") == (
        "Levels are n (%) of the patients with a value. Missing values and events are n (%) of all "
        "patients. IQR, interquartile range; SD, standard deviation."
    )
    assert "Levels" not in key("arm", layout="paper")
    assert "events" not in key(layout="imputed")
