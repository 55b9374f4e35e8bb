import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from bayesmi.simulate import scenario
from tests import datasets
from tests.cohorts import assert_within
from tests.report.reports import Page

WAYS = [
    "Surv(time, status) ~ trt + age + risk + cluster(id)",
    "Surv(time, status) ~ trt + age + risk + frailty(id)",
    "Surv(time, status, id=id) ~ trt + age + risk",
    "Surv(start, time, status, id=id) ~ trt + age + risk + frailty(id)",
]
OPTIONS = {"m": 5, "seed": 1, "progress": False}
# The score has seven values.
pytestmark = pytest.mark.filterwarnings("ignore:.*is treated as continuous")


def eyes(by_eye=False):
    """The Diabetic Retinopathy Study. Age is the patient's, and the risk score the eye's."""
    full = datasets.raw("diabetic").assign(start=0)
    data = full.assign(age=full.age.mask(full.id % 3 == 0))
    return full, data.assign(risk=full.risk.mask(full.index % 5 == 0)) if by_eye else data


def values_per_patient(imputations, name):
    return max(own.groupby("id")[name].nunique().max() for own in imputations)


@pytest.mark.parametrize(
    ("formula", "method", "by_eye"),
    [
        *((way, "bayes", False) for way in WAYS[:3]),
        pytest.param(WAYS[0], "bayes", True, marks=pytest.mark.long),
        pytest.param(WAYS[3], "bayes", True, marks=pytest.mark.long),
        (WAYS[0], "smc", False),
        (WAYS[2], "pmm", False),
    ],
)
def test_a_patient_gets_one_value(formula, method, by_eye, tmp_path):
    full, data = eyes(by_eye)
    imputations = bmi.impute(formula, data, method=method, **OPTIONS)
    assert values_per_patient(imputations, "age") == 1
    assert values_per_patient(imputations, "risk") == 2
    found = imputations.cox().summary()
    assert_within(found.coef, bmi.cox(formula, full).summary().coef, 0.7 * found.se)
    assert len(imputations.kaplan_meier(24, by="trt")) == 2
    if method == "bayes":
        imputations.fit.save(tmp_path / "fit.nc")
        assert_allclose(bmi.load(tmp_path / "fit.nc").impute(5)[0].age, imputations[0].age)
        bmi.write_report(imputations, tmp_path / "a.html")
        assert "Left out" not in Page(tmp_path / "a.html").text
    if formula == WAYS[0] and method == "bayes" and not by_eye:
        with pytest.warns(bmi.ImputationWarning, match="no pointwise log likelihood"):
            idata = imputations.fit.to_idata(log_likelihood=True, posterior_predictive=True)
        assert imputations.fit.survival(full[:1].assign(id=-1), 24).frailty[0] == "typical"
        assert np.isfinite(idata["posterior_predictive"]["time"]).all()


def test_an_id_is_analysed_as_a_cluster_is():
    full = eyes()[0]
    by_cluster, by_id = (bmi.Imputations.from_draws(way, full, {}) for way in (WAYS[0], WAYS[2]))
    assert_allclose(by_id.cox().summary().se, by_cluster.cox().summary().se)
    assert_allclose(by_id.log_rank("trt").statistic, by_cluster.log_rank("trt").statistic)
    assert by_id.median_follow_up() == by_cluster.median_follow_up()


def test_gap_times_share_a_value():
    data = datasets.cgd().eval("gap = tstop - tstart")
    data["weight"] = data.weight.mask(data.id % 3 == 0)
    formula = "Surv(gap, status) ~ treat + weight + cluster(id)"
    assert values_per_patient(bmi.impute(formula, data, method="smc", **OPTIONS), "weight") == 1


def test_a_method_that_cannot_share_a_value_says_so():
    with pytest.warns(bmi.ImputationWarning, match="never varies within one 'id'"):
        bmi.impute(WAYS[0], eyes(by_eye=True)[1], method="fcs", **OPTIONS)


