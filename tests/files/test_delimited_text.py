import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from bayesmi.cli import main
from bayesmi.files import compression, delimited_text
from bayesmi.files.cells import columns


def cohort(n=30):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "time": rng.integers(1, 900, n),
            "status": rng.integers(0, 2, n),
            "bmi": rng.normal(26, 4, n).round(1),
            "site": rng.choice(["north", "south", "west"], n),
        }
    )


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return bmi.read(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    "name",
    [
        "table.txt",
        "table_plain.txt",
        "table_commas.txt",
        "table_tabs.txt",
        "csv2.csv",
        "csv2_named.csv",
    ],
)
def test_files_written_by_r(name):
    found = bmi.read(Path(__file__).parent / "r_text" / name)
    if name == "csv2_named.csv":
        assert found.pop("column 1").tolist() == [1, 2, 3, 4]
    seen = np.array(["2020-01-31", "9999-12-31", "NaT", "1583-05-17"], "datetime64[us]")
    expected = {
        "time": [426, 1200, 35, 7],
        "bmi": [24.7, np.nan, 1234.5, -0.125],
        "site": ["north, upper", 'St "Anne" east', None, "Zürich"],
        "smoker": [True, False, True, True],
        "seen": seen,
    }
    assert_frame_equal(found, pd.DataFrame(expected))


def test_row_names_are_kept_and_a_stray_comma_is_not_taken_for_them(read):
    found = read("time bmi\nann 4 2.5\nbob 7 3.5\n")
    assert found.to_dict("list") == {"column 1": ["ann", "bob"], "time": [4, 7], "bmi": [2.5, 3.5]}
    with pytest.raises(bmi.BayesmiError):
        read("id,bmi\n1,2,5\n2,3,5\n3,4,5\n")


def test_far_dates(read):
    found = read("a,b\n31/12/9999,1\n17/05/1583,2\n")
    assert [date.year for date in found.a] == [9999, 1583]


@pytest.mark.parametrize("n", [30, 1000])
def test_notes_above_and_below(read, n):
    data = cohort(n)
    content = f"Study,extract,of,May\n\n{csv(data)}\nSource: clinic records\n* in kg, at entry\n"
    with pytest.warns(bmi.DataWarning, match=f"From line {n + 5}.*Source: clinic records"):
        assert_frame_equal(read(content), data)
    with pytest.warns(bmi.DataWarning, match="Source"):
        assert_frame_equal(read(content, skip=2), data)
    assert_frame_equal(read(content, cells=f"B3:D{n + 3}"), data.iloc[:, 1:])


def test_a_note_that_touches_the_header(read):
    content = "Study,extract,of,May\n" + csv(cohort())
    assert_frame_equal(read(content, names=["time"]), cohort())
    with pytest.warns(bmi.DataWarning) as caught:
        read(content)
    assert "skip=1" in str(caught[0].message)


def test_a_patient_with_only_an_identifier_is_no_note(read):
    assert read("id,a,b\nP 1,1,2\nP 2,3,4\n\nP 3,,\n").id.tolist() == ["P 1", "P 2", "P 3"]


@pytest.mark.parametrize(
    "options", [{"skip": -1}, {"cells": "A4"}, {"cells": "D1:A9"}, {"skip": 1, "cells": "A2:B9"}]
)
def test_bad_windows(read, options):
    with pytest.raises(bmi.BayesmiError, match=r"skip|cells"):
        read(csv(cohort()), **options)


@pytest.mark.parametrize("flags", [["--skip", "1"], ["--cells", "A2:D32"]])
def test_window_flags(tmp_path, capsys, flags):
    (tmp_path / "a.csv").write_text('An "open,"quotation\n' + csv(cohort()))
    # The misspelt column stops the command just after reading, and the refusal lists the names.
    assert (
        main(["analyse", str(tmp_path / "a.csv"), "Surv(time, status) ~ bmj", "--check", *flags])
        == 2
    )
    assert "Did you mean 'bmi'" in capsys.readouterr().err


def summary(data, statistic, label):
    return pd.DataFrame([{**data.iloc[:, :3].agg(statistic).round(2), "site": label}])


@pytest.mark.parametrize("n", [30, 1000])
@pytest.mark.parametrize(
    "rows", [{"sum": "Total"}, {"sum": ""}, {"sum": "GRAND TOTAL:", "mean": "Mean", "count": "N"}]
)
def test_summary_rows_are_left_out(read, n, rows):
    data = cohort(n)
    content = csv(pd.concat([data, *(summary(data, *row) for row in rows.items())]))
    with pytest.warns(bmi.DataWarning, match=f"summaries on line {n + 2}"):
        assert_frame_equal(read(content), data)
    assert len(read(content, cells=f"A1:D{n + 2}")) == n + 1


