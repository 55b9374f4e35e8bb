"""Stata, SPSS, SAS, Parquet and Feather files as people keep them."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from pyarrow import feather, parquet

import bayesmi as bmi
from bayesmi.files import compression

WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
}


@pytest.fixture
def write(tmp_path):
    def write(suffix, columns, **options):
        path = tmp_path / f"data.{suffix}"
        WRITERS[suffix](pd.DataFrame(columns), path, **options)
        return path

    return write


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


@pytest.mark.parametrize("code", [99.9, 999999999])
def test_a_code_in_single_precision(tmp_path, write, code):
    frame = pd.DataFrame({"bmi": np.float32([code, 99.8, 25]), "cost": [1e9, 1, 2]})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    for path in (tmp_path / "a.dta", write("parquet", frame), write("feather", frame)):
        found = bmi.read(path, na=[code])
        assert found.bmi.isna().tolist() == [True, False, False]
        assert found.cost.notna().all()


@pytest.mark.parametrize("dtype", [float, "Float32", "float32[pyarrow]", "category"])
def test_a_code_that_was_once_in_single_precision(write, dtype):
    path = write("parquet", {"bmi": pd.Series(np.float32([99.9, 25])).astype(dtype)})
    assert cells(bmi.read(path, na=[99.9]).bmi) == [None, 25]


def test_codes_in_other_types(write):
    days = [datetime.date(9999, 12, 31), datetime.date(2020, 1, 2)]
    columns = {"a": [Decimal("99.90"), Decimal("1.5")], "b": ["99.90", "x"], "c": days, "d": [9, 1]}
    found = bmi.read(write("parquet", columns), na=[99.9, "9999-12-31", 9])
    assert found.isna().to_numpy().tolist() == [[True] * 4, [False] * 4]


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_a_code_that_matches_nothing_warns(write, suffix):
    with pytest.warns(bmi.DataWarning, match="'99'") as caught:
        bmi.read(write(suffix, {"x": [999.0, 1]}), na=[99, 999, "NA"])
    assert "999" not in str(caught[0].message)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_partly_labelled_scale_stays_numbers(write, suffix):
    known = {"ecog": {0: "fully active", 9: "unknown"}}
    path = write(suffix, {"ecog": [0, 1, 2, 9], "x": 1}, variable_value_labels=known)
    with pytest.warns(bmi.DataWarning, match="'0: fully active', '9: unknown'"):
        assert bmi.read(path).ecog.tolist() == [0, 1, 2, 9]
    for code in (9, "Unknown"):
        with pytest.warns(bmi.DataWarning, match="even '0: fully active', because"):
            assert cells(bmi.read(path, na=[code]).ecog) == [0, 1, 2, None]
    levels = bmi.read(path, labels="ecog").ecog.cat.categories
    assert levels.tolist() == ["fully active", "1", "2", "unknown"]
    assert bmi.read(path, names=["x"]).ecog.tolist() == [0, 1, 2, 9]


def test_a_stray_code_among_categories_warns(write):
    known = {"site": {1: "lung", 2: "colon", 3: "breast"}}
    path = write("sav", {"site": [3, 2, 1, 9]}, variable_value_labels=known)
    with pytest.warns(bmi.DataWarning, match="no label for '9'"):
        assert bmi.read(path).site.tolist() == ["breast", "colon", "lung", "9"]
    assert cells(bmi.read(path, na=[9]).site) == ["breast", "colon", "lung", None]


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt", "parquet"])
def test_labels_reads_numbers_as_text(write, suffix):
    path = write(suffix, {"ward": [12, 7.5, np.nan, 99], "x": 1.0})
    assert cells(bmi.read(path, labels=["WARD"], na=[99]).WARD) == ["12", "7.5", None, None]
    with pytest.warns(bmi.DataWarning, match="Did you mean 'ward'"):
        bmi.read(path, labels=["wart"])


def since(origin, text):
    return datetime.datetime.fromisoformat(text) - datetime.datetime.fromisoformat(origin)


@pytest.mark.parametrize(
    ("suffix", "display", "number", "expected"),
    [
        *[("dta", f, 21000, "2017-06-30") for f in ("%td", "%tdDD/NN/CCYY", "%-td", "%dD_m_Y")],
        ("dta", "%tcDDmonCCYY_HH:MM", 21000 * 864e5 + 1500, "2017-06-30 00:00:01.5"),
        # R's .leap.seconds has 27 up to 2017, and 26 before that year's first moment.
        ("dta", "%tC", 21000 * 864e5 + 27e3, "2017-06-30"),
        ("dta", "%tC", 20820 * 864e5 + 25e3, "2016-12-31 23:59:59"),
        ("dta", "%tw", 60 * 52 + 2, "2020-01-15"),
        ("dta", "%tw", -1, "1959-12-24"),
        ("dta", "%tmMon_CCYY", 60 * 12 + 2, "2020-03-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%th", 121, "2020-07-01"),
        *[
            ("sav", f, since("1582-10-14", day).total_seconds(), day)
            for f in ("EDATE10", "MOYR8", "QYR8", "DATETIME23.2")
            for day in ("1583-01-01", "9999-10-01")
        ],
        *[("xpt", f, 21000, "2017-06-30") for f in ("DATE9.", "WORDDATE18.", "E8601DA10.")],
        ("xpt", "DTDATE9.", 21000 * 86400, "2017-06-30"),
    ],
)
def test_date_formats(write, suffix, display, number, expected):
    path = write(suffix, {"end": [number, np.nan], "x": 1.0}, variable_format={"end": display})
    assert cells(bmi.read(path).end) == [datetime.datetime.fromisoformat(expected), None]


@pytest.mark.parametrize(
    ("suffix", "display"), [("sav", "DTIME11"), ("sav", "TIME8"), ("xpt", "TIME8.")]
)
def test_durations_keep_their_days(write, suffix, display):
    path = write(suffix, {"stay": [3.5 * 86400, -60]}, variable_format={"stay": display})
    assert bmi.read(path).stay.tolist() == [pd.Timedelta(hours=84), pd.Timedelta(minutes=-1)]


def test_a_year_stays_a_number(write):
    path = write("dta", {"year": [2020]}, variable_format={"year": "%ty"})
    assert bmi.read(path).year.tolist() == [2020]


def test_an_impossible_date_troubles_only_its_column(write):
    path = write("dta", {"end": [1.9e12, 5], "x": [1, 2]}, variable_format={"end": "%td"})
    assert bmi.read(path, names=["x"]).x.tolist() == [1, 2]
    with pytest.warns(bmi.DataWarning, match="'end' is marked as dates"):
        assert bmi.read(path).end.tolist() == [1.9e12, 5]


def test_far_dates_in_arrow(tmp_path):
    far = [datetime.datetime(1583, 1, 1), None, datetime.datetime(9999, 12, 31)]
    table = pa.table({"day": pa.array(far).cast(pa.date32()), "moment": far})
    parquet.write_table(table, tmp_path / "a.parquet")
    parquet.write_table(table, tmp_path / "spark.parquet", use_deprecated_int96_timestamps=True)
    feather.write_feather(table, tmp_path / "a.arrow")
    for path in tmp_path.iterdir():
        found = bmi.read(path)
        assert cells(found.day) == cells(found.moment) == far


def test_a_column_that_pandas_cannot_hold_is_left_out(tmp_path):
    table = pa.table({"x": [1], "clock": pa.array([10**15], pa.time64("us"))})
    parquet.write_table(table, tmp_path / "a.parquet")
    with pytest.warns(bmi.DataWarning, match="'clock' is left out"):
        assert bmi.read(tmp_path / "a.parquet").to_dict("list") == {"x": [1]}
    with pytest.raises(bmi.BayesmiError, match="Cannot read column 'clock'"):
        bmi.read(tmp_path / "a.parquet", names=["clock"])


@pytest.mark.parametrize(
    ("index", "added"),
    [
        (pd.Index(["p1", "p2"], name="id"), {"id": ["p1", "p2"]}),
        (pd.RangeIndex(1, 3, name="id"), {"id": [1, 2]}),
        (pd.Index(["p1", "p2"]), {"index": ["p1", "p2"]}),
        (pd.MultiIndex.from_tuples([(1, 7), (1, 8)], names=["a", "b"]), {"a": [1, 1], "b": [7, 8]}),
        (pd.Index([5, 6], name="x"), {}),
        (pd.Index([1, 3], name="x"), {"x_": [1, 3]}),
        (pd.Index([9, 2]), {}),
    ],
)
def test_an_index_is_a_column(write, index, added):
    found = bmi.read(write("parquet", pd.DataFrame({"x": [5, 6]}, index)))
    assert list(found.to_dict("list").items()) == [*added.items(), ("x", [5, 6])]


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_categories_that_mean_missing(write, suffix):
    levels = ["low", "NA", "", "high", "high ", "unused", "9"]
    grade = pd.Categorical(["high ", "NA", "", "low", "9", None], levels, ordered=True)
    found = bmi.read(write(suffix, {"grade": grade}), na=[9])
    kept = ["low", "high", "unused"]
    expected = pd.Categorical(["high", None, None, "low", None, None], kept, ordered=True)
    assert_frame_equal(found, pd.DataFrame({"grade": expected}))


@pytest.fixture
def latin(write):
    """An .xpt as SAS on Windows writes it, but for one cell in UTF-8."""
    path = write("xpt", {"unit": ["Qg", "ZZrich"]}, column_labels=["Qmol"])
    content = path.read_bytes().replace(b"Qmol", b"\xb5mol").replace(b"Qg", b"\xb5g")
    path.write_bytes(content.replace(b"ZZ", "ü".encode()))
    return path


def test_each_string_is_decoded_on_its_own(latin):
    with pytest.warns(bmi.DataWarning, match="Windows-1252, as in 'µmol'"):
        found = bmi.read(latin)
    assert found.unit.tolist() == ["µg", "ürich"]
    assert found.attrs["labels"] == {"unit": "µmol"}


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "ISO-8859-1", "cp1252", "mac_roman"])
def test_spellings_of_an_encoding(latin, write, encoding):
    assert bmi.read(latin, encoding=encoding).attrs["labels"] == {"unit": "µmol"}
    assert bmi.read(write("por", {"X": [1.5]}), encoding=encoding).X.tolist() == [1.5]


def test_an_unknown_encoding_is_named(latin):
    with pytest.raises(bmi.BayesmiError, match="encoding 'latin-99'"):
        bmi.read(latin, encoding="latin-99")


def test_variable_labels_survive_imputing_and_saving(write, tmp_path):
    rng = np.random.default_rng(1)
    age = np.where(np.arange(40) < 5, np.nan, rng.normal(size=40))
    columns = {"time": rng.exponential(size=40), "status": 1, "AGE": age}
    path = write("sav", columns, column_labels={"AGE": "Age (years)"})
    data = bmi.read(path, names=["age"])
    formula = "Surv(time, status) ~ age"
    draws = {"age": rng.normal(size=(2, 5))}
    imputations = bmi.Imputations.from_draws(formula, data, draws)
    imputations.save(tmp_path / "a.nc")
    loaded = bmi.load(tmp_path / "a.nc")
    model = bmi.JointModel(formula, data)
    for frame in (data, model.data, imputations.data, imputations[0], loaded.data, loaded[1]):
        assert frame.attrs["labels"] == {"age": "Age (years)"}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("limit", ["MAX_TEXT_CELLS", "MAX_BYTES"])
def test_a_file_past_a_limit_is_refused(write, monkeypatch, suffix, limit):
    path = write(suffix, {"X": np.arange(1000.0), "Y": 1.0})
    assert bmi.read(path).shape == (1000, 2)
    monkeypatch.setattr(compression, limit, 1999)
    with pytest.raises(bmi.BayesmiError, match="past the limit"):
        bmi.read(path)


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_the_limit_is_on_the_unpacked_size(write, monkeypatch, suffix):
    path = write(suffix, {"note": ["x" * 10**6]}, compression="zstd")
    monkeypatch.setattr(compression, "MAX_BYTES", 10**5)
    assert path.stat().st_size < 10**5
    with pytest.raises(bmi.BayesmiError, match="when unpacked"):
        bmi.read(path)
