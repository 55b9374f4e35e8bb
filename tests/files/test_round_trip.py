"""What is read, imputed and exported comes back with the same values, codes and labels."""

import csv
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import bayesmi as bmi
from bayesmi.cli import main
from bayesmi.files import compression
from bayesmi.files.cells.spelling import is_missing, is_value, tidy_label
from bayesmi.files.spreadsheet_formulas import guarded, unguarded

N = 60
STAGES = {-1: "not staged", 0: "in situ", 10: "local", 50: "distant", 70: "nobody has it"}
LABELS = {"status": {0: "alive", 1: "dead"}, "stage": STAGES, "pain": {0: "none", 9: "worst"}}
FORMULA = "Surv(time, status == 'dead') ~ stage + pain"
READ = {".dta": pyreadstat.read_dta, ".sav": pyreadstat.read_sav}
WRITE = {".dta": pyreadstat.write_dta, ".sav": pyreadstat.write_sav}
PACKED = [".csv.gz", ".csv.bz2", ".csv.xz", ".csv.zip", ".csv.zst", ".zip", ".tar", ".tar.gz"]
TYPED = [".parquet", ".feather", ".rds", ".RData", ".dta", ".sav", ".zsav"]
seeded = settings(
    derandomize=True, deadline=None, database=None, max_examples=15, phases=[Phase.generate]
)
pytestmark = pytest.mark.filterwarnings(
    "ignore:'pain' is read as numbers", "ignore:.*(treated as continuous|look-alike)"
)


def coded(stages=(-1, 0, 10, 50)):
    i = np.arange(N)
    stage = pd.Series(np.array(stages)[i % len(stages)]).mask(i % 7 == 3)
    columns = {"time": 1 + i * 37 % 41, "status": 1 * (i % 5 > 1), "stage": stage, "pain": i % 11}
    return pd.DataFrame(columns)


def labelled_file(path, data=None, labels=LABELS):
    data = coded() if data is None else data
    WRITE[path.suffix](data, str(path), variable_value_labels=labels)
    return path


def filled(data, name="stage"):
    seen, gaps = data[name].dropna().tolist(), data[name].isna().sum()
    formula = f"Surv(time, pain > 3) ~ `{name}`"
    return bmi.Imputations.from_draws(formula, data, {name: [seen[:gaps], seen[-gaps:]]})


def assert_has_the_codes(path, expected=None, labels=LABELS):
    found, about = READ[path.suffix](str(path))
    expected = coded() if expected is None else expected
    pd.testing.assert_frame_equal(found[list(expected)][:N], expected, check_dtype=False)
    assert set(found.stage[N:]) <= set(expected.stage)
    assert about.variable_value_labels == labels


@pytest.mark.parametrize("source", READ)
@pytest.mark.parametrize("target", READ)
def test_a_files_codes_survive_the_command_line_and_an_export(source, target, tmp_path):
    file = labelled_file(tmp_path / f"in{source}")
    options = ["--method=pmm", "-m2", "--seed=1", f"--out={tmp_path}"]
    assert main(["analyse", str(file), FORMULA, *options]) == 0
    bmi.load(tmp_path / "fit.nc").export(tmp_path / f"out{target}")
    assert_has_the_codes(tmp_path / f"out{target}")


@pytest.mark.parametrize("between", [".parquet", ".feather", ".sav"])
def test_codes_survive_another_format_a_new_name_and_a_new_reference(between, tmp_path):
    data = bmi.read(labelled_file(tmp_path / "in.dta")).rename(columns={"status": "died"})
    data["stage"] = data.stage.cat.reorder_categories(data.stage.cat.categories[::-1])
    filled(data).export(tmp_path / f"a{between}")
    back = bmi.Imputations.from_long(
        FORMULA.replace("status", "died"), bmi.read(tmp_path / f"a{between}")
    )
    back.export(tmp_path / "b.dta")
    labels = {"died" if name == "status" else name: own for name, own in LABELS.items()}
    assert_has_the_codes(tmp_path / "b.dta", coded().rename(columns={"status": "died"}), labels)


@pytest.mark.parametrize("codes", [("a", "B", "c c"), (0.5, 1.5, 2.0)])
def test_codes_that_only_spss_can_label_stay_there_and_warn_in_stata(codes, tmp_path):
    data, labels = coded(codes), {"stage": dict(zip(codes, "xyz", strict=True))}
    if isinstance(codes[0], str):
        data["stage"] = data.stage.fillna("").astype(object)
    imputations = filled(bmi.read(labelled_file(tmp_path / "in.sav", data, labels)))
    imputations.export(tmp_path / "out.sav")
    assert_has_the_codes(tmp_path / "out.sav", data, labels)
    with pytest.warns(bmi.DataWarning, match="'stage' gets new codes, since Stata cannot label"):
        imputations.export(tmp_path / "out.dta")


