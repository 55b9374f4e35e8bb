import datetime
import decimal
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmi as bmi
from bayesmi.files.saved_format import read_archive, write_archive
from bayesmi.files.writing import atomic
from bayesmi.formula import splines
from tests.cohorts import FORMULA, cohort, mixed

VERSION_1 = Path(__file__).with_name("version1")


def quick(data):
    return bmi.impute(FORMULA, data, method="fcs", m=2, seed=1, iterations=2)


def test_a_loaded_fit_imputes_and_predicts_as_the_original(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, new = bmi.load(tmp_path / "fit.nc"), cohort()[:4]
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.impute(5).to_long(), fit.impute(5).to_long())
    pd.testing.assert_frame_equal(loaded.survival(new, 2), fit.survival(new, 2))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 65),
        pd.Index(["a", "b"] * 30, name="who"),
        pd.MultiIndex.from_product([range(20), list("abc")], names=["n", None]),
        pd.date_range("2020", periods=60, tz="UTC"),
    ],
)
def test_every_column_comes_back_whole(tmp_path, index):
    odd = [
        None,
        1,
        "a",
        [1, (2, b"x")],
        {"k": 1.5},
        decimal.Decimal("1.10"),
        datetime.date.min,
        pd.NA,
        np.nan,
        2**70,
    ]
    data = cohort(60).astype({"x": "Float64", "b": "boolean"})
    data = data.assign(
        odd=odd * 6,
        text=pd.Series(["é", None] * 30, dtype=object),
        default_text=["a", None] * 30,
        string=pd.array(["a", None] * 30, "string"),
        arrow=pd.array([1, None] * 30, "int32[pyarrow]"),
        bands=pd.cut(data.z, 3),
        level=pd.Categorical([3, 1] * 30, [3, 2, 1], ordered=True),
        span=pd.to_timedelta(range(60), "D"),
        month=pd.period_range("2020", periods=60, freq="M"),
    ).set_axis(index)
    data[7] = np.float32(0.1)
    imputations = quick(data)
    imputations.save(tmp_path / "a.nc")
    loaded = bmi.load(tmp_path / "a.nc")
    pd.testing.assert_frame_equal(loaded[1], imputations[1], check_exact=True)
    pd.testing.assert_frame_equal(loaded.traces, imputations.traces)
    assert repr(loaded) == repr(imputations)


def test_files_are_whole_and_replaced_only_on_request(imputations, tmp_path):
    path = tmp_path / "a.nc"
    path.write_text("mine")
    with pytest.raises(bmi.BayesmiError, match="overwrite=True"):
        imputations.save(path)
    with pytest.raises(bmi.BayesmiError, match=r"column 'thing'.*pickle"):
        quick(cohort().assign(thing=object())).save(path, overwrite=True)

    def interrupted():
        with atomic(path, True) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a.nc", "mine")]
    imputations.save(path, overwrite=True)
    assert len(bmi.load(path)) == 20


def test_bad_files_get_clear_errors(tmp_path):
    whole, path = (VERSION_1 / "imputations.nc").read_bytes(), tmp_path / "a.nc"
    for content in (whole[: len(whole) // 2], b"time,status\n", b""):
        path.write_bytes(content)
        with pytest.raises(bmi.BayesmiError, match="truncated, damaged"):
            bmi.load(path)
    for attributes, message in (
        ({}, "did not write"),
        ({"format": "bayesmi", "format_version": 99}, "Upgrade"),
    ):
        xr.Dataset({"a": 1}, attrs=attributes).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(bmi.BayesmiError, match=message):
            bmi.load(path)


def test_a_file_runs_no_code(tmp_path):
    path, witness = tmp_path / "a.nc", tmp_path / "ran"
    bmi.impute("Surv(time, status) ~ x + exp(z)", cohort(), method="fcs", m=2, seed=1).save(path)
    _, header, arrays = read_archive(path)
    changes = [
        ("x + exp(z)", f"open('{witness}', 'w')", "Unknown function"),
        ("x + exp(z)", f"I(x + exec(`open('{witness}', 'w')`))", "Unknown function"),
        ('"value": "exp"', '"value": "save"', "Unknown function"),
        ('"class": "Outcome"', '"class": "Popen"', "'Popen', that this bayesmi lacks"),
    ]
    for old, new, message in changes:
        write_archive(path, json.loads(json.dumps(header).replace(old, new)), arrays, True)
        with pytest.raises(bmi.BayesmiError, match=message):
            bmi.load(path)
    assert not witness.exists()


def test_draws_that_do_not_fit_their_model_are_refused(fit, tmp_path):
    fit.save(tmp_path / "a.nc")
    _, header, arrays = read_archive(tmp_path / "a.nc")
    draws = header["record"]["fields"]["draws"]["fields"]["parameters"]["dict"]
    draws["x_coef"] = draws["b_coef"]
    write_archive(tmp_path / "b.nc", header, arrays, False)
    with pytest.raises(bmi.BayesmiError, match="do not belong"):
        bmi.load(tmp_path / "b.nc")


def test_loading_derives_nothing_again(tmp_path, monkeypatch):
    data = mixed().assign(bands=lambda d: pd.qcut(d.z, 3))
    formula = "Surv(entry, time, status > 0) ~ rcs(x) + tve(b, knots=3) + bands"
    with pytest.warns(bmi.ConvergenceWarning):
        fit = bmi.JointModel(formula, data).fit(chains=2, draws=10, seed=1, progress=False)
    fit.save(tmp_path / "a.nc")
    monkeypatch.setitem(splines.COVARIATE_KNOTS, 4, (10, 40, 60, 90))
    monkeypatch.setitem(splines.TIME_KNOTS, 3, (20, 50, 80))
    monkeypatch.setattr("bayesmi.joint.hazards.baseline.LEAST_EVENTS", 20)
    assert repr(bmi.JointModel(formula, data)) != repr(fit.model)
    with pytest.warns(bmi.ConvergenceWarning):
        loaded = bmi.load(tmp_path / "a.nc")
    assert (loaded.knots, repr(loaded.model)) == (fit.knots, repr(fit.model))
    pd.testing.assert_frame_equal(loaded.survival(data[:5], 2), fit.survival(data[:5], 2))
