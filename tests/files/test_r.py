"""Files that R and haven wrote, with from_r/make.R."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from bayesmi.files import compression

FOLDER = Path(__file__).parent / "from_r"
LABELS = {"bili": "Bilirubin (µmol/l)", "arm": "Treatment"}


def dates(*texts):
    return np.array(texts, "datetime64[us]")


COHORT = pd.DataFrame(
    {
        "days": [310, 12, 845, 77],
        "visits": [2, np.nan, 0, 5],
        "bili": [1.5, np.nan, 0.25, 1 / 3],
        "died": [True, False, True, True],
        "smoker": pd.array([True, None, False, True]),
        "centre": ["Zürich", "Bern", np.nan, "Bern"],
        "arm": pd.Categorical(["drug", "placebo", None, "drug"], ["placebo", "drug"]),
        "pain": pd.Categorical(
            ["severe", "none", "mild", None], ["none", "mild", "moderate", "severe"], ordered=True
        ),
        "seen": dates("2020-02-29", "NaT", "1583-01-01", "9999-12-31"),
        "drawn": dates("2020-06-01T08:30:15", "NaT", "1959-12-31T23:59:59", "2021-01-01"),
    }
)


@pytest.mark.parametrize(
    ("name", "sheet"),
    [
        ("cohort.rds", None),
        ("cohort_xz.rds", None),
        ("cohort_plain.rds", None),
        ("cohort_version2.rds", None),
        ("cohort_tibble.rds", None),
        ("cohort_bzip2.rda", None),
        ("one.RData", None),
        ("two.RData", "cohort"),
        ("list.rds", "cohort"),
    ],
)
def test_rs_own_files_read_back_equal(name, sheet):
    found = bmi.read(FOLDER / name, sheet=sheet)
    assert_frame_equal(found, COHORT, check_exact=True)
    assert found.attrs == {"labels": LABELS}


@pytest.mark.parametrize("suffix", ["dta", "sav", "zsav", "xpt"])
def test_havens_files_read_back_equal(suffix):
    """These formats have no logicals, Stata has no ordinals, and .xpt no value labels."""
    expected = COHORT.astype({"died": int, "smoker": float})
    expected["pain"] = COHORT.pain.cat.remove_unused_categories()
    if suffix == "dta":
        expected["pain"] = expected.pain.cat.as_unordered()
    else:
        expected = expected.astype({"days": float, "died": float})
    if suffix == "xpt":
        expected = expected.assign(arm=[2, 1, np.nan, 2], pain=[4, 1, 2, np.nan])
    found = bmi.read(FOLDER / f"cohort.{suffix}")
    assert_frame_equal(found, expected, check_exact=True)
    codes = {
        "arm": [[[1, "placebo"], [2, "drug"]], True],
        "pain": [[[1, "none"], [2, "mild"], [3, "moderate"], [4, "severe"]], True],
    }
    assert json.loads(found.attrs.pop("codes", "null")) == (None if suffix == "xpt" else codes)
    assert found.attrs == {"labels": LABELS}


def test_row_names_are_a_column_unless_they_are_row_numbers():
    centres = bmi.read(FOLDER / "two.RData", sheet="centres")
    assert centres.to_dict("list") == {"row_names": ["Bern", "Basel"], "beds": [120, 80]}
    subset = bmi.read(FOLDER / "subset.rds")
    assert subset.to_dict("list") == {"days": [77, 12], "died": [True, False]}
    assert subset.index.tolist() == [4, 2]


@pytest.fixture(scope="module")
def odd():
    with pytest.warns(bmi.DataWarning) as caught:
        frame = bmi.read(FOLDER / "odd.rds")
    messages = " ".join(str(warning.message) for warning in caught)
    assert len(caught) == 2
    assert "'model' is left out" in messages
    assert "'until' has 1 infinite" in messages
    return frame


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("id", [1, 2, 3, 4]),
        ("down", [4, 3, 2, 1]),
        ("code", ["7", None, "1234567", "9"]),
        ("dose", ["0.5", None, "0.333333333333333", "2"]),
        ("big", [2**53 + 1, None, -1, 0]),
        ("sex", ["female", "male", None, "female"]),
        ("side", ["left", "right", "left", None]),
        ("weight", [70.5, None, None, 81]),
        ("grade", ["b", None, "a", None]),
        ("stay", list(pd.to_timedelta(["7D", "420h", None, "0D"]))),
        ("local", list(pd.to_datetime(["2020-05-31 22:30", None, "2020-11-30 23:30", None]))),
        ("until", list(pd.to_datetime(["2020-01-01", None, "2020-01-02", None]))),
        ("place", ["Zürich", "Bern", "Bern", None]),
        ("scaled", [-1, 0, 1, None]),
        ("outcome.time", [5, 6, 7, 8]),
        ("outcome.status", [1, 0, 0, 1]),
        ("notes", [[1], ["a"], None, [1, 2, 3]]),
        ("empty", [None] * 4),
    ],
)
def test_each_kind_of_column(odd, name, values):
    def plain(cells):
        return [None if pd.isna(cell) is True else cell for cell in cells]

    assert plain(odd[name].tolist()) == plain(values)


def test_levels_and_labels_of_odd_columns(odd):
    assert odd.sex.cat.categories.tolist() == ["male", "female"]
    assert odd.grade.cat.categories.tolist() == ["b", "a"]
    assert odd.attrs["labels"] == {"sex": "Sex"}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("two.RData", {}, "several data frames: 'cohort', 'centres'.*sheet="),
        ("two.RData", {"sheet": "cohrt"}, "Did you mean 'cohort'"),
        ("vector.rds", {}, "no data frame"),
        ("odd.rds", {"names": ["model"]}, "Cannot read column 'model'"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.read(FOLDER / name, **options)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_truncated_or_foreign_file_is_refused(tmp_path, pack):
    whole = (FOLDER / "cohort_plain.rds").read_bytes()
    for content in (whole[:500], whole[:-3], b"a,b\n1,2\n", b""):
        (tmp_path / "a.rds").write_bytes(pack(content))
        with pytest.raises(bmi.BayesmiError, match="Cannot read"):
            bmi.read(tmp_path / "a.rds")


def test_a_frame_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(compression, "MAX_TEXT_CELLS", 39)
    with pytest.raises(bmi.BayesmiError, match="4 rows and 10 columns, past the limit"):
        bmi.read(FOLDER / "cohort.rds")
