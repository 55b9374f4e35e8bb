"""Analyses of a true value that nobody has, and of a covariate that changes."""

import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from bayesmi.pooling.data_sets import DataSets


def given(cohort, truth):
    cells = {}
    for name in (variable.name for variable in cohort.incomplete):
        true = truth[name].to_numpy()[np.isnan(cohort.values[name])]
        cells[name] = np.array([true - 0.1, true + 0.1])
    return bmi.Imputations(DataSets(cohort, cells), 2, "bayes", 1)


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    x, z, first, second = rng.normal(size=(4, 120))
    readings = {"w1": 130 + 15 * (x + first / 2), "w2": 130 + 15 * (x + second / 2)}
    time = rng.exponential(np.exp(-x))
    return pd.DataFrame({"time": time, "status": 1, "x": 130 + 15 * x, "z": z, **readings})


@pytest.fixture(scope="module")
def read(truth):
    data = truth.assign(x=np.nan, z=truth.z.mask(truth.index < 10), other=truth.w1 % 1)
    return given(
        read_cohort("Surv(time, status) ~ x + z", data, readings={"x": ("w1", "w2")}), truth
    )


def test_readings_give_the_unit_and_the_reference(read, truth):
    result = read.cox()
    assert result.table().Variable[0] == "x, per 10"
    reference = result.hazard_ratio_curve("x").attrs["reference"]
    assert reference == pytest.approx(np.median((truth.w1 + truth.w2) / 2))


def test_table_one_of_a_true_value(read, truth):
    table = read.table_one()
    assert table.Observed[1:4].tolist() == ["", "", "120 (100.0%)"]
    assert table.Pooled[2] == f"{truth.x.mean():.0f} ({truth.x.std():.0f})"
    assert "x is the true value behind w1 and w2." in table.attrs["notes"]


@pytest.mark.filterwarnings("error")
def test_a_reading_may_stand_for_its_true_value(read):
    assert read.cox("Surv(time, status) ~ w1 + z").m == 2
    with pytest.warns(bmi.ImputationWarning, match="'other'"):
        read.cox("Surv(time, status) ~ other + z")


def test_table_one_of_visits_describes_entry(truth):
    visits = truth.assign(id=truth.index // 2, start=truth.index % 2)
    visits = visits.assign(stop=visits.start + 1, status=visits.start)
    data = visits.assign(z=visits.z.mask(visits.index < 20).mask(visits.index > 110))
    imputations = given(read_cohort("Surv(start, stop, status, id=id) ~ z", data), visits)
    table, entry = imputations.table_one(), visits.z[::2]
    assert table.Observed[3] == "14 (23.3%)"
    assert table.Pooled[2].startswith(f"{entry.mean():.2f} (")
    assert "z is missing at 29 of all 120 visits." in table.attrs["notes"]