def test_codes_never_change_in_silence(tmp_path):
    data = bmi.read(labelled_file(tmp_path / "in.dta"))
    data["status"] = data.status.cat.rename_categories({"dead": "died"})
    with pytest.warns(bmi.DataWarning, match="no code for 'died': '1 = alive', '2 = died'"):
        filled(data).export(tmp_path / "a.dta")
    shared = bmi.read(labelled_file(tmp_path / "b.dta", labels={"stage": STAGES | {50: "local"}}))
    with pytest.warns(bmi.DataWarning, match="several codes had the label 'local'"):
        filled(shared).export(tmp_path / "c.dta")


AWKWARD = [*"aZé年 1'\"\\,;\t\r\n=+-@_.", "_x0041_", "PAR1", "\uff21"]
texts = st.lists(st.sampled_from(AWKWARD), min_size=1, max_size=6).map("".join)


def is_label(text):
    """Not what any reader takes for a gap or a number, nor a formula's blank name."""
    return not (is_missing(tidy_label(text), ()) or is_value(tidy_label(text)))


def distinct(count):
    return st.lists(
        texts.filter(is_label),
        min_size=count,
        max_size=count,
        unique_by=lambda x: tidy_label(x).casefold(),
    )


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".csv.zip", *TYPED])
@seeded
@given(
    words=distinct(3),
    notes=distinct(4),
    codes=st.lists(st.integers(-(10**6), 10**6), min_size=3, max_size=3, unique=True),
)
def test_awkward_text_names_and_codes_come_back(suffix, tmp_path_factory, words, notes, codes):
    folder, (name, *notes) = tmp_path_factory.mktemp("trip"), notes
    source, labels = coded(codes), {"stage": dict(zip(codes, words, strict=True))}
    data = bmi.read(labelled_file(folder / "in.sav", source, labels))
    assert data.stage.dropna().tolist() == [
        tidy_label(labels["stage"][x]) for x in source.stage.dropna()
    ]
    data[name] = np.resize(np.array(notes, object), N)
    imputations = filled(data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "To suit the format")
        imputations.export(folder / f"out{suffix}")
    back, long = bmi.read(folder / f"out{suffix}"), imputations.to_long(original=True)
    assert back.shape == long.shape
    for j in range(long.shape[1]):
        wanted = [tidy_label(x) if isinstance(x, str) else x for x in long.iloc[:, j].dropna()]
        assert back.iloc[:, j].dropna().tolist() == wanted
        assert back.iloc[:, j].isna().equals(long.iloc[:, j].isna())
    new = back.columns[-1]
    assert back.attrs.get("labels", {}).get(new, new).split() == name.split()
    if suffix in READ:
        tidied = {"stage": {x: tidy_label(text) for x, text in labels["stage"].items()}}
        assert_has_the_codes(folder / f"out{suffix}", source, tidied)


@settings(seeded, max_examples=500)
@given(texts)
def test_no_spreadsheet_finds_a_formula_and_the_guard_comes_off(text):
    assert unguarded(guarded(text)) == text
    for cell in re.split("[;\t\r\n]", guarded(text)):
        assert not re.match(r'[ "]*([=@]|[+-].*[a-zA-Z])', cell)


