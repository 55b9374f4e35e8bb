"""What users' data frames hold, and what each case gives."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests.cohorts import FORMULA, cohort, mixed

FULL, GAPS = cohort(200, gaps=False), cohort(200)
PLAIN = bmi.cox(FORMULA, FULL).summary()


def quick(formula, data, **options):
    return bmi.impute(formula, data, method="fcs", m=2, seed=1, iterations=2, **options)


def with_cell(data, column, value):
    data = data.copy()
    data.loc[7, column] = value
    return data


@pytest.mark.parametrize(
    ("codes", "event", "censored"), [([1, 2], "2", "1"), (["alive", "dead"], "'dead'", "'alive'")]
)
def test_status_without_zero_needs_one_of_two_spellings(codes, event, censored):
    data = FULL.assign(status=np.array(codes)[FULL.status])
    spellings = [f"Surv(time, status == {event})", f"Surv(time, status, censored={censored})"]
    with pytest.raises(bmi.BayesmiError) as caught:
        bmi.cox(FORMULA, data)
    for left in spellings:
        assert left in str(caught.value)
        pd.testing.assert_frame_equal(bmi.cox(f"{left} ~ x + b + z", data).summary(), PLAIN)


def test_all_events_and_text_causes():
    assert bmi.cox(FORMULA, FULL.assign(status=1)).summary().cause.tolist() == [1, 1, 1]
    data = mixed().assign(status=lambda d: np.array(["alive", "relapse", "death"])[d.status])
    found = bmi.cox("Surv(time, status, censored='alive') ~ z", data).summary()
    assert found.cause.tolist() == ["death", "relapse"]
    assert_allclose(found.coef[::-1], bmi.cox("Surv(time, status) ~ z", mixed()).summary().coef)


def test_time_zero_and_rounding_noise():
    months = np.floor(FULL.time)
    expected = bmi.cox(FORMULA, FULL.assign(time=months + 1)).summary()
    noisy = FULL.assign(time=months * (1 + 1e-13 * np.arange(200)))
    pd.testing.assert_frame_equal(bmi.cox(FORMULA, noisy).summary(), expected)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (FORMULA, with_cell(GAPS, "time", -1), r"negative in 1 row \(index 7\)"),
        (FORMULA, with_cell(GAPS, "time", np.inf), r"infinite in 1 row \(index 7\)"),
        (FORMULA, with_cell(GAPS, "time", np.nan), "time is missing in 1 row"),
        (FORMULA, with_cell(GAPS, "status", np.nan), "status is missing in 1 row"),
        ("Surv(time, status == 1) ~ x", with_cell(GAPS, "status", np.nan), "missing in 1 row"),
        (FORMULA, with_cell(GAPS, "z", np.inf), "'z' is infinite"),
        (
            "Surv(e, time, status) ~ x",
            with_cell(GAPS.assign(e=0), "e", 99),
            r"not after e.*index 7",
        ),
        (
            "Surv(e, time, status, id=i) ~ z",
            with_cell(GAPS.assign(e=0, i=GAPS.index), "i", 3),
            r"overlap.*index 3, 7",
        ),
        (FORMULA, GAPS.assign(z=4), "'z' is constant"),
        (FORMULA, GAPS.assign(z=np.nan), "'z' is wholly missing"),
        (FORMULA, GAPS.assign(z=2 * FULL.x + 1), "'x', 'z' are collinear"),
        (FORMULA, GAPS.assign(status=0), "no events"),
        (
            FORMULA,
            GAPS.assign(z=[f"p{i}" for i in range(200)]),
            "'z' is a factor with 200 levels.*limit",
        ),
        (FORMULA, with_cell(GAPS.astype({"z": str}), "z", "<0.5"), "'z'.*'<0.5' at index 7"),
        (FORMULA, with_cell(GAPS.astype({"z": object}), "z", "high"), "all numbers or all labels"),
        (
            FORMULA,
            GAPS.assign(z=pd.Timestamp("2020") + pd.to_timedelta(GAPS.index, "D")),
            "Convert it",
        ),
        (FORMULA, pd.concat([GAPS, GAPS.z], axis=1), "2 columns are called 'z'"),
        (FORMULA, GAPS[:0], "no rows"),
        (FORMULA, "data.csv", "bayesmi.read"),
        ("Surv(time, stats) ~ x", GAPS, "Did you mean 'status'"),
        ("Surv(time, status) ~ x + strata(b)", GAPS, "stratum 'b' has gaps"),
        ("Surv(time, status) ~ sqrt(x + 4)", GAPS, "undefined for values"),
        ("Surv(time, status) ~ I(x > 0)", GAPS, "a step in the incomplete"),
    ],
)
def test_refused_before_sampling(formula, data, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.JointModel(formula, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censoring": "independant"}, "Did you mean 'independent'"),
        ({"families": {"x": "lognormel"}}, "Did you mean 'lognormal'"),
        ({"families": {"xx": "normal"}}, "Did you mean 'x'"),
        ({"families": {"x": "binary"}}, "cannot be binary"),
        ({"auxilary": ["z"]}, "Did you mean 'auxiliary'"),
        ({"auxiliary": ["z"]}, "cannot also be auxiliary"),
        ({"method": "byes"}, "Did you mean 'bayes'"),
        ({"discrete": "marginalize"}, "Did you mean 'marginalise'"),
        ({"priors": {"bta": 1}}, "Did you mean 'beta'"),
        ({"priors": {"beta": 0}}, "prior SD beta"),
        ({"priors": {"terms": {"zz": (0, 1)}}}, "Did you mean 'z'"),
        ({"delta": {"z": 1}}, "incomplete covariate"),
        ({"intervals": 0}, "intervals"),
        ({"m": 0}, "m must"),
        ({"seed": -1}, "seed must"),
        ({"chains": 1.5}, "chains must"),
        ({"draws": 10**7, "chains": 1000}, r"estimated [\d,.]+ GB.*fewer draws"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.impute(FORMULA, GAPS, **options)


def test_gap_in_a_changing_covariate_is_refused_by_a_comparator():
    data = with_cell(mixed(episodes=True), "z", np.nan)
    with pytest.raises(bmi.BayesmiError, match="gaps in 'z', which changes over time"):
        bmi.impute("Surv(entry, time, status, id=id) ~ z", data, method="smc")


def test_too_many_strata_to_impute():
    with pytest.raises(bmi.BayesmiError, match="600 strata, past the limit of 500"):
        bmi.JointModel("Surv(time, status) ~ x + strata(s)", cohort(600).assign(s=range(600)))


def test_dates_are_counted_in_days():
    days = np.ceil(FULL.time * 365)
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta(FULL.index, "D")
    data = FULL.assign(days=days, start=start, end=start + pd.to_timedelta(days, "D"))
    expected = bmi.cox("Surv(days, status) ~ tve(x, form='linear')", data).summary()
    for frame in (data, data.assign(start=data.start.dt.date, end=data.end.dt.date)):
        found = bmi.cox("Surv(end - start, status) ~ tve(x, form='linear')", frame).summary()
        pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(bmi.BayesmiError, match="is a date"):
        bmi.cox("Surv(end, status) ~ x", data)


@pytest.mark.parametrize("index", [[3] * 200, [f"p{i}" for i in range(200)]])
@pytest.mark.parametrize(
    ("x", "b"),
    [
        ("Float64", "boolean"),
        ("float32", "Int8"),
        ("double[pyarrow]", "bool[pyarrow]"),
        (object, "category"),
        (float, "string"),
        (float, "string[pyarrow]"),
        (float, object),
    ],
)
def test_dtypes_index_and_unused_columns_come_back(x, b, index):
    data = (
        GAPS.astype({"x": x, "b": b})
        .assign(junk=[[i] for i in range(200)], gap=np.nan)
        .set_axis(index)
    )
    before = data.copy(deep=True)
    imputations = quick(FORMULA, data)
    frame = imputations[1]
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_series_equal(frame.dtypes, data.dtypes)
    pd.testing.assert_frame_equal(frame.drop(columns=["x", "b"]), data.drop(columns=["x", "b"]))
    for name in "xb":
        seen = data[name].notna().to_numpy()
        assert frame[name].notna().all()
        pd.testing.assert_series_equal(frame[name][seen], data[name][seen])
    assert_allclose(
        imputations.cox().summary().coef, quick(FORMULA, GAPS).cox().summary().coef, rtol=1e-4
    )


def test_polars_and_integers_modelled_as_continuous():
    data = GAPS.assign(x=(10 * GAPS.x).round().astype("Int64"))
    frame = quick(FORMULA, data)[0]
    assert frame.x.dtype.kind == "f"
    assert_allclose(quick(FORMULA, pl.from_pandas(data))[0].x, frame.x.astype(float))


def test_few_values_are_continuous_with_a_note():
    data = GAPS.assign(x=GAPS.x.round().clip(-1, 2))
    with pytest.warns(bmi.DataWarning, match="'x' has only 4 values"):
        model = bmi.JointModel(FORMULA, data)
    assert model.families == {"x": "ordinal", "b": "binary"}
    assert "~ x + b" in str(model)
    assert "C(x)" in str(model)
    assert bmi.JointModel("Surv(time, status) ~ C(x)", data).families == {"x": "nominal"}
    assert set(quick(FORMULA, data, families={"x": "ordinal"})[0].x) == {-1, 0, 1, 2}


def test_missing_codes_get_a_note():
    with pytest.warns(bmi.ModelWarning, match="'z' is 999"):
        assert "holds 999" in repr(bmi.cox(FORMULA, with_cell(FULL, "z", 999)))


def test_odd_names_and_labels():
    data = FULL.set_axis(["t.days", "décès", "µ mol/l", "log", "class"], axis=1).assign(
        time="?", status=None
    )
    data["log"] = np.where(FULL.b == 1, "≥5 [a~b]", "<5 `$`")
    table = bmi.cox("Surv(t.days, décès) ~ I(`µ mol/l` * 1) + log + class", data).summary()
    assert table.term[1] == "log[T.≥5 [a~b]]"
    assert_allclose(table.coef, PLAIN.coef)


def test_unused_levels_stay_in_the_dtype_and_out_of_the_model():
    data = GAPS.assign(b=pd.Categorical(GAPS.b, [7.0, 1.0, 0.0]))
    imputations = quick(FORMULA, data)
    assert imputations[0].b.dtype == data.b.dtype
    assert imputations.cox().summary().term[1] == "b[T.0.0]"


def test_units_and_order_do_not_change_a_cox_fit():
    data = FULL.assign(time=FULL.time * 365, x=FULL.x * 1e-3, z=FULL.z + 1e6)
    table = bmi.cox(FORMULA, data.sample(frac=1, random_state=0).iloc[:, ::-1]).summary()
    assert_allclose(
        table[["coef", "se"]], PLAIN[["coef", "se"]] * np.array([[1e3], [1], [1]]), rtol=1e-7
    )


def test_a_hundred_covariates():
    rng = np.random.default_rng(0)
    data = cohort(1500, gaps=False).join(pd.DataFrame(rng.normal(size=(1500, 97))).add_prefix("v"))
    formula = "Surv(time, status) ~ " + " + ".join(data.columns[2:])
    table = quick(formula, data.assign(v0=data.v0.mask(rng.random(1500) < 0.2))).cox().summary()
    assert len(table) == 100
    assert np.mean((table.coef / table.se)[3:] ** 2) == pytest.approx(1, abs=3 * (2 / 97) ** 0.5)
