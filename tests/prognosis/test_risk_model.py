import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit

import bayesmi as bmi
from tests.cohorts import assert_within
from tests.prognosis.cohorts import FORMULA, QUIET, cohort, measures, with_gaps

RIGHTS = [
    "rcs(x) * g + I(z > 0) + log(u + 10) + I((z + 1000) ** 2) + z",
    "x + b + strata(g) + offset(-0.4 * z)",
    "tve(x, knots=3) + tve(b, steps=2) + z",
]


def by_hand(text, patient):
    """Each cause's risk at every printed time, from the text alone."""
    _, equations, _, table, _ = text.split("\n\n")
    table = pd.read_fwf(
        io.StringIO(table.replace("baseline risk", "baseline_risk")), infer_nrows=999
    )
    table = table[table.g == patient["g"]] if "g" in table else table
    lines = dict(re.findall(r"^(\w+) = (.*)$", equations.replace("\n    ", " "), re.M))
    known = {**patient, "log": np.log}
    known |= {name: eval(line, dict(known)) for name, line in lines.items() if "spline" in name}
    causes = [name.removeprefix("LP") for name in lines if name.startswith("LP")]
    free, risk, before, found = 1.0, np.zeros(len(causes)), 0.0, {}
    for row in table.to_dict("records"):
        ratios = np.exp([eval(lines[f"LP{k}"], known | row) for k in causes])
        now = np.array([row[f"H0{k}"] for k in causes])
        h, before = (now - before) * ratios, now
        if h.sum():
            risk, free = risk + free * (1 - np.exp(-h.sum())) * h / h.sum(), free * np.exp(-h.sum())
        found[row["t"]] = risk
    return found


@pytest.mark.parametrize("right", RIGHTS)
@pytest.mark.parametrize("kind", ["one", "competing", "fine-gray"])
def test_the_equation_by_hand_gives_the_risk_of_the_model_and_of_the_fit(kind, right):
    data, formula = cohort(competing=kind != "one"), f"Surv(time, status) ~ {right}"
    result = (
        bmi.fine_gray(formula, data, cause=1) if kind == "fine-gray" else bmi.cox(formula, data)
    )
    model, patient = result.risk_model(), data.iloc[[3]]
    for own in (model, model.shrink(0.8).recalibrate(cohort(400, 2, kind != "one"), time=4)):
        worked = by_hand(own.equation(), patient.iloc[0].to_dict())
        times = list(worked)[:-1]  # The last is printed to six digits, and may pass the end.
        found = own.predict(patient, times).estimate
        assert_allclose(found, np.array([worked[t] for t in times]).T.ravel(), atol=2e-5)
    times = [0.5, 2, 4.36, 8]
    expected = result.cumulative_incidence(data[:20], times).estimate
    stepped = kind == "competing" or "tve" in right
    assert_allclose(
        model.predict(data[:20], times).estimate, expected, atol=4e-3 if stepped else 1e-9
    )


def test_a_shrunk_model_has_the_baseline_of_its_coefficients():
    data = cohort()
    result = bmi.cox(FORMULA, data)
    data["lp"] = 0.63 * data[["x", "b", "z"]] @ result.summary().coef.to_numpy()
    expected = bmi.cox("Surv(time, status) ~ offset(lp)", data).risk_model().predict(data, [1, 6])
    assert_allclose(result.risk_model().shrink(0.63).predict(data, [1, 6]), expected, atol=2e-5)


@pytest.mark.parametrize("competing", [False, True])
def test_a_recalibrated_model_is_calibrated(competing):
    model = bmi.cox(FORMULA, cohort(competing=competing)).risk_model()
    new = cohort(800, 2, competing, strength=0.6).eval("time = 1.5 * time")
    for cause in model.causes:
        before, level, both = (
            measures(bmi.validate(own, new, time=4, cause=cause)).estimate
            for own in (model, *(model.recalibrate(new, time=4, slope=s) for s in (False, True)))
        )
        assert before.oe < 0.9
        assert_allclose([level.oe, both.oe, both.slope], 1, atol=1e-4)
    assert "recalibrate it in 800 other patients" in repr(model.recalibrate(new, time=4))


