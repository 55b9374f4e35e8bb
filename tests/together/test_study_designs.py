"""Each study design through compare, sensitivity, saved files and the command line."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from bayesmi.cli import main
from bayesmi.imputation.imputations import data_sets
from tests.report.reports import only_sections
from tests.studies import CASES, QUICK, imputed

FLAGS = {
    "fine-gray": ["--subdistribution=relapse", "--censoring=strata(centre)"],
    "case-cohort": ["--subcohort=subcohort", "--cohort-size=2000"],
    "weighted": ["--weights=weight"],
    "matched": [],
}


@pytest.mark.parametrize("name", ["fine-gray", "case-cohort", "weighted"])
def test_compare_gives_every_method_the_design(name):
    case, chosen = CASES[name], ["complete-case", "fcs", "nnmi", "aipw"]
    found = bmi.compare(case.formula, case.data, methods=chosen, **case.options, **QUICK)
    assert_frame_equal(found.results["complete-case"].summary(), case.complete_cases().summary())
    assert_frame_equal(found.results["fcs"].summary(), case.fit(imputed(name)).summary())
    assert list(found.skipped) == ["nnmi", "aipw"]
    assert all("whole cohort" in reason for reason in found.skipped.values())
    assert ("Subdistribution hazard ratios" in repr(found)) == (name == "fine-gray")


def test_compare_notes_a_method_that_ignores_the_matching():
    case = CASES["matched"]
    with pytest.warns(bmi.ImputationWarning, match="not as matched sets"):
        found = bmi.compare(case.formula, case.data, methods=["fcs", "nnmi"], **QUICK)
    assert list(found.notes) == ["nnmi"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fine-gray", {"subdistribution": "cure"}, "cure"),
        ("fine-gray", {"subdistribution": "death", "censoring": "x"}, "complete columns only"),
        ("weighted", {"weights": "x"}, "'x' is missing"),
        ("case-cohort", {"subcohort": "subcohort", "cohort_size": 9}, "cohort_size=9"),
    ],
)
def test_compare_refuses_a_faulty_design_and_does_not_skip_every_method(name, options, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.compare(CASES[name].formula, CASES[name].data, methods=["complete-case"], **options)


@pytest.mark.parametrize("name", CASES)
def test_saved_imputations_keep_their_design(name, tmp_path):
    case, imputations = CASES[name], imputed(name)
    imputations.save(tmp_path / "a.nc")
    loaded = bmi.load(tmp_path / "a.nc")
    assert data_sets(loaded).study == data_sets(imputations).study
    assert_frame_equal(loaded.to_long(original=True), imputations.to_long(original=True))
    assert_frame_equal(case.fit(loaded).summary(), case.fit(imputations).summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmi.BayesmiWarning")
@pytest.mark.parametrize("name", CASES)
def test_saved_fits_keep_their_design(name, tmp_path):
    case = CASES[name]
    model = bmi.JointModel(case.formula, case.data, flexible=False, **case.options)
    fit = model.fit(chains=1, warmup=30, draws=30, seed=1, progress=False)
    fit.save(tmp_path / "a.nc")
    loaded = bmi.load(tmp_path / "a.nc")
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(model))
    assert_frame_equal(loaded.model.data, case.data)
    assert data_sets(loaded.impute(3)).study == data_sets(imputed(name)).study
    assert_frame_equal(case.fit(loaded.impute(3)).summary(), case.fit(fit.impute(3)).summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmi.BayesmiWarning")
def test_sensitivity_fits_the_fine_gray_model():
    case = CASES["fine-gray"]
    options = {"m": 3, "seed": 1, "chains": 1, "draws": 50, "progress": False, **case.options}
    found = bmi.sensitivity(case.formula, case.data, {"x": [1]}, **options)
    alone = bmi.impute(case.formula, case.data, delta={"x": 1}, **options).fine_gray()
    assert_frame_equal(found.results[0].summary(), alone.summary())
    assert "Subdistribution hazard ratios" in repr(found)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Analyse a design's file. The report keeps only its methods, since pictures take the time."""
    only_sections(monkeypatch)

    def analyse(name, *flags, formula=None):
        CASES[name].data.to_csv(tmp_path / "a.csv", index=False)
        command = ["analyse", str(tmp_path / "a.csv"), formula or CASES[name].formula]
        quick = ["--method=fcs", "-m2", "--seed=1", "--iterations=1"]
        return main([*command, f"--out={tmp_path / 'out'}", *quick, *flags])

    return analyse


@pytest.mark.parametrize("name", CASES)
def test_the_flags_give_what_python_does(name, run, tmp_path):
    assert run(name, *FLAGS[name], "--compare=complete-case") == 0
    case, columns = CASES[name], ["coef", "se"]
    pooled, compared = (
        pd.read_csv(tmp_path / "out" / f"{n}.csv") for n in ("pooled", "comparison")
    )
    assert_allclose(pooled[columns], case.fit(imputed(name)).summary()[columns])
    cases = compared.query("method == 'complete-case'")
    assert_allclose(cases[columns], case.complete_cases().summary()[columns])


def test_a_dot_leaves_out_the_columns_of_the_design(run, tmp_path):
    assert run("weighted", "--weights=weight", formula="Surv(time, status) ~ . - subcohort") == 0
    assert pd.read_csv(tmp_path / "out" / "pooled.csv").term.tolist() == ["x", "z", "w"]


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("fine-gray", ["--subdistribution=cure"], "'relapse'"),
        (
            "fine-gray",
            ["--subdistribution=death", "--method=nnmi"],
            "method 'nnmi' with a Fine–Gray",
        ),
        ("fine-gray", ["--censoring=z"], "only with --subdistribution"),
        ("case-cohort", ["--subcohort=subcohort"], "--cohort-size"),
        ("weighted", ["--subdistribution=1"], "competing causes"),
        ("weighted", ["--weights=wieght"], "wieght"),
        ("weighted", ["--weights=weight", "--estimator=lin-ying"], "needs subcohort"),
    ],
)
def test_a_faulty_design_is_refused_before_any_work(name, flags, message, run, tmp_path, capsys):
    assert run(name, *flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