def test_subtotals(read):
    data = cohort().sort_values("site", ignore_index=True)
    parts = [x for site, g in data.groupby("site") for x in (g, summary(g, "sum", f"{site} total"))]
    with pytest.warns(bmi.DataWarning, match="summaries"):
        assert_frame_equal(read(csv(pd.concat([*parts, summary(data, "sum", "Total")]))), data)


def test_a_total_gastrectomy_is_a_patient(read):
    data = cohort().assign(site=["Partial", "Average", "Subtotal", "Partial", "Total"] * 6)
    assert_frame_equal(read(csv(data)), data)
    data = cohort().assign(site=["Partial"] * 29 + ["Total"])
    with pytest.warns(bmi.DataWarning, match="Line 31 .* not the sum"):
        assert_frame_equal(read(csv(data)), data)


def test_a_stray_cell_never_makes_a_silent_factor(read):
    content = csv(cohort().assign(ward=["12b"] + ["12", "7"] * 14 + ["7"]))
    with pytest.warns(bmi.DataWarning, match="'12b' on line 2"):
        data = read(content)
    expected = bmi.cox("Surv(time, status) ~ bmi + site", cohort()).summary()
    assert_frame_equal(bmi.cox("Surv(time, status) ~ bmi + site", data).summary(), expected)
    for frame in (data[1:], data.drop(columns="site").rename(columns={"ward": "unit"})):
        with pytest.raises(bmi.BayesmiError, match="'12b' on line 2"):
            bmi.impute(f"Surv(time, status) ~ {frame.columns[-1]}", frame, method="fcs")
    for kind in (int, "category"):
        assert (
            len(bmi.cox("Surv(time, status) ~ ward", data[1:].astype({"ward": kind})).summary())
            == 1
        )
    with pytest.warns(bmi.DataWarning, match="used as labels"):
        bmi.cox("Surv(time, status) ~ ward", read(content, names=["time"])[1:])


def test_missing_codes(read):
    assert read("a;b\n99,9;1\n1,5;2\n", na=[99.9]).a.isna().tolist() == [True, False]
    with pytest.warns(bmi.DataWarning, match="code '998'\\."):
        found = read("a,b\n999,x\n1,?\n", na=[999, 998, "?", "NA"])
    assert found.isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_text_and_its_limit(read, monkeypatch, module):
    packed = module.compress(csv(cohort(300)).encode())
    monkeypatch.setattr(compression, "_READ_UNMEASURED", 100)
    assert_frame_equal(read(packed), cohort(300))
    with pytest.raises(bmi.BayesmiError, match="damaged"):
        read(packed[:-20])
    monkeypatch.setattr(compression, "MAX_BYTES", len(packed))
    with pytest.raises(bmi.BayesmiError, match=r"limit .* unpacked"):
        read(packed)


def test_zip(tmp_path, monkeypatch):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/a.csv", csv(cohort(300)))
        archive.writestr("__MACOSX/export/._a.csv", "")
    assert_frame_equal(bmi.read(path), cohort(300))
    monkeypatch.setattr(compression, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(bmi.BayesmiError, match="limit"):
        bmi.read(path)
    monkeypatch.undo()
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "")
    with pytest.raises(bmi.BayesmiError, match=r"'export/a\.csv', 'b\.csv'"):
        bmi.read(path)


def test_the_limit_on_cells(read, monkeypatch):
    monkeypatch.setattr(compression, "MAX_TEXT_CELLS", 100)
    with pytest.raises(bmi.BayesmiError, match="31 rows and 4 columns, past the limit of 100"):
        read(csv(cohort()))


@pytest.mark.parametrize(
    "line",
    [
        "007,1,2.5,north",
        "1,0,Infinity,North",
        "1234567890123456789,1, 2.5 ,na",
        '1,0,"2,5", "a, b"',
        '1,0,2.5,"two\nlines"',
        "NA,NA,NA,NA",
        ",,,",
        "",
        "999,1,999.0,999",
    ],
)
def test_arrow_agrees_with_the_reading_of_each_cell(read, monkeypatch, recwarn, line):
    lines = csv(cohort(1000)).split("\n")
    content = "\n".join([*lines[:700], line, *lines[700:]])
    quick = read(content, na=[999])
    messages = {str(warning.message) for warning in recwarn}
    recwarn.clear()
    monkeypatch.setattr(delimited_text, "_in_parts", lambda *_: None)
    monkeypatch.setattr(columns, "read_clean", lambda *_: None)
    slow = read(content, na=[999])
    assert_frame_equal(quick, slow, check_exact=True)
    assert quick.attrs == slow.attrs
    assert len(quick) == 1000 + bool(line.strip(","))
    assert {str(warning.message) for warning in recwarn} <= messages