def test_a_gap_is_integrated_over_its_true_distribution(developed):
    model = developed.cox().risk_model()
    nodes = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    rows = pd.DataFrame({"x": [np.nan, 1, 1.5], "b": [1, np.nan, 1], "z": [1, -1, np.nan], "u": 0})
    z = 0.6 * 1.5 + 0.8 * nodes  # given x; b = 1 then weights it
    completions = [
        (rows.loc[[0] * 2000].assign(x=0.6 + 0.8 * nodes), None),
        (rows.loc[[1, 1]].assign(b=[0, 1]), expit([1, -1])),
        (rows.loc[[2] * 2000].assign(z=z), expit(z)),
    ]
    expected = [np.average(model.predict(own, 4).estimate, weights=w) for own, w in completions]
    # The covariate models' own errors are about 0.03 in a mean, and so 0.007 in a risk.
    assert_within(model.predict(rows, 4).estimate, expected, 0.007)


def test_risks_with_gaps_are_calibrated_and_ignore_the_batch_and_the_outcome(developed):
    selection, new = developed.select(alpha=0.001), with_gaps(cohort(30_000, 2), 2)
    model = selection.risk_model()
    assert model.variables == ["x", "b", "z"]
    for data in (new[new.isna().any(axis=1)], new.assign(z=np.nan)):
        found = measures(bmi.validate(selection, data, time=4)).estimate
        assert_within(found.slope, 1, 0.045)  # The development data's SE
        assert_within(found.oe, 1, 0.025)
    some = new[:40].assign(z=new.z.where(new.index % 2 == 0), u=new.u.where(new.index % 3 == 0))
    together = model.predict(some, [2, 4])
    alone = pd.concat([model.predict(some.loc[[i]], [2, 4]) for i in some.index])
    assert_allclose(alone.estimate, together.estimate, rtol=1e-12)
    assert_frame_equal(model.predict(some.assign(time=1.0, status=1), [2, 4]), together)


def test_a_joint_fits_model_is_near_its_own_predictions(developed):
    rows = with_gaps(cohort(20, 2))
    found, expected = (
        developed.fit.risk_model().predict(rows, 4),
        developed.fit.cumulative_incidence(rows, 4),
    )
    assert (abs(found.estimate - expected.estimate) < (expected.upper - expected.lower) / 4).all()


def test_a_skewed_column_that_had_no_gaps_is_filled_with_its_own_shape():
    data = with_gaps(cohort(3000)).eval("z = exp(z)")
    formula = "Surv(time, status) ~ x + b + I(z ** 0.25)"
    model = bmi.impute(formula, data, m=5, seed=1, added_terms=False, **QUIET).cox().risk_model()
    lacking = model.predict(data.assign(z=np.nan), 4).estimate.mean()
    assert lacking == pytest.approx(model.predict(data, 4).estimate.mean(), abs=0.005)


def test_saved_files_predict_alike_and_do_not_grow(developed, tmp_path):
    rows, model = with_gaps(cohort(20, 2)), developed.cox().risk_model()
    model.save(tmp_path / "model.nc")
    developed.save(tmp_path / "imputations.nc")
    for own in (
        bmi.load(tmp_path / "model.nc"),
        bmi.load(tmp_path / "imputations.nc").cox().risk_model(),
    ):
        assert_frame_equal(own.predict(rows, [1, 4]), model.predict(rows, [1, 4]))
        assert own.equation() == model.equation()
    sizes = []
    for n in (200, 20_000):
        bmi.cox(FORMULA, cohort(n)).risk_model().save(tmp_path / f"{n}.nc")
        sizes.append((tmp_path / f"{n}.nc").stat().st_size)
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01)


def test_other_methods_need_complete_rows_and_say_so():
    data = with_gaps(cohort())
    model = bmi.impute(FORMULA, data, method="fcs", m=3, seed=1, **QUIET).cox().risk_model()
    assert "needs complete rows" in repr(model)
    assert len(model.predict(data.dropna(), 4)) == len(data.dropna())
    for call in (lambda: model.predict(data, 4), lambda: bmi.validate(model, data, time=4)):
        with pytest.raises(bmi.BayesmiError, match=r"needs complete rows.*'fcs'"):
            call()


def test_an_absent_column_or_another_unit_gives_a_warning(developed):
    model, rows = developed.cox().risk_model(), cohort(20, 2)
    with pytest.warns(bmi.DataWarning, match="no column 'x'"):
        absent = model.predict(rows.drop(columns="x"), 4)
    assert_frame_equal(absent, model.predict(rows.assign(x=None), 4))
    with pytest.warns(bmi.ExtrapolationWarning, match="Check its unit"):
        model.predict(rows.assign(z=rows.z + 50), 4)


