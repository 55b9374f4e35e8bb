import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import bayesmi as bmi

NAN = np.nan
CELLS = ["3.1", "<0.5", "< 0.5", "<=0.25", "≤.5", "", ">1,000", "≥ 200", ">=200", "<-2"]
EXPECTED = {
    "crp": [3.1] + [NAN] * 9,
    "crp_lower": [NAN] * 6 + [1000, 200, 200, NAN],
    "crp_upper": [NAN, 0.5, 0.5, 0.25, 0.5, NAN, NAN, NAN, NAN, -2],
}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.set_axis(frame.index[::-1]).to_parquet(path),
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
}


def write(folder, cells, suffix="csv", **more):
    path = folder / f"a.{suffix}"
    WRITERS[suffix](pd.DataFrame({"id": range(len(cells)), "CRP": cells, "z": 7, **more}), path)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_limits_become_gaps_with_ends(tmp_path, suffix):
    with pytest.warns(bmi.DataWarning, match="200"):  # ">=200" is not that code.
        found = bmi.read(write(tmp_path, CELLS, suffix), limits=["crp"], na=[200])
    assert list(found) == ["id", *EXPECTED, "z"]
    for name, values in EXPECTED.items():
        assert_array_equal(found[name], values)


def test_the_decimal_mark_is_settled_as_for_numbers(tmp_path):
    found = bmi.read(write(tmp_path, ["3", "<0,5", ">1.000"]), limits="crp")
    assert (found.crp_upper[1], found.crp_lower[2]) == (0.5, 1000)
    path = write(tmp_path, ["3", "4", ">1,000"])
    with pytest.raises(bmi.BayesmiError, match=r"'>1,000' on line 4.*two ways"):
        bmi.read(path, limits="crp")
    assert bmi.read(path, limits="crp", decimal=".").crp_lower[2] == 1000


def test_an_inclusive_limit_allows_its_own_whole_number(tmp_path):
    found = bmi.read(write(tmp_path, ["7", "<5", "≤5", ">9", ">=9"]), limits="crp")
    assert list(found.crp_upper[1:3] > 5) == [False, True]
    assert list(found.crp_lower[3:] < 9) == [False, True]


def test_a_code_labelled_as_a_limit(tmp_path):
    frame, path = pd.DataFrame({"crp": [1.5, -1, 2.5, NAN]}), tmp_path / "a.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels={"crp": {-1: "<0.5"}})
    found = bmi.read(path, limits="crp")
    assert_array_equal(found.crp, [1.5, NAN, 2.5, NAN])
    assert_array_equal(found.crp_upper, [NAN, 0.5, NAN, NAN])


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("cell", "more", "options", "message"),
    [
        ("<LOD", {}, {}, "'crp' has '<LOD' on line .*neither a number nor a limit"),
        ("<LOD", {}, {"names": ["z"]}, "'<LOD'"),
        ("<1", {"crp_upper": 1}, {}, "new column 'crp_upper'"),
        ("<1", {}, {"labels": ["crp"]}, "both as labels and with limits"),
        ("<1", {}, {"limits": ["cpr"]}, "Unknown column 'cpr'"),
    ],
)
def test_refusals(tmp_path, suffix, cell, more, options, message):
    path = write(tmp_path, ["1.5", "2.5", cell], suffix, **more)
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.read(path, **{"limits": ["crp"], **options})


def test_unasked_limits_name_the_option(tmp_path):
    cells = [*map(str, np.arange(1.5, 20)), "<0.5"]
    with pytest.raises(bmi.BayesmiError, match=r"'<0\.5' on line 21.*--limits or limits="):
        bmi.read(write(tmp_path, cells), names=["crp"])
    frame = pd.DataFrame({"time": range(1, 21), "status": 1, "crp": cells})
    with pytest.raises(bmi.BayesmiError, match=r"'<0\.5' at index 19.*limits=\['crp'\]"):
        bmi.cox("Surv(time, status) ~ crp", frame)