def test_a_carriage_return_or_semicolon_starts_no_row_or_formula(tmp_path):
    filled(coded().assign(note=["a\r=1+1", "a;=1+1"] * 30)).export(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert [row[-1] for row in rows[1:]] == ["a\r'=1+1", "a;'=1+1"] * 90


@pytest.mark.parametrize("suffix", [*PACKED, *TYPED])
def test_every_name_is_written_in_its_format_and_reads_back(suffix, tmp_path):
    days = pd.to_datetime("2020-01-01") + pd.to_timedelta(np.arange(N), "D")
    imputations, path = filled(coded().assign(day=days)), tmp_path / f"long{suffix}"
    imputations.export(path)
    assert not path.read_bytes().startswith(b".imp")
    back = bmi.Imputations.from_long(imputations.formula, bmi.read(path))
    pd.testing.assert_frame_equal(back.to_long(), imputations.to_long(), check_dtype=False)
    if suffix == ".csv.zip":
        with zipfile.ZipFile(path) as archive:
            assert archive.namelist() == ["long.csv"]


@pytest.mark.parametrize("suffix", [".xpt", ".sas7bdat", ".xls"])
def test_a_name_that_cannot_be_honoured_warns_and_still_reads_back(suffix, tmp_path):
    with pytest.warns(bmi.DataWarning, match="holds comma-separated text"):
        filled(coded()).export(tmp_path / f"a{suffix}")
    assert len(bmi.read(tmp_path / f"a{suffix}")) == 3 * N


def test_a_thousand_long_levels_reach_stata(tmp_path):
    levels = [f"{'a long diagnosis ' * 3}{i}" for i in range(1000)]
    data = coded().assign(icd=pd.Categorical(levels[:N], levels))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column 'icd' is written as text")
        filled(data).export(tmp_path / "a.dta")
    assert bmi.read(tmp_path / "a.dta").icd[:N].tolist() == levels[:N]


@pytest.mark.parametrize("mark", ["PAR1", "FEA1", "ARROW1"])
def test_text_may_start_and_end_like_a_binary_format(mark, tmp_path):
    (tmp_path / "a.csv").write_text(f"{mark};b\n1;x\n2;{mark}")
    assert bmi.read(tmp_path / "a.csv").to_dict("list") == {mark: [1, 2], "b": ["x", mark]}


def test_full_width_letters_and_digits_are_read_as_plain_ones(tmp_path):
    def wide(text):
        return "".join(chr(ord(c) + 0xFEE0) for c in text)

    rows = [("1", "dead", "12.5"), ("2", wide("dead"), wide("12.5")), (wide("3"), "alive", "7")]
    rows += [("4", "dead", wide("-1"))]
    rows += [("5", "alive", "20")]
    (tmp_path / "a.csv").write_text("t,d,x\n" + "\n".join(map(",".join, rows)), "utf-8")
    data = bmi.read(tmp_path / "a.csv")
    assert data.to_dict("list") == {
        "t": [1, 2, 3, 4, 5],
        "d": ["dead", "dead", "alive", "dead", "alive"],
        "x": [12.5, 12.5, 7, -1, 20],
    }
    for left in (f"d == '{wide('dead')}'", f"d, censored='{wide('alive')}'"):
        assert "3 events" in repr(bmi.cox(f"Surv(t, {left}) ~ x", data))


@pytest.mark.parametrize("kind", ["text", "lists of text", "lists of numbers"])
def test_a_small_parquet_file_that_unpacks_past_the_limit_is_refused(kind, tmp_path, monkeypatch):
    cell = {"text": "x" * 2000, "lists of text": ["x" * 2000], "lists of numbers": [0] * 250}[kind]
    parquet.write_table(pa.table({"a": [cell] * 1000}), tmp_path / "a.parquet")
    assert len(bmi.read(tmp_path / "a.parquet")) == 1000
    monkeypatch.setattr(compression, "MAX_BYTES", 1_000_000)
    with pytest.raises(bmi.BayesmiError, match="past the limit"):
        bmi.read(tmp_path / "a.parquet")


def test_a_recoded_column_loses_its_labels(tmp_path):
    data = bmi.read(labelled_file(tmp_path / "in.dta"))
    filled(data.assign(status=1 * (data.status == "alive"))).export(tmp_path / "a.dta")
    assert set(pyreadstat.read_dta(str(tmp_path / "a.dta"))[1].variable_value_labels) == {
        "stage",
        "pain",
    }
    with pytest.warns(bmi.DataWarning, match="'status' gets new codes.*'0 = 0', '1 = 1'"):
        filled(data.assign(status=pd.Categorical(data.status.cat.codes))).export(tmp_path / "b.dta")


def test_a_labelled_code_is_a_value_however_it_is_spelt(tmp_path):
    data, labels = (
        pd.DataFrame({"region": ["NA", "EU", ""]}),
        {"NA": "North America", "EU": "Europe"},
    )
    path = labelled_file(tmp_path / "a.sav", data, {"region": labels})
    assert bmi.read(path).region.tolist() == ["North America", "Europe", np.nan]
    assert bmi.read(path, na="NA").region.isna().tolist() == [True, False, True]


def test_look_alikes_warn_also_in_a_column_that_is_otherwise_clean(tmp_path):
    (tmp_path / "a.csv").write_text("t,grade\n1,mild\n2,severe\n3,severe.\n4,mild\n")
    with pytest.warns(bmi.DataWarning, match="look-alike labels, kept apart: 'severe', 'severe.'"):
        bmi.read(tmp_path / "a.csv")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    "pair",
    [
        ("St Mary's", "St Mary\u2019s"),
        ("St Mary's", "St Mary`s"),
        ('the "old" site', "the \u201cold\u201d site"),
        ("age 40-49", "age 40\u201349"),
        ("ER-", "ER\u2212"),
        ("moderate", "mod\u00aderate"),
        ("moderate", "\u200emoderate"),
    ],
)
def test_labels_that_a_word_processor_has_set_apart_warn(pair, suffix, tmp_path):
    data, path = pd.DataFrame({"t": range(6), "g": [*pair, "ER+"] * 2}), tmp_path / f"a{suffix}"
    (data.to_csv if suffix == ".csv" else data.to_excel)(path, index=False)
    with pytest.warns(bmi.DataWarning, match="look-alike") as caught:
        assert bmi.read(path).g.tolist() == data.g.tolist()
    assert [repr(x) in str(caught[0].message) for x in data.g[:3]] == [True, True, False]


def test_text_that_excel_would_take_for_an_escape_is_unchanged(tmp_path):
    notes = ["_x0041_", "_x005F_x0041_", "a_x000D_b"] * 20
    filled(coded().assign(note=notes)).export(tmp_path / "a.xlsx")
    assert bmi.read(tmp_path / "a.xlsx").note[:N].tolist() == notes


def test_a_label_in_a_terminals_colours_warns(tmp_path):
    (tmp_path / "a.csv").write_text("t,stage\n1,II\n2,\x1b[32mII\x1b[0m\n3,I\n4,I\n")
    with pytest.warns(bmi.DataWarning, match="look-alike"):
        bmi.read(tmp_path / "a.csv")
