"""The flags that lead to a paper's results, and the folder that those go to."""

import stat

import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.cli import _parser, main, pipeline
from bayesmi.cli.options import read_model
from bayesmi.cli.where import keep_rows, read_condition
from bayesmi.report import findings, side_by_side
from tests.cohorts import FORMULA, cohort
from tests.report.reports import Page, only_sections

QUICK = ["--method=fcs", "--seed=1", "--iterations=2"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Analyse a small file. The report keeps only its text, since pictures take the time."""
    only_sections(monkeypatch, findings.patients, side_by_side.deltas)
    cohort(300).assign(site=np.resize(["A", "B"], 300)).to_csv(tmp_path / "a.csv", index=False)
    command = ["analyse", str(tmp_path / "a.csv"), FORMULA, f"--out={tmp_path / 'out'}"]
    return lambda *flags: main([*command, *flags])


def test_m_follows_von_hippels_rule_up_to_the_cap(run, tmp_path, monkeypatch):
    # The rule grows with the square of the missing share, so it passes the default above a half.
    data = cohort(300, gaps=False)
    data["x"] = data.x.where(data.index % 4 == 0)
    data.to_csv(tmp_path / "a.csv", index=False)
    pilot = bmi.impute(FORMULA, data, method="fcs", seed=1, iterations=2, progress=False)
    assert pilot.cox().imputations_needed() > pilot.m + 1
    assert run(*QUICK) == 0
    saved = bmi.load(tmp_path / "out" / "fit.nc")
    assert saved.m >= saved.cox().imputations_needed()
    assert_allclose(pd.read_csv(tmp_path / "out" / "pooled.csv").se, saved.cox().summary().se)
    assert "met von Hippel's rule" in Page(tmp_path / "out" / "report.html").text
    monkeypatch.setattr(pipeline, "MOST_IMPUTATIONS", pilot.m + 1)
    assert run(*QUICK, "--overwrite") == 0
    assert bmi.load(tmp_path / "out" / "fit.nc").m == pilot.m + 1
    assert "met von Hippel's rule" not in Page(tmp_path / "out" / "report.html").text


def test_the_flags_give_what_python_does(run, tmp_path):
    flags = ["--where=site == 'A'", "--where=z > -1", "--censoring=model", "--name=x=Marker, a=b"]
    assert run(*QUICK, "-m3", "--word", "--by=b", "--title=Ours", *flags) == 0
    rows = cohort(300)[::2].query("z > -1")
    options = {"method": "fcs", "m": 3, "seed": 1, "iterations": 2, "progress": False}
    expected = bmi.impute(FORMULA, rows, censoring="model", **options).cox().summary()
    assert_allclose(pd.read_csv(tmp_path / "out" / "pooled.csv").coef, expected.coef)
    title, *rest = (p.text for p in docx.Document(tmp_path / "out" / "report.docx").paragraphs)
    assert title == "Ours"
    for phrase in (f"left out {300 - len(rows)}", "Marker, a=b", "Censoring was modelled", "by b"):
        assert phrase in " ".join(rest)


@pytest.mark.parametrize("flags", [[], ["--no-added-terms"]])
def test_a_flag_turns_off_the_added_terms(flags):
    args = _parser().parse_args(["analyse", "a.csv", FORMULA, *flags])
    assert read_model(args).options.get("added_terms", True) == (not flags)


def test_delta_moves_the_results_and_is_reported(run, tmp_path):
    assert run("-m3", "--seed=1", "--draws=20", "--no-flexible", "--delta=x=2") == 0
    table, main_table = (
        pd.read_csv(tmp_path / "out" / f"{n}.csv") for n in ("sensitivity", "pooled")
    )
    assert not np.allclose(table.query("delta_x == 2").coef, main_table.coef, atol=0.01)
    *_, (name, cell) = Page(tmp_path / "out" / "report.html").table_with("x +2")
    assert name == "z, per 1"
    assert float(cell.split()[0]) == pytest.approx(table.hr.iloc[-1], abs=0.005)


def test_replaced_files_keep_their_modes_and_links(run, tmp_path, capsys):
    out, elsewhere = tmp_path / "out", tmp_path / "shared.csv"
    assert run(*QUICK, "-m2", "--compare=complete-case", "--word") == 0
    (out / "imputations.csv").chmod(0o600)
    (out / "pooled.csv").rename(elsewhere)
    (out / "pooled.csv").symlink_to(elsewhere)
    before = elsewhere.read_text()
    assert run(*QUICK, "-m3", "--overwrite") == 0
    assert stat.S_IMODE((out / "imputations.csv").stat().st_mode) == 0o600
    assert (out / "pooled.csv").is_symlink()
    assert elsewhere.read_text() != before
    assert not (out / "comparison.csv").exists()
    assert (out / "report.docx").exists()
    assert "'report.docx', not from this run" in capsys.readouterr().err


def test_a_run_cut_short_leaves_no_older_result_beside_its_fit(run, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    assert run(*QUICK, "-m2") == 0
    assert run(*QUICK, "--overwrite", "--family=x=gamma") == 2
    assert len(list((tmp_path / "out").iterdir())) == 4
    monkeypatch.setattr(bmi.Imputations, "cox", interrupt)
    assert run(*QUICK, "-m3", "--overwrite") == 130
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["fit.nc"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--where=open('made', 'w') == 1", "Cannot read --where"),
        ("--where=z", "not a condition"),
        ("--where=b == 1 & z", "not a condition"),
        ("--where=z > 0 & b == 1", "in brackets"),
        ("--where=site == 'C'", "Unknown level"),
        ("--where=z > 99", "None of the 300 rows"),
        ("--delta=x=a", "takes numbers"),
        ("--delta=z=1", "'z'"),
        ("--name=xx=X", "Did you mean 'x'"),
        ("--per=x=-1", "must be a number"),
        ("--per=b=2", "continuous covariate"),
        ("--by=z", "fewer groups"),
    ],
)
def test_bad_flags_are_refused_before_sampling(run, tmp_path, capsys, flag, message):
    assert run(flag) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_condition_on_gaps_is_undecided_only_where_the_gap_matters():
    data = pd.DataFrame(
        {"a": [1, 1, 0, None, None], "g": pd.Categorical(["u", None, "v", "u", "v"])}
    )
    # In three-valued logic, | gives T T F T NA here, and & gives T NA F NA F.
    with pytest.warns(bmi.DataWarning, match=r"1 row \(index 4\)"):
        kept = keep_rows(data, [read_condition("(a == 1) | (g == 'u')")])
    assert list(kept.index) == [0, 1, 3]
    assert list(kept.g.cat.categories) == ["u"]
    with pytest.warns(bmi.DataWarning, match=r"2 rows \(index 1, 3\)"):
        assert list(keep_rows(data, [read_condition("(a == 1) & (g == 'u')")]).index) == [0]
