"""Frailties, readings and visits in comparisons, in other programs' layouts, and in commands."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.cli import main
from bayesmi.simulate import scenario
from tests.files.saved import SHORT_CHAINS, imputed

pytestmark = [SHORT_CHAINS, pytest.mark.filterwarnings("ignore:'x' is never observed where")]

COMPARATORS = ["fcs", "pmm", "nnmi", "aipw", "smc"]
REPLICATES = {"covariates": {"x": bmi.Covariate(readings=["w1", "w2"])}}


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("centres/five", {}, "no random effects"),
        ("visits/mixed", {}, "only baseline covariates"),
        ("bartlett-keogh/validation", {"covariates": {"x": bmi.Covariate(readings="w1")}}, "error"),
    ],
)
def test_comparators_say_why_not_and_the_complete_cases_run(name, options, reason):
    formula, data = scenario(name).formula, scenario(name).generate(seed=1, n=400).data
    found = bmi.compare(formula, data, methods=[*COMPARATORS, "complete-case"], **options)
    assert [method for method, why in found.skipped.items() if reason in why] == COMPARATORS
    expected = bmi.cox(formula, data.dropna()).summary().coef
    assert_allclose(found.results["complete-case"].summary().coef, expected)
    assert ("complete-case" in found.notes) == (name != "centres/five")


def test_a_true_value_that_nobody_has_leaves_no_complete_cases():
    formula, data = imputed("readings").formula, imputed("readings").data.drop(columns="x")
    found = bmi.compare(formula, data, methods=["complete-case"], **REPLICATES)
    assert "No patient has the true value of 'x'" in found.skipped["complete-case"]
    with pytest.raises(bmi.BayesmiError, match="no model of measurement error"):
        bmi.impute(formula, data, method="smc", **REPLICATES)
    with pytest.raises(bmi.BayesmiError, match=r"true value behind readings.*delta"):
        bmi.sensitivity(formula, data, {"x": [0, 1]}, **REPLICATES)


def test_limits_on_a_covariate_that_changes_are_noted():
    given, below = imputed("visits"), {"x": bmi.Covariate(between=(None, 1))}
    with pytest.warns(bmi.ImputationWarning, match="Only 'bayes' uses the limits"):
        found = bmi.compare(given.formula, given.data, methods="complete-case", covariates=below)
    assert "ignores the limits" in found.notes["complete-case"]


@pytest.mark.parametrize("name", ["frailty", "visits"])
@pytest.mark.parametrize("suffix", ["csv", "dta"])
def test_an_export_comes_back_with_the_same_analysis(name, suffix, tmp_path):
    original, path = imputed(name), tmp_path / f"long.{suffix}"
    original.export(path)
    again = bmi.Imputations.from_long(original.formula, bmi.read(path))
    columns = ["coef", "se"]
    assert_allclose(again.cox().summary()[columns], original.cox().summary()[columns], rtol=1e-6)


def test_draws_may_change_within_a_patient():
    given = imputed("visits")
    gaps = {name: given.data[name].isna() for name in given.variables}
    draws = {name: [own[name][rows] for own in given] for name, rows in gaps.items()}
    again = bmi.Imputations.from_draws(given.formula, given.data, draws)
    pd.testing.assert_frame_equal(again[2], given[2])


def test_a_true_value_is_exported_and_taken_back_as_derived():
    given = imputed("readings")
    long = given.to_long(original=True)
    assert long.groupby(".imp").x.count().tolist() == [0, 120, 120, 120]
    back = bmi.Imputations.from_long(given.formula, long)
    pd.testing.assert_frame_equal(back.cox().summary(), given.cox().summary())
    with pytest.raises(bmi.BayesmiError, match=r"'x' has no observed value.*bayesmi.pool"):
        bmi.Imputations.from_draws(given.formula, given.data, {"x": [own.x for own in given]})


@pytest.mark.parametrize(
    ("name", "column"), [("frailty", "centre"), ("readings", "w2"), ("visits", "id")]
)
def test_xarray_has_the_groups_and_the_readings(name, column):
    found = imputed(name).to_xarray()
    assert_allclose(found[column], imputed(name).data[column])
    assert_allclose(found["x"][1], imputed(name)[1].x)


def test_the_readings_flag(tmp_path, capsys):
    imputed("readings").data.drop(columns="x").to_csv(tmp_path / "a.csv", index=False)
    for right in ("z + x", "."):
        command = ["analyse", str(tmp_path / "a.csv"), f"Surv(time, status) ~ {right}", "--check"]
        assert main([*command, "--readings=x=w1, w2"]) == 0
        described = capsys.readouterr().out
        assert "rates ~ z + x\n" in described
        assert "behind the readings 'w1', 'w2'" in described
    assert main([*command, "--readings=x=w1,w2", "--method=smc"]) == 2
    assert main([*command, "--readings=x="]) == 2
    errors = capsys.readouterr().err
    assert "--readings needs --method bayes" in errors
    assert "--readings takes NAME=A,B" in errors


def test_a_frailtys_column_is_found_in_any_letter_case(tmp_path, capsys):
    given = imputed("frailty")
    given.data.rename(columns=str.upper).to_csv(tmp_path / "a.csv", index=False)
    assert main(["analyse", str(tmp_path / "a.csv"), given.formula, "--check"]) == 0
    assert "a random intercept for each centre" in capsys.readouterr().out


def test_the_rows_command(tmp_path, capsys):
    visits, outcomes, out = (tmp_path / f"{name}.csv" for name in ("visits", "outcomes", "rows"))
    visits.write_text("ID,seen,hb\n1,01/03/2020,\n1,01/02/2020,12\n2,03/02/2020,9\n")
    outcomes.write_text(
        "id,began,ended,fate\n1,01/02/2020,02/03/2020,died\n2,01/02/2020,11/02/2020,alive\n"
    )
    flags = ["--id=id", "--visit=seen", "--time=ended", "--status=fate", "--origin=began"]
    flags.append("--dayfirst")
    command = ["rows", str(visits), str(outcomes), *flags, "--censored=alive", f"--out={out}"]
    assert main([*command, "--entry=0"]) == 0
    assert "Surv(start, stop, fate, id=id, censored='alive')" in capsys.readouterr().out
    rows = bmi.read(out)
    expected = [[0, 29, 12], [29, 30, np.nan], [0, 2, np.nan], [2, 10, 9]]
    assert_allclose(rows[["start", "stop", "hb"]].astype(float), expected)
    assert rows.fate.tolist() == ["alive", "died", "alive", "alive"]
    assert main(command) == 2
    assert main([*command, "--overwrite"]) == 0
    assert "Warning: Patients who enter late" in capsys.readouterr().err
    assert main([*command, "--overwrite", f"--out={visits}"]) == 2
