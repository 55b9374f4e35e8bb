from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayesmi as bmi
from tests.cohorts import mixed
from tests.imputation import test_from_draws

HERE = Path(__file__).parent
FORMULA = "Surv(time, status) ~ age + wt.loss + ecog"
from_long = bmi.Imputations.from_long


@pytest.fixture
def long():
    return pd.read_csv(HERE / "mice_long.csv")


def assert_same(found, expected):
    ours, theirs = (own.to_long(original=True) for own in (found, expected))
    # In a column of objects a gap may be None or NaN.
    pd.testing.assert_frame_equal(ours.mask(ours.isna()), theirs.mask(theirs.isna()))


def test_pooling_equals_mice_also_for_a_column_outside_the_formula():
    """make.R wrote both files."""
    given = from_long(FORMULA, bmi.read(HERE / "mice_long.csv"))
    tables = pd.read_csv(HERE / "mice_pooled.csv").groupby("formula")
    assert len(tables) == 2
    for formula, expected in tables:
        columns = ["coef", "se", "df", "fmi"]
        np.testing.assert_allclose(given.cox(formula).summary()[columns], expected[columns], 1e-6)


@pytest.mark.parametrize("layout", ["mice", "stata"])
def test_it_inverts_to_long_in_any_row_order(layout):
    data = mixed().assign(notes=[[i] for i in range(150)], unfilled=lambda d: d.x.shift())
    made = bmi.Imputations.from_draws(
        test_from_draws.FORMULA, data, test_from_draws.resampled(data)
    )
    shuffled = made.to_long(original=True, layout=layout).sample(frac=1, random_state=0)
    given = from_long(test_from_draws.FORMULA, shuffled)
    assert_same(given, made)
    pd.testing.assert_frame_equal(given.data, data)


def test_statas_own_columns_polars_and_text_ids(long):
    expected = from_long(FORMULA, long)
    tens = from_long(FORMULA, long.assign(**{".id": 10 * long[".id"]})[::-1])
    assert tens.data.index.tolist() == list(range(10, 601, 10))
    stata = long.rename(columns={".imp": "_mi_m", ".id": "_mi_id"})
    stata["_mi_miss"] = np.where(stata["_mi_m"] == 0, 1, np.nan)
    text = long.assign(**{".id": "p" + long[".id"].astype(str), ".imp": long[".imp"].astype(str)})
    imported = stata.assign(mi_m=stata["_mi_m"], mi_id=stata["_mi_id"])
    for other in (stata, imported, text, pl.from_pandas(long)):
        assert_same(from_long(FORMULA, other), expected)


def test_round_off_is_allowed_and_imputation_0_is_kept(long):
    exact = long.assign(age=long.age / 7)
    rounded = exact.age.map(lambda x: float(f"{x:.6g}")).where(long[".imp"] > 0, exact.age)
    assert (rounded != exact.age).any()
    assert_same(from_long(FORMULA, exact.assign(age=rounded)), from_long(FORMULA, exact))


def cell(name, value):
    return lambda d: d.assign(**{name: d[name].where(d.index != 120, value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns=".id"), "needs two columns"),
        (lambda d: d[d[".imp"] > 0], "no imputation 0"),
        (lambda d: d[d[".imp"] == 0], "only the incomplete data"),
        (lambda d: d.drop(index=120), "Imputation 2 lacks the rows with .id 1[,.]"),
        (lambda d: d.drop(index=0), "Imputation 0 lacks"),
        (lambda d: pd.concat([d, d[120:121]]), "Imputation 2 repeats .id 1[,.]"),
        (lambda d: d.assign(mi_m=0, mi_id=1), "number the imputations differently"),
        (lambda d: cell("age", 1e6)(d.assign(age=1e6 + d.age / 10)), "'age' is .* imputation 2"),
        (lambda d: d.assign(ecog=d.ecog.mask(d.ecog[:60].isna().tolist() * 5)), "'ecog' has gaps"),
        (cell(".imp", 1.5), "must number the imputations"),
        (cell(".id", np.nan), "'.id' is missing"),
        (cell("time", 0.5), "'time' is .* but 0.5 in imputation 2, where .id is 1 "),
        (cell("age", np.nan), "'age' is .* but nan in imputation 2"),
        (cell("ecog", "other"), "'ecog' is .* but 'other' in imputation 2"),
        (cell("meal.cal", np.nan), "'meal.cal' is"),
    ],
)
def test_bad_stacks_are_refused(long, change, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        from_long(FORMULA, change(long))


def test_an_unused_column_that_differs_keeps_each_imputations_values(long):
    given = from_long(FORMULA, long.assign(line=long.index))
    assert given[3].line.tolist() == list(range(240, 300))


def test_a_coded_factor_outside_the_formula_stays_a_factor(long):
    coded = long.assign(ecog=long.ecog.map({"fair": 1, "good": 2, "poor": 3}))
    given, labelled = from_long("Surv(time, status) ~ age", coded), from_long(FORMULA, long)
    found = given.cox("Surv(time, status) ~ age + wt.loss + C(ecog)").summary()
    np.testing.assert_allclose(found.se, labelled.cox().summary().se)
    np.testing.assert_allclose(
        given.kaplan_meier(200, by="ecog").estimate, labelled.kaplan_meier(200, by="ecog").estimate
    )
