"""A covariate's settings, from the command line and through ``compare`` and ``sensitivity``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayesmi as bmi
from bayesmi.cli import main

FORMULA = "Surv(time, status) ~ crp + z"


@pytest.fixture
def file(tmp_path):
    rng = np.random.default_rng(1)
    z, w = rng.normal(size=(2, 150))
    crp = np.exp(0.3 * z + 0.3 * w + rng.normal(0, 0.5, 150))
    time = rng.exponential(np.exp(-0.3 * crp))
    cells = np.where(crp < 0.6, "<0.6", crp.astype(str))
    frame = {"time": time.clip(max=1.5), "status": 1 * (time < 1.5), "crp": cells, "z": z, "w": w}
    pd.DataFrame(frame).to_csv(tmp_path / "a.csv", index=False)
    return str(tmp_path / "a.csv")


def test_limits_from_file_to_report(file, tmp_path, capsys):
    flags = ["--limits=crp", "--compare=complete-case,fcs", "--grouped-times=no", "--draws=50"]
    assert main(["analyse", file, FORMULA, f"--out={tmp_path}", "-m3", "--seed=1", *flags]) == 0
    long = pd.read_csv(tmp_path / "imputations.csv")
    fills = long.crp[(long[".imp"] > 0) & long.crp_upper.notna()]
    assert len(fills) > 30
    assert fills.between(0, 0.6).all()
    notes = pd.read_csv(tmp_path / "comparison.csv").groupby("method").note.first()
    assert "missing at random" in notes["fcs"]
    assert pd.isna(notes["bayes"])
    page = (tmp_path / "report.html").read_text()
    assert ">fcs<" in page
    assert "uses the limits" in page
    assert "uses the limits" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "terms"), [(FORMULA, "z + w"), ("Surv(time, status) ~ .", "z")]
)
def test_check_describes_the_model_that_python_would(file, capsys, formula, terms):
    flags = ["--limits=crp", "--bounds=crp=0,", f"--predictors=crp={terms}", "--no-flexible"]
    assert main(["analyse", file, formula, "--check", "--grouped-times=yes", *flags]) == 0
    crp = bmi.Covariate(between=("crp_lower", "crp_upper"), bounds=(0, None), predictors=terms)
    data = bmi.read(file, limits="crp")
    model = bmi.JointModel(
        formula, data, covariates={"crp": crp}, flexible=False, grouped_times=True
    )
    assert capsys.readouterr().out == f"{model}\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--limits=crp", "--method=smc"], "--limits needs --method bayes"),
        (["--no-flexible", "--method=fcs"], "--no-flexible needs --method bayes"),
        (["--grouped-times=yes", "--method=pmm"], "bayes or smc"),
        (["--bounds=crp=0"], "COLUMN=LOW,HIGH"),
        (["--bounds=crp=5,1"], "LOW below HIGH"),
        (["--predictors=z"], "COLUMN="),
    ],
)
def test_flags_are_refused_before_the_file_is_read(capsys, flags, message):
    assert main(["analyse", "absent.csv", FORMULA, "--check", *flags]) == 2
    assert message in capsys.readouterr().err


def test_compare_hands_on_what_a_comparator_can_take(file):
    data = bmi.read(file, limits="crp")
    crp = bmi.Covariate(family="lognormal", predictors="z + w", between=("crp_lower", "crp_upper"))
    shared = {"m": 2, "seed": 1, "iterations": 2, "grouped_times": False}
    with pytest.warns(bmi.ImputationWarning, match="ignored by 'smc'"):
        found = bmi.compare(FORMULA, data, methods="smc", covariates={"crp": crp}, **shared)
    short = {"families": {"crp": "lognormal"}, "auxiliary": ["w"]}
    alone = bmi.impute(FORMULA, data, method="smc", **short, **shared)
    assert_array_equal(found.summary().coef, alone.cox().summary().coef)
    assert "smc ignores the limits" in str(found)


def test_compare_keeps_the_ends_out_of_a_dot(file):
    data, crp = bmi.read(file, limits="crp"), bmi.Covariate(between=("crp_lower", "crp_upper"))
    with pytest.warns(bmi.ImputationWarning, match="ignored by 'complete-case'"):
        found = bmi.compare(
            "Surv(time, status) ~ .", data, methods="complete-case", covariates={"crp": crp}
        )
    assert list(found.summary().term) == ["crp", "z", "w"]


def test_the_joint_model_is_given_every_option(file, monkeypatch):
    def stop(model, **_):
        raise RuntimeError(str(model))

    data = bmi.read(file, limits="crp")
    crp = bmi.Covariate(family="lognormal", between=("crp_lower", "crp_upper"))
    options = {"covariates": {"crp": crp}, "flexible": False, "grouped_times": True}
    monkeypatch.setattr(bmi.JointModel, "fit", stop)
    with pytest.raises(RuntimeError) as compared:
        bmi.compare(FORMULA, data, methods="bayes", **options)
    assert str(compared.value) == str(bmi.JointModel(FORMULA, data, **options))
    with pytest.raises(RuntimeError) as shifted:
        bmi.sensitivity(FORMULA, data, {"crp": [0.5]}, **options)
    assert str(shifted.value) == str(bmi.JointModel(FORMULA, data, delta={"crp": 0.5}, **options))
    with pytest.raises(bmi.BayesmiError, match="given twice"):
        bmi.sensitivity(FORMULA, data, {"crp": [0, 1]}, covariates={"crp": bmi.Covariate(delta=0)})
