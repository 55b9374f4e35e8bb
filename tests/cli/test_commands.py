import html
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.cli import main
from tests.cohorts import FORMULA, cohort, mixed


@pytest.fixture
def file(tmp_path):
    cohort().to_csv(tmp_path / "cohort.csv", index=False)
    return str(tmp_path / "cohort.csv")


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert re.search(r"truth +pooled.*complete-case", capsys.readouterr().out)
    table = pd.read_csv(tmp_path / "pooled.csv")
    assert (abs(table.coef - [0.03, 0.6, 0.4, 0.9, -0.5]) < 3 * table.se).all()


def test_analyse_writes_results_that_agree(file, tmp_path, capsys):
    out = tmp_path / "new" / "out"
    command = ["analyse", file, FORMULA, "--out", str(out), "--seed", "1", "-m", "5"]
    assert main(command) == 0
    assert "hr_lower" in capsys.readouterr().out
    assert {path.name for path in out.iterdir()} == {
        "pooled.csv",
        "imputations.csv",
        "fit.nc",
        "report.html",
    }
    pooled, long = pd.read_csv(out / "pooled.csv"), pd.read_csv(out / "imputations.csv")
    assert_allclose(bmi.load(out / "fit.nc").impute(5).cox().summary().coef, pooled.coef)
    each = [bmi.cox(FORMULA, long[long[".imp"] == i]).summary().coef for i in range(1, 6)]
    assert_allclose(np.mean(each, axis=0), pooled.coef)
    page = (out / "report.html").read_text()
    assert "The sampler converged" in page
    assert "seed 1." in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--draws", "10"]) == 0
    assert "Convergence problem" in (out / "report.html").read_text()


def test_users_text_stays_text(tmp_path):
    script, live = "<script>alert(1)</script>", "=1+1"
    data = mixed(300).replace({"q": script, "r": live}).rename(columns={"z": live})
    data["status"] = np.array(["alive", script, live])[data.status]
    data.to_csv(tmp_path / "a.csv", index=False)
    formula = f"Surv(time, status, censored='alive') ~ tve(x, form='linear') + g + o + `{live}`"
    options = [
        "--method=fcs",
        "-m3",
        "--seed=1",
        "--ordered=o=z,y,x,w",
        "--compare=complete-case,nnmi",
    ]
    assert main(["analyse", str(tmp_path / "a.csv"), formula, f"--out={tmp_path}", *options]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert html.escape(script) in page
    assert "nnmi does not apply" in page
    assert "o[T.w]" in (tmp_path / "pooled.csv").read_text()
    for name in ("pooled.csv", "imputations.csv", "comparison.csv"):
        cells = pd.read_csv(tmp_path / name, header=None, dtype=str, keep_default_na=False).stack()
        assert not cells.str.startswith("=").any()
        assert f"'{live}" in set(cells)


def test_check_describes_and_writes_nothing(tmp_path, capsys):
    mixed().fillna({"y": 999}).rename(columns={"y": "Y "}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    command = ["analyse", str(tmp_path / "a.xlsx"), "Surv(time, status) ~ y", "--check"]
    assert main(command) == 0
    assert "'y' holds 999" in capsys.readouterr().out
    assert main([*command, "--na", "999", "--family", "y=lognormal", "--auxiliary", "z"]) == 0
    assert re.search(
        rf"y: {mixed().y.isna().sum()} missing.*lognormal ~ z", capsys.readouterr().out
    )
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Surv(time, status) ~ xx"], "Did you mean 'x'"),
        ([FORMULA, "--family", "x"], "COLUMN="),
        ([FORMULA, "--ordered", "b=0,2"], "'b' has '1"),
        ([FORMULA, "--method", "fcs", "--draws", "9"], "Unknown option 'draws'"),
        ([FORMULA, "--compare", "mice"], "Unknown method"),
    ],
)
def test_refusals_exit_with_2_and_leave_nothing(file, tmp_path, capsys, arguments, message):
    assert main(["analyse", file, *arguments, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_interrupt_keeps_the_finished_fit(file, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bmi.Imputations, "cox", interrupt)
    assert main(["analyse", file, FORMULA, "--out", str(tmp_path), "--seed", "1"]) == 130
    assert bmi.load(tmp_path / "fit.nc").converged