@pytest.mark.parametrize("method", ["bayes", "smc"])
def test_outcomes_that_go_together_do_not_inflate_the_patients_effect(method):
    rng, own = np.random.default_rng(1), np.repeat(np.arange(2000), 2)
    x, frailty = rng.normal(size=(2, 2000))
    time = rng.exponential(10 / np.exp(frailty + 0.7 * x)[own])
    full = pd.DataFrame({"time": time.clip(max=10), "status": time < 10, "x": x[own], "id": own})
    formula, data = "Surv(time, status) ~ x + cluster(id)", full.assign(x=full.x.mask(own % 5 < 2))
    found = bmi.impute(formula, data, method=method, **OPTIONS | {"m": 10}).cox().summary()
    assert_within(found.coef, bmi.cox(formula, full).summary().coef, found.se * np.sqrt(found.fmi))


def treated_eyes(n=4000):
    """Both versions are sorted by time, which puts the eye that failed first on top."""
    data, full = scenario("matched/eyes").generate(seed=1, n=n)
    return full.sort_values("time"), data.sort_values("time")


def test_which_eye_failed_first_is_no_covariate_of_the_patient():
    (full, data), formula = treated_eyes(), "Surv(time, status) ~ x + z + w + cluster(id)"
    found = bmi.impute(formula, data, **OPTIONS | {"m": 20}).cox().summary()
    expected = bmi.cox(formula, full).summary().coef
    assert_within(found.coef, expected, found.se * np.sqrt(found.fmi))


def test_gap_times_take_the_covariates_of_the_first_episode():
    data = datasets.cgd().eval("gap = tstop - tstart").eval("countdown = -tstart")
    cohort = read_cohort("Surv(gap, status, id=id) ~ treat + countdown", data)
    assert not cohort.baseline["countdown"].any()


def test_a_standardised_curve_averages_both_eyes():
    full = eyes()[0]
    by_cluster, by_id = (
        bmi.cox(way, full).standardised_survival("trt", [24, 48]) for way in (WAYS[0], WAYS[2])
    )
    pd.testing.assert_frame_equal(by_id, by_cluster)


def test_a_joint_fits_standardised_curve_averages_both_eyes():
    full = treated_eyes(400)[0].eval("time = time * 50**w")
    model = bmi.JointModel(
        "Surv(time, status) ~ x + w + frailty(id)", full.assign(x=full.x.mask(full.id < 20))
    )
    fit = model.fit(seed=1, progress=False)
    found, each = fit.standardised_survival("x", 5, values=[0]), fit.survival(full.assign(x=0), 5)
    assert found.lower[0] < each.estimate.mean() < found.upper[0]
    assert each.estimate[full.w.to_numpy() == 0].mean() < found.lower[0] - 0.1


def test_eyes_that_differ_are_each_described_and_weighted():
    full = eyes()[0]
    by_id, reversed_, by_cluster = (
        bmi.Imputations.from_draws(formula, data, {})
        for formula, data in [(WAYS[2], full), (WAYS[2], full[::-1]), (WAYS[0], full)]
    )
    expected = by_cluster.propensity("trt ~ risk").cox().summary()[["coef", "se"]]
    for own in (by_id, reversed_):
        table = own.table_one("trt", layout="paper").set_index("Variable")
        assert table.loc["Rows"].tolist()[-2:] == ["197", "197"]
        assert [cell.split()[0] for cell in table.loc["Events"].iloc[-2:]] == ["101", "54"]
        assert_allclose(own.propensity("trt ~ risk").cox().summary()[["coef", "se"]], expected)


@pytest.mark.parametrize("formula", WAYS)
def test_eyes_that_leave_together_have_no_model_of_censoring(formula):
    assert "taken as independent" in repr(bmi.JointModel(formula, eyes()[1]))


@pytest.mark.parametrize("formula", WAYS[2:])
def test_grays_test_takes_an_id_as_a_cluster(formula):
    full = eyes()[0]
    full["status"] *= 1 + (full.index % 3 == 0)
    found, expected = (
        bmi.Imputations.from_draws(way, full, {}).gray_test("trt") for way in (formula, WAYS[0])
    )
    assert_allclose(found.statistic, expected.statistic)
