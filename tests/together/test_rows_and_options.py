"""Features that meet in the reading of rows, in a sample's weights, or in an analysis's options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from bayesmi.cli import main
from bayesmi.frequentist import smc
from bayesmi.report import curves
from tests.cohorts import FORMULA, cohort
from tests.files.saved import VERSION_2
from tests.report.reports import Page, only_sections
from tests.studies import CASES

QUICK = {"m": 3, "seed": 1, "progress": False}
SHORT = {"chains": 1, "draws": 40, **QUICK}
ROWS = "Surv(start, time, status, id=id) ~ x + z + transplant"
SAMPLE = CASES["case-cohort"]

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmi.ConvergenceWarning", "ignore:m = .* effective draws"
)


@pytest.fixture
def report(tmp_path, monkeypatch):
    """The text of some sections. Pictures take the time."""

    def text(imputations, *sections, **options):
        only_sections(monkeypatch, *sections)
        bmi.write_report(imputations, tmp_path / "report.html", overwrite=True, **options)
        return Page(tmp_path / "report.html").text

    return text


@pytest.fixture
def analyse(tmp_path, monkeypatch):
    only_sections(monkeypatch)

    def run(data, formula, *flags):
        data.to_csv(tmp_path / "a.csv", index=False)
        command = ["analyse", str(tmp_path / "a.csv"), formula, f"--out={tmp_path / 'out'}"]
        assert main([*command, "-m3", "--seed=1", *flags]) == 0
        return tmp_path / "out"

    return run


def transplants():
    """Every other patient has a transplant half way, and so a second row."""
    data = cohort(200).assign(id=np.arange(200), start=0.0, transplant=0).drop(columns="b")
    later = data[::2].assign(start=data.time[::2] / 2, transplant=1)
    data.loc[later.index, ["time", "status"]] = np.c_[later.start, np.zeros(100)]
    return pd.concat([data, later]).sort_values(["id", "start"], ignore_index=True)


def test_a_complete_covariate_that_changes_is_known_as_such(report):
    data = transplants()
    imputations = bmi.impute(ROWS, data, method="fcs", **QUICK)
    text = report(imputations, curves.survival)
    assert "by transplant" not in text
    assert "transplant could change" in text
    levels = imputations.cox().table().iloc[-2:]
    at_risk = (data.time - data.start).groupby(data.transplant).sum()
    assert_allclose(levels["Person-time"].astype(float), at_risk, rtol=5e-3)
    assert levels["Patients"].tolist() == ["", ""]


def test_a_baseline_value_on_the_first_row_counts_on_the_others():
    repeated = transplants()
    first_only = repeated.assign(x=repeated.x.where(repeated.start == 0))
    fits = [bmi.cox(ROWS, data, missing="drop") for data in (repeated, first_only)]
    assert_frame_equal(*(fit.summary() for fit in fits))
    imputed = [bmi.impute(ROWS, data, method="fcs", seed=1) for data in (repeated, first_only)]
    assert_frame_equal(*(own.cox().table(complete_case=True) for own in imputed))


@pytest.mark.parametrize("shuffled", [False, True])
def test_rows_that_chain_need_their_id(shuffled):
    data = transplants().sample(frac=1, random_state=0) if shuffled else transplants()
    data = data[data.time < 8]  # Times that tie could meet by chance.
    with pytest.warns(bmi.DataWarning, match="start where another ends.* id=patient"):
        bmi.impute(ROWS.replace(", id=id", ""), data, method="fcs", **QUICK)


def test_one_time_of_entry_that_is_also_an_exit_does_not_chain():
    data = cohort(200).query("time < 8").assign(start=lambda d: 1.0 * (d.time > 2))
    data.loc[data.time.idxmin(), "time"] = 1.0
    result = bmi.cox("Surv(start, time, status) ~ z", data)
    assert "start where" not in repr(result)


def test_a_changing_auxiliary_variable_leaves_the_table_as_it_is():
    formula = ROWS.removesuffix(" + transplant")
    imputations = bmi.impute(formula, transplants(), method="fcs", auxiliary="transplant", **QUICK)
    assert_frame_equal(imputations.cox().table(), imputations.cox(formula).table())


def test_whole_years_of_age_do_not_chain():
    data = cohort(500).assign(age=np.random.default_rng(0).integers(50, 70, 500))
    data["exit"] = data.age + np.ceil(data.time)
    imputations = bmi.impute("Surv(age, exit, status) ~ x + z", data, method="fcs", **QUICK)
    assert "start where" not in repr(imputations.cox())


@pytest.mark.parametrize("design", [{}, {"weights": "w"}])
def test_a_score_is_read_once(design):
    data = cohort(400)
    data = data.assign(s=(data.x + 2).round().clip(0, 4), w=2 - data.status)
    formula = "Surv(time, status) ~ s + z"
    with pytest.warns(bmi.DataWarning, match="only 5 values"):
        imputations = bmi.impute(formula, data, **design, **SHORT)
    ours, again = imputations.cox(), imputations.cox(formula)
    assert_frame_equal(again.hazard_ratio_curve("s"), ours.hazard_ratio_curve("s"))
    assert_frame_equal(again.table(), ours.table())
    assert len(imputations.cox("Surv(time, status) ~ C(s) + z").summary()) == 5


def test_a_named_family_holds_under_a_formula():
    imputations = bmi.impute(FORMULA, cohort(400), method="fcs", families={"b": "normal"}, **QUICK)
    assert_frame_equal(imputations.cox(FORMULA).table(), imputations.cox().table())


def test_saved_imputations_keep_their_options(report, tmp_path):
    bmi.impute(FORMULA, cohort(), delta={"x": 0.5}, **SHORT).save(tmp_path / "a.nc")
    text = report(bmi.load(tmp_path / "a.nc"))
    assert "missing at random except as the supplement states" in text
    assert "shifted by 0.5" in text
    options = {"method": "pmm", "donors": np.int64(3), "censoring": "model", **QUICK}
    bmi.impute(FORMULA, cohort(), **options).save(tmp_path / "b.nc")
    text = report(bmi.load(tmp_path / "b.nc"))
    assert "donors=3" in text
    assert "Censoring was modelled as a further cause" in text


def test_imputations_saved_without_their_options_claim_none(report):
    text = report(bmi.load(VERSION_2 / "chained-imputations.nc"))
    assert "Censoring was" not in text
    assert "saved without their options" in text


def test_ties_and_the_estimator_reach_every_analysis(report, analyse):
    data = SAMPLE.data.assign(time=SAMPLE.data.time.round(1) + 0.1)
    asked, given = {"ties": "breslow", "estimator": "lin-ying"}, (SAMPLE.formula, data)
    imputations = bmi.impute(*given, method="fcs", **SAMPLE.options, **QUICK)
    expected = imputations.cox(**asked).summary()
    both = bmi.compare(*given, methods=["fcs", "complete-case"], **asked, **SAMPLE.options, **QUICK)
    assert_frame_equal(both.results["fcs"].summary(), expected)
    cases = bmi.cox(*given, missing="drop", **asked, **SAMPLE.options)
    assert_frame_equal(both.results["complete-case"].summary(), cases.summary())

    (shifted,) = bmi.sensitivity(*given, {"x": [0]}, **asked, **SAMPLE.options, **SHORT).results
    joint = bmi.impute(*given, **SAMPLE.options, **SHORT)
    assert_frame_equal(shifted.summary(), joint.cox(**asked).summary())

    with pytest.raises(bmi.BayesmiError, match="other ties"):
        report(imputations, estimator="lin-ying", comparison=both)
    text = report(imputations, **asked)
    assert "Breslow's method for ties" in text
    assert "each case had a weight of 1" in text
    flags = [
        "--subcohort=subcohort",
        "--cohort-size=2000",
        "--ties=breslow",
        "--estimator=lin-ying",
    ]
    out = analyse(*given[::-1], "--method=fcs", *flags)
    assert_allclose(pd.read_csv(out / "pooled.csv").coef, expected.coef, rtol=1e-6)


def test_a_subgroup_of_a_case_cohort_sample_stands_for_its_share(analyse):
    data = SAMPLE.data.assign(id=np.arange(len(SAMPLE.data)), half=lambda d: d.id % 2, start=0.0)
    # Those of the other half have two rows each.
    other = data[data.half == 0]
    parts = other.assign(time=other.time / 2, status=0), other.assign(start=other.time / 2)
    rows = pd.concat([data[data.half == 1], *parts])
    flags = ["--subcohort=subcohort", "--cohort-size=2000", "--where=half == 1"]
    out = analyse(rows, "Surv(start, time, status, id=id) ~ x + z", "--method=fcs", *flags)
    size = round(2000 * data.half[data.subcohort == 1].mean())
    assert f"cohort of {size}" in Page(out / "report.html").text


def test_a_subcohort_with_no_case_outside_it_is_a_random_sample():
    data = cohort(300).assign(sub=1)
    plain = bmi.impute(FORMULA, data, method="fcs", **QUICK)
    sample = bmi.impute(FORMULA, data, method="fcs", subcohort="sub", cohort_size=3000, **QUICK)
    assert_allclose(sample.kaplan_meier([2, 4]).estimate, plain.kaplan_meier([2, 4]).estimate)
    for estimator in ("prentice", "lin-ying"):
        assert_allclose(sample.cox(estimator=estimator).summary().se, plain.cox().summary().se)


@pytest.mark.parametrize("rare", [False, True])
def test_one_light_weight_makes_no_further_stand_ins(rare, monkeypatch):
    data, sizes, run_chains = cohort(), [], smc.run_chains
    data["w"] = np.where(data.status, 1.0, 200.0) if rare else 1.0 + np.arange(500) % 4

    def counted(working, streams, iterations, cycle):
        sizes.append(len(working.frame) * iterations)
        return run_chains(working, streams, 1, cycle)

    monkeypatch.setattr(smc, "run_chains", counted)
    for light in (1.0, 0.1, 0.04):
        data.loc[data.status.idxmin(), "w"] = light
        bmi.impute(FORMULA, data, method="smc", weights="w", **QUICK)
    assert max(sizes) == sizes[0]


def test_the_command_lines_delta_0_is_its_main_result(analyse):
    out = analyse(cohort(), FORMULA, "--draws=20", "--delta=x=0")
    shifted, pooled = (pd.read_csv(out / f"{name}.csv") for name in ("sensitivity", "pooled"))
    assert_frame_equal(shifted.drop(columns="delta_x"), pooled)
