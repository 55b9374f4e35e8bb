import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.cli import main
from tests.prognosis.cohorts import FORMULA, cohort, with_gaps


def test_a_model_is_developed_judged_and_used(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    old, new = cohort(400), with_gaps(cohort(300, 2))
    old.to_csv("old.csv", index=False)
    new.assign(g=new.g.str.upper()).to_csv("new.csv", index=False)
    formula = FORMULA + " + u + g"
    flags = "--time 4 --folds 3 --select 0.01 --keep g --shrink --seed 1 --workers 1 --out a --word"
    assert main(["validate", "old.csv", formula, *flags.split()]) == 0
    select = {"alpha": 0.01, "keep": ["g"]}
    expected = bmi.cross_validate(formula, old, time=4, folds=3, select=select, seed=1, workers=1)
    assert_allclose(pd.read_csv("a/performance.csv").estimate, expected.summary().estimate)
    assert (tmp_path / "a" / "report.docx").exists()
    model = expected.model.shrink(expected.shrinkage)

    assert main(["validate", "a/model.nc", "new.csv", "--time", "4", "--out", "b"]) == 0
    judged = bmi.validate(model, new, time=4)
    assert_allclose(pd.read_csv("b/performance.csv").estimate, judged.summary().estimate)
    assert_allclose(pd.read_csv("b/net-benefit.csv"), judged.net_benefit(), atol=1e-9)

    capsys.readouterr()
    assert main(["predict", "a/model.nc", "new.csv", "--time", "1,4", "--id", "g"]) == 0
    risks = pd.read_csv(io.StringIO(capsys.readouterr().out))[["risk_by_1", "risk_by_4"]]
    assert_allclose(risks.to_numpy().ravel(), model.predict(new, [1, 4]).estimate)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict model.nc new.csv --time 40", "past the follow-up"),
        ("predict model.nc new.csv --time soon", "takes numbers"),
        ("predict model.nc new.csv --time 4 --out new.csv --overwrite", "would replace"),
        ("predict new.csv model.nc --time 4", "not a file that bayesmi saved"),
        ("validate model.nc new.csv --time 4 --out a --folds 5", "for developing a model"),
        ("validate model.nc new.csv --time 4 --out a --cause 2", "Unknown cause"),
    ],
)
def test_a_wrong_command_is_refused(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bmi.cox(FORMULA, cohort()).risk_model().save("model.nc")
    cohort(200, 2).to_csv("new.csv", index=False)
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
