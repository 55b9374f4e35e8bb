"""Exports are read back by libraries other than their writers, where there is one.

Run as a module, this writes the exports that exports.R pools into exports_pooled.csv.
"""

import datetime
import decimal
import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import bayesmi as bmi

FORMULA = "Surv(time, status) ~ x + smoker + stage + site + grade"
SUFFIXES = [".csv", ".xlsx", ".parquet", ".dta", ".sav", ".zsav"]
STAGES = ["low", "middle", "high"]
N = 60


def trial():
    """Made by arithmetic, so that R's frozen numbers do not depend on a random stream."""
    i = np.arange(N)
    data = pd.DataFrame(
        {
            "time": 1 + (i * 37 % 41) / 3,
            "status": i % 5 > 0,
            "x": pd.Series(np.sin(i)).mask(i % 6 == 1),
            "smoker": pd.Series(i * i % 7 > 1, dtype="boolean").mask(i % 9 == 2),
            "stage": pd.Categorical.from_codes(np.where(i % 8 == 3, -1, i % 3), STAGES, True),
            "site": pd.Series(np.where(i % 11 > 4, "Zürich", "Bern")).mask(i % 10 == 4),
            "grade": pd.Categorical(2 * (i // 4 % 3)),
        }
    )
    data.attrs["labels"] = {"x": "Bilirubin, µmol/l"}
    return data.set_axis(pd.Index([f"P{k:02}" for k in i], name="patient"))


def filled(data, formula=FORMULA):
    draws = {}
    for name, column in trial().items():
        if name in data and column.isna().any():
            seen, gaps = data[name].dropna().tolist(), column.isna().sum()
            draws[name] = [seen[start : start + gaps] for start in (0, 7, 20)]
    return bmi.Imputations.from_draws(formula, data, draws)


@pytest.fixture(scope="module")
def given():
    return filled(trial())


def table(imputations):
    return imputations.cox().summary()[["coef", "se", "df", "fmi"]]


def first_set(path):
    """The incomplete data in a file, without bayesmi's reader."""
    if path.suffix == ".dta":
        return pyreadstat.read_dta(str(path), apply_value_formats=True)[0][:N]
    if path.suffix == ".sav":
        return pyreadstat.read_sav(str(path), apply_value_formats=True)[0][:N]
    if path.suffix == ".xlsx":
        return pd.read_excel(path, dtype=object, engine="openpyxl")[:N]
    return pd.read_parquet(path)[:N]


def test_r_reproduces_the_pooled_table_from_our_files(given):
    tables = pd.read_csv(Path(__file__).with_name("exports_pooled.csv")).groupby("file")
    assert len(tables) == 3
    for _, found in tables:
        np.testing.assert_allclose(table(given), found[["coef", "se", "df", "fmi"]], 1e-6)


@pytest.mark.parametrize("layout", ["mice", "stata", "spss"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_from_long_takes_each_export_back(given, tmp_path, suffix, layout):
    given.export(tmp_path / f"a{suffix}", layout=layout)
    long, formula = bmi.read(tmp_path / f"a{suffix}"), FORMULA
    if suffix in (".csv", ".xlsx"):  # They keep neither factors nor their order.
        long["stage"] = pd.Categorical(long.stage, STAGES)
        formula = FORMULA.replace("grade", "C(grade)")
    back = bmi.Imputations.from_long(formula, long)
    np.testing.assert_allclose(table(back), table(given), 1e-9)
    assert list(back.data.columns) == [*given.data.columns, "patient"]
    assert back[2].patient.tolist() == given.data.index.tolist()


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.XLSX", b"PK"),
        ("a.parquet", b"PAR1"),
        ("a.dta", b"<stata_dta><header><release>118"),
        ("a.sav", b"$FL2"),
        ("a.zsav", b"$FL3"),
        ("a.csv.gz", b"\x1f\x8b"),
        ("a.txt", b".imp,.id,time,status,"),
        ("a", b".imp,.id,time,status,"),
    ],
)
def test_the_name_gives_the_format(given, tmp_path, name, start):
    given.export(tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(("suffix", "key"), [("dta", "mi_m"), ("sav", "Imputation_")])
def test_stata_and_spss_get_numbers_with_labels(given, tmp_path, suffix, key):
    given.export(tmp_path / f"a.{suffix}")
    found, meta = getattr(pyreadstat, f"read_{suffix}")(str(tmp_path / f"a.{suffix}"))
    assert list(found.columns[:2]) == [key, "mi_id"]
    assert found[key].tolist() == np.repeat([0, 1, 2, 3], N).tolist()
    assert list(found.select_dtypes(exclude="number")) == ["patient"]
    assert meta.variable_value_labels == {
        "stage": {1: "low", 2: "middle", 3: "high"},
        "site": {1: "Bern", 2: "Zürich"},
        "grade": {0: "0", 2: "2", 4: "4"},
    }
    np.testing.assert_array_equal(found.stage[:5], [1, 2, 3, np.nan, 2])
    np.testing.assert_array_equal(found.smoker[:4], [0, 0, np.nan, 1])
    np.testing.assert_array_equal(found.x, given.to_long(original=True).x)
    assert meta.column_names_to_labels["x"] == "Bilirubin, µmol/l"
    assert suffix == "dta" or meta.variable_measure["stage"] == "ordinal"


def test_a_boolean_status_suits_the_program(given, tmp_path):
    for layout, expected in {"mice": {"TRUE", "FALSE"}, "stata": {"1", "0"}}.items():
        given.export(tmp_path / layout, layout=layout)
        assert set(pd.read_csv(tmp_path / layout, dtype=str).status) == expected


def test_spss_own_layout_has_no_ids(given):
    long = given.to_long(original=True, layout="spss").drop(columns="mi_id")
    labelled = pd.Categorical.from_codes(long.Imputation_, ["Original data", "1", "2", "3"])
    for frame in (long, long.assign(Imputation_=labelled), long.sort_values("time", kind="stable")):
        np.testing.assert_allclose(table(bmi.Imputations.from_long(FORMULA, frame)), table(given))
    with pytest.raises(bmi.BayesmiError, match="Observed cells must be the same"):
        bmi.Imputations.from_long(FORMULA, long.sample(frac=1, random_state=0))


def test_text_stays_text(tmp_path):
    texts = ["=1+1", "#REF!", "-ve", "@x", "007", "'a"]
    made = filled(trial().assign(**{"=note": texts * 10}))
    made.export(tmp_path / "a.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["J"][:7]
    assert [(c.value, c.data_type) for c in cells] == [(t, "s") for t in ["=note", *texts]]
    made.export(tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["'=note"][0] == "'=1+1"
    made.export(tmp_path / "b.csv", escape=False)
    assert pd.read_csv(tmp_path / "b.csv")["=note"][0] == "=1+1"


def test_a_sheet_too_long_by_its_header_is_refused(tmp_path):
    data = pd.DataFrame({"time": np.arange(2**12) + 1.0, "status": 1, "x": np.arange(2**12) % 2})
    data.loc[0, "x"] = np.nan
    made = bmi.Imputations.from_draws("Surv(time, status) ~ x", data, {"x": np.ones((255, 1))})
    with pytest.raises(bmi.BayesmiError, match=r"1,048,576 rows.*holds 1,048,575.*\.csv"):
        made.export(tmp_path / "a.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "added"),
    [
        (lambda d: d, {}),
        (lambda d: d.set_axis(d.index + 100), {"index": 100}),
        (lambda d: d.rename_axis("id"), {"id": 0}),
        (lambda d: d.rename_axis("x"), {"x_": 0}),
        (lambda d: d.set_index("time", drop=False), {}),
        (lambda d: d.set_index([["a"] * N, d.index + 5]), {"index": "a", "index_": 5}),
    ],
)
def test_an_index_that_says_something_becomes_columns(tmp_path, change, added):
    filled(change(trial().reset_index(drop=True))).export(tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").iloc[N, 9:].to_dict() == added


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_names_are_made_valid_and_found_again(tmp_path, suffix):
    long = "é" * 70
    names = [
        "wt.loss",
        "wt loss",
        "wt_loss",
        f"{long}1",
        f"{long}2",
        "1st",
        "with",
        "X",
        "µg",
        "体重",
    ]
    data = trial().assign(**{n: np.cos((j + 2) * np.arange(N)) for j, n in enumerate(names)})
    formula = "Surv(time, status) ~ x + " + " + ".join(f"`{name}`" for name in names)
    made = filled(data, formula)
    with pytest.warns(bmi.DataWarning, match="'1st' is written as 'v_1st'"):
        made.export(tmp_path / f"a{suffix}")
    found = first_set(tmp_path / f"a{suffix}")
    assert {"wt_loss", "体重", "v_with"} <= set(found.columns)
    back = bmi.Imputations.from_long(formula, bmi.read(tmp_path / f"a{suffix}"))
    np.testing.assert_array_equal(back.data[names], data[names])


@pytest.mark.parametrize("suffix", SUFFIXES[1:5])
def test_repeated_and_numeric_names(tmp_path, suffix):
    extra = pd.DataFrame([[1, 2, 3, 4]] * N, trial().index, ["a", "a", "a", 7])
    with pytest.warns(bmi.DataWarning, match="'a' is written as"):
        filled(pd.concat([trial(), extra], axis=1)).export(tmp_path / f"a{suffix}")
    assert first_set(tmp_path / f"a{suffix}").iloc[0, 9:13].tolist() == [1, 2, 3, 4]


def pair(value, dtype=None):
    return pd.Series([value, None] * (N // 2), trial().index, dtype)


@pytest.mark.parametrize("suffix", SUFFIXES[1:5])
def test_awkward_columns_keep_their_values(tmp_path, suffix):
    same = {
        "count": pair(3, "Int8"),
        "big": pair(2**40 + 1, "UInt64"),
        "single": pair(0.5, "Float32"),
        "arrow": pair(4, "int64[pyarrow]"),
        "sparse": pair(2.0, "Sparse[float]"),
        "money": pair(decimal.Decimal("1.25")),
        "text": pair("naïve", "string"),
        "essay": pair("é word" * 600),
        "flag": pair(True, object),
    }
    dates = {
        "day": pair(datetime.date(2020, 2, 29)),
        "never": pair(datetime.date(9999, 12, 31)),
        "last": pair(datetime.datetime(9999, 12, 31, 23, 59, 59)),
        "moment": pair(pd.Timestamp("1955-03-04 05:06:07")),
        "arrow_day": pair(datetime.date(2001, 1, 2), "date32[pyarrow]"),
    }
    empty = {"nothing": pair(None, object), "no_text": pair(None, "string")}
    bands = pd.cut(np.arange(N), [-1, 30, 99])
    filled(trial().assign(**same, **dates, **empty, band=bands)).export(tmp_path / f"a{suffix}")
    found = first_set(tmp_path / f"a{suffix}")
    for name, column in same.items():
        assert found[name][0] == column.iloc[0], name
    for name, column in dates.items():
        assert pd.Timestamp(found[name][0]) == pd.Timestamp(column.iloc[0]), name
    for name in {**same, **dates, **empty}:
        assert pd.isna(found[name][1]) or found[name][1] == "", name
    assert found.band[0] == "(-1, 30]"


@pytest.mark.parametrize(
    ("column", "suffixes", "expected"),
    [
        (pd.Series([1, "a"] * 30).to_numpy(), ".xlsx .dta .sav .parquet", "1"),
        (pair(1j, object), ".xlsx .dta .sav .parquet", "1j"),
        (pair([1, 2], object), ".xlsx .dta .sav", "[1, 2]"),
        (pair(2**53 + 1, "Int64"), ".xlsx .dta .sav", "9007199254740993"),
        (pair(np.inf), ".xlsx .dta .sav", "inf"),
        (pair(pd.Timedelta(hours=36)), ".xlsx .dta .sav", 1.5),
        (pair(pd.Timestamp("2020-01-01 12:00+02:00")), ".xlsx .dta .sav", "2020-01-01 10:00:00"),
        (pair(datetime.date(1500, 1, 1)), ".xlsx .sav", "1500-01-01"),
        (pair("é" * 61, "category"), ".sav", "é" * 61),
    ],
)
def test_a_column_that_changes_type_is_named(tmp_path, column, suffixes, expected):
    made = filled(trial().assign(odd=column))
    for suffix in suffixes.split():
        with pytest.warns(bmi.DataWarning, match="Column 'odd'"):
            made.export(tmp_path / f"a{suffix}")
        assert str(first_set(tmp_path / f"a{suffix}").odd[0]) == str(expected)


@pytest.mark.parametrize(
    ("column", "suffixes"),
    [
        (pair("a\0b"), ".xlsx .dta .sav"),
        (pair("a" * 32_768), ".xlsx .sav"),
        (pd.Categorical([1, "1"] * 30), ".xlsx .dta .sav .parquet"),
    ],
)
def test_a_column_that_would_be_damaged_is_refused(tmp_path, column, suffixes):
    made = filled(trial().assign(odd=column))
    for suffix in suffixes.split():
        with pytest.raises(bmi.BayesmiError, match="Column 'odd' has"):
            made.export(tmp_path / f"a{suffix}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", SUFFIXES[:5])
def test_outcomes_of_other_types_come_back(tmp_path, suffix):
    data = trial()[["x"]].assign(start=pd.Timestamp("2020-01-01"))
    data["span"] = pd.to_timedelta(np.ceil(trial().time), unit="D")
    data["end"] = data.start + data.span
    data["code"] = pd.Categorical(trial().status.astype(int))
    data["state"] = np.where(trial().status, "dead", "alive")
    for j, left in enumerate(["span, code", "end - start, state == 'dead'"]):
        formula = f"Surv({left}) ~ x"
        made = filled(data.drop(columns="span") if j else data, formula)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "To suit the format, column 'end'")
            made.export(tmp_path / f"{j}{suffix}")
        back = bmi.Imputations.from_long(formula, bmi.read(tmp_path / f"{j}{suffix}"))
        np.testing.assert_allclose(table(back), table(made), 1e-9)


if __name__ == "__main__":
    for extension in ("csv", "dta", "sav"):
        filled(trial()).export(Path(sys.argv[1], f"long.{extension}"))