def test_the_files_of_format_3_keep_their_risks():
    """Never make them again."""
    folder = Path(__file__).parents[1] / "files" / "version3"
    expected = json.loads((folder / "risk-model.json").read_text())
    imputations = bmi.load(folder / "risk-model-imputations.nc")
    for model in (bmi.load(folder / "risk-model.nc"), imputations.cox().risk_model().shrink(0.9)):
        found = model.predict(pd.DataFrame(expected["rows"]), [1, 4]).estimate
        assert_allclose(found, expected["risks"], rtol=1e-6)


@pytest.mark.parametrize("year", [365, 365.25])
def test_whole_years_in_days_keep_their_jumps(year):
    data = cohort().assign(time=lambda d: np.ceil(d.time) * year)
    result, times = bmi.cox(FORMULA, data), year * np.array([1, 2, 3.5, 5])
    expected = result.cumulative_incidence(data[:3], times).estimate
    assert_allclose(result.risk_model().predict(data[:3], times).estimate, expected)


def test_one_cause_can_be_shrunk_alone():
    model = bmi.cox(FORMULA, cohort(competing=True)).risk_model()
    before, after = (own.equation().split("\n\n")[1] for own in (model, model.shrink(0.5, cause=1)))
    assert before.split("For cause 2")[1] == after.split("For cause 2")[1]
    assert before != after


def test_a_published_score_that_is_too_extreme_is_recalibrated():
    data = cohort(3000).eval("lp = 2 * (0.7 * x + 0.6 * b - 0.4 * z)")
    model = bmi.cox("Surv(time, status) ~ offset(lp)", data).risk_model()
    updated = model.recalibrate(data, time=4, slope=True)
    (factor,) = re.findall(r"\+ ([\d.]+) \* \(lp\)", updated.equation())
    assert_within(float(factor), 0.5, 0.025)
    worked = by_hand(updated.equation(), data.iloc[0].to_dict())
    assert_allclose(updated.predict(data[:1], 4).estimate, worked[4], atol=1e-5)
    with pytest.raises(bmi.BayesmiError, match="do not rise"):
        model.recalibrate(data.eval("lp = -lp"), time=4, slope=True)


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize(("count", "unit"), [(1, 365.25), (1, 1), (12, 1), (12, 1 / 12)])
def test_none_of_a_shared_times_risk_comes_before_it(count, unit, competing, tmp_path):
    data = cohort(3000, competing=competing)
    result = bmi.cox(FORMULA, data.assign(time=np.ceil(data.time * count) * unit))
    times = unit * np.array([0.9993, 1, 1.998, 2, 4.99, 5])
    found, expected = result.risk_model(), result.cumulative_incidence(data[:5], times).estimate
    stepped = competing and count > 1
    assert_allclose(found.predict(data[:5], times).estimate, expected, atol=1e-9 + 2e-4 * stepped)
    found.save(tmp_path / "tied.nc")
    bmi.cox(FORMULA, data).risk_model().save(tmp_path / "untied.nc")
    sizes = [file.stat().st_size for file in tmp_path.iterdir()]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02)


@pytest.mark.filterwarnings("ignore::bayesmi.DataWarning")
@pytest.mark.parametrize("kind", ["count", "floor", "score"])
def test_a_complete_column_with_a_pile_is_filled_with_its_own_distribution(kind):
    data = cohort(3000)
    recorded = {
        "count": np.floor(np.exp(1.3 * data.z)),
        "floor": data.z.clip(lower=0.3),
        "score": np.digitize(data.z, [0, 1]),
    }
    data["z"] = recorded[kind]
    formula = "Surv(time, status) ~ x + offset(2 * (z > 0.3))"
    options = {"time": 4, "folds": 2, "seed": 1, "workers": 1, **QUIET}
    model = bmi.cross_validate(formula, data, **options).model
    expected = model.predict(data, 4).estimate.mean()
    for name in ("z", "x"):
        lacking = model.predict(data.assign(**{name: np.nan}), 4).estimate.mean()
        assert lacking == pytest.approx(expected, abs=0.005)


def test_a_stratum_may_have_the_name_of_a_column_of_the_baseline():
    data = cohort().rename(columns={"g": "t"})
    text = bmi.cox(FORMULA + " + strata(t)", data).risk_model().equation(4)
    rows = [line.split()[:2] for line in text.split("\n\n")[3].splitlines()]
    assert rows == [["strata(t)", "t"], ["north", "4"], ["south", "4"]]


def test_a_time_just_past_the_end_is_told_from_it():
    data = cohort().assign(time=lambda d: d.time.clip(upper=20 / 3))
    with pytest.raises(bmi.BayesmiError, match=r"6\.66667 is past .* 6\.666666667"):
        bmi.cox(FORMULA, data).risk_model().predict(data, 6.66667)
