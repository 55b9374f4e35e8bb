import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayesmi as bmi
from tests.cohorts import mixed

FORMULA = "Surv(time, status) ~ x + log(y) + b + o + g + z"
from_draws = bmi.Imputations.from_draws


def resampled(data, names="xybog", m=3):
    rng = np.random.default_rng(0)
    return {c: rng.choice(data[c].dropna().tolist(), (m, data[c].isna().sum())) for c in names}


def test_cells_land_in_row_order_and_pool_by_rubins_rules():
    data = mixed().set_axis(list("abc") * 50)
    draws = resampled(data)
    given = from_draws(FORMULA, data, draws)
    frames = [data.copy() for _ in range(3)]
    for i, frame in enumerate(frames):
        for name, cells in draws.items():
            frame.loc[data[name].isna(), name] = cells[i]
        pd.testing.assert_frame_equal(given[i], frame)
    each = [bmi.cox(FORMULA, frame).summary() for frame in frames]
    coef, se = np.array([t.coef for t in each]), np.array([t.se for t in each])
    table = given.cox().summary()
    np.testing.assert_allclose(table.coef, coef.mean(0), atol=1e-7)
    np.testing.assert_allclose(table.se**2, (se**2).mean(0) + 4 / 3 * coef.var(0, ddof=1), 1e-6)


def test_they_save_export_and_plot_with_columns_outside_the_formula(tmp_path):
    data = mixed()
    given = from_draws("Surv(time, status) ~ tve(x, form='linear')", data, resampled(data))
    given.save(tmp_path / "a.nc")
    loaded = bmi.load(tmp_path / "a.nc")
    assert (loaded.m, loaded.method, loaded.seed) == (3, "given", None)
    assert "made elsewhere" in repr(loaded)
    pd.testing.assert_frame_equal(loaded.to_long(), given.to_long())
    loaded.cox().ph_test()  # would warn if tve() had been forgotten
    other = "Surv(time, status) ~ log(y) + g"
    direct = from_draws(other, data, resampled(data)).cox().summary()
    pd.testing.assert_frame_equal(loaded.cox(other).summary(), direct)
    given.export(tmp_path / "a.csv")
    again = bmi.Imputations.from_long(other, bmi.read(tmp_path / "a.csv"))
    np.testing.assert_allclose(again.cox().summary().coef, direct.coef)
    assert bmi.plot.imputed(loaded, "g").get_xlabel() == "g"
    with pytest.warns(bmi.ImputationWarning, match="formula did not include 'z'"):
        loaded.cox("Surv(time, status) ~ x + z")


def test_jax_arrays_and_polars_frames():
    data = mixed().assign(b=lambda d: d.b / 10)
    draws = resampled(data, "xb")
    single = {name: jnp.asarray(cells, jnp.float32) for name, cells in draws.items()}
    given = from_draws("Surv(time, status) ~ x + C(b)", pl.from_pandas(data), single)
    np.testing.assert_allclose(given[2].x[data.x.isna()], draws["x"][2], rtol=1e-6)
    np.testing.assert_array_equal(given[2].b[data.b.isna()], draws["b"][2])


def first_cell(value):
    def change(cells):
        cells = cells.astype(object)
        cells[1, 0] = value
        return cells

    return change


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("x", lambda a: a.T, "Transpose"),
        ("x", lambda a: a[0], r"must have shape \(m, \d+\)"),
        ("x", lambda a: a[:0], "must have shape"),
        ("x", lambda a: a[None], "Join the chains"),
        ("x", lambda a: np.ones((3, 150)), "Keep only the rows"),
        ("x", lambda a: [a[0], a[1, 1:]], "must have shape"),
        ("x", lambda a: a[:2], "unequal numbers of imputations: 2 for 'x', 3 for 'y'"),
        ("x", lambda a: np.ma.masked_greater(a, 50), "'x' is still missing"),
        ("x", lambda a: a + 1j, "'x' is not a number"),
        ("x", first_cell(np.nan), "imputation 2 of 3: 'x' is still missing in 1 row"),
        ("x", first_cell(np.inf), "imputation 2 of 3: 'x' is infinite"),
        ("x", first_cell("<5"), "'x' is not a number .* '<5'"),
        ("y", first_cell(0.0), r"imputation 2 of 3: log\(y\) is undefined or infinite"),
        ("b", first_cell(1.4), "'b' is not an observed level .* 1.4. Use 1.0, 3.0"),
        ("g", first_cell("P"), "'g' is not an observed label .* 'P'. Use 'p', 'q', 'r'"),
        ("g", first_cell(None), "'g' is still missing"),
        ("o", lambda a: np.zeros(a.shape, int), "'o' is not an observed label"),
    ],
)
def test_bad_cells_are_refused(name, change, message):
    draws = resampled(mixed())
    with pytest.raises(bmi.BayesmiError, match=message):
        from_draws(FORMULA, mixed(), draws | {name: change(draws[name])})


def test_bad_columns_are_refused():
    data = mixed().assign(twice=lambda d: 2 * d.x)
    draws = resampled(data)
    for formula, bad, message in [
        (FORMULA, draws | {"X": draws["x"]}, "Unknown column 'X'. Did you mean 'x'"),
        (FORMULA, draws | {"z": draws["x"]}, "'z' has no gaps"),
        (FORMULA, resampled(data, "xybo"), "'g' has gaps, but no imputed values"),
        (FORMULA, draws["x"], "draws must map"),
        (FORMULA, draws | {"twice": 2 * draws["x"]}, r"collinear.*outside the formula \('twice'"),
        ("Surv(time, status) ~ x + strata(g)", draws, "strata cannot be imputed"),
    ]:
        with pytest.raises(bmi.BayesmiError, match=message):
            from_draws(formula, data, bad)


def test_two_values_imputed_as_continuous():
    data = mixed()
    draws = {"b": resampled(data, "b")["b"] + 0.25}
    given = from_draws("Surv(time, status) ~ b", data, draws, families={"b": "normal"})
    np.testing.assert_array_equal(given[0].b[data.b.isna()], draws["b"][0])
    with pytest.raises(bmi.BayesmiError, match="imputed as continuous"):
        given.cox("Surv(time, status) ~ C(b)")


def test_a_patient_has_one_value_in_all_rows():
    data, formula = mixed(episodes=True), "Surv(entry, time, status, id=id) ~ x + z"
    data.loc[data.index[data.x.notna() & data.id.duplicated()][0], "x"] = np.nan
    known = data.groupby("id").x.transform("first")
    gaps = data.x.isna()
    cells = np.array([known.fillna(data.id / k)[gaps] for k in (2, 3)])
    assert from_draws(formula, data, {"x": cells})[1].groupby("id").x.nunique().max() == 1
    for rows in (known.notna(), known.isna() & data.id.duplicated()):
        with pytest.raises(bmi.BayesmiError, match="'x' differs between the rows of one patient"):
            from_draws(formula, data, {"x": cells + rows[gaps].to_numpy()})


def test_nothing_missing():
    formula = "Surv(time, status) ~ z"
    plain = bmi.cox(formula, mixed()).summary()
    for draws, m in [({}, 1), ({"z": np.empty((4, 0))}, 4)]:
        given = from_draws(formula, mixed(), draws)
        assert len(given) == m
        pd.testing.assert_frame_equal(given.cox().summary(), plain)
