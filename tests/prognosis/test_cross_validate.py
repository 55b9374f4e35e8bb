from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from bayesmi.joint.interface import specified
from bayesmi.joint.mcmc.target import Point, Target
from bayesmi.joint.problem import build_problem
from bayesmi.prognosis.validation import evidence_of
from bayesmi.workflow.development import Recipe
from tests.cohorts import assert_within
from tests.prognosis.cohorts import FORMULA, QUIET, cohort, measures, with_gaps

HERE = {"time": 4, "seed": 1, "workers": 1, **QUIET}
DATA = cohort(300)


def test_each_fold_is_predicted_by_the_model_of_the_others():
    formula = "Surv(time, status) ~ rcs(x) + b + z"
    found = bmi.cross_validate(formula, DATA, folds=3, **HERE)
    (scored,) = evidence_of(found).scored
    for fold in range(3):
        own = scored.fold == fold
        expected = bmi.cox(formula, DATA[~own]).cumulative_incidence(DATA[own], 4).estimate
        assert_allclose(scored.risks[own], expected, rtol=1e-9)
    assert np.ptp(np.bincount(scored.fold, scored.horizon.is_case)) <= 1
    apparent = measures(bmi.validate(bmi.cox(formula, DATA), DATA, time=4)).estimate
    assert_allclose(measures(found).apparent, apparent)


@pytest.mark.filterwarnings("ignore::bayesmi.ModelWarning")
@pytest.mark.parametrize("gaps", ["predict", "impute"])
@pytest.mark.long
def test_selected_noise_has_no_discrimination(gaps):
    found = []
    for seed in range(20):
        data = cohort(150, seed, strength=0)
        options = {"folds": 5, "select": 0.4, **HERE, "seed": seed}
        if gaps == "impute":
            data = with_gaps(data, seed)
            options |= {"gaps": gaps, "method": "fcs", "m": 3, "iterations": 2}
        found.append(measures(bmi.cross_validate(FORMULA + " + u + g", data, **options)).iloc[0])
    found = pd.DataFrame(found)
    assert_within(found.estimate.mean(), 0.5, found.estimate.sem())
    assert found.apparent.mean() > 0.5 + 3 * found.apparent.sem()


def test_the_bootstrap_shrinks_about_as_van_houwelingens_rule_does():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 12))).add_prefix("n")
    data, formula = DATA.drop(columns="g").join(noise), "Surv(time, status) ~ ."
    found = bmi.cross_validate(formula, data, bootstrap=60, **HERE | {"time": 8})
    result = bmi.cox(formula, data)
    chi_square = result.test(list(result.summary().term)).statistic[0]
    assert found.shrinkage == pytest.approx(1 - 16 / chi_square, abs=0.08)
    table = measures(found)
    assert table.estimate.harrell_c < table.apparent.harrell_c - 0.01
    assert table.estimate.brier > table.apparent.brier
    assert found.calibration().eval("observed - predicted").iloc[-1] < -0.01


def test_a_patients_rows_and_a_cluster_stay_together():
    data = DATA.assign(id=DATA.index, start=0.0, centre=DATA.index // 10)
    rows = pd.concat([data.assign(time=data.time / 2, status=0), data.assign(start=data.time / 2)])
    split = "Surv(start, time, status, id=id) ~ x + b + z + cluster(centre)"
    for options in ({"folds": 3}, {"bootstrap": 3}):
        found = bmi.cross_validate(split, rows, **options, **HERE)
        expected = bmi.cross_validate(FORMULA + " + cluster(centre)", data, **options, **HERE)
        assert_allclose(measures(found), measures(expected), atol=1e-6)
    (scored,) = evidence_of(bmi.cross_validate(split, rows, folds=3, **HERE)).scored
    assert not np.ptp(scored.fold.reshape(-1, 10), axis=1).any()


@pytest.mark.parametrize("discrete", ["marginalise", "gibbs"])
def test_a_patient_who_is_left_out_adds_nothing_to_the_joint_density(discrete):
    own = specified(bmi.JointModel(FORMULA, with_gaps(DATA), flexible=False))
    left_out, outcome = np.arange(300) % 3 == 0, own.cohort.outcome
    values = {
        name: np.where(left_out & (name != "b"), -x, x) for name, x in own.cohort.values.items()
    }
    changed = replace(outcome, event=np.where(left_out, 1 - outcome.event, outcome.event))
    other = replace(own.cohort, values=values, outcome=changed)

    def potential(patients, mask):
        target = Target(build_problem(own.model, patients, discrete, mask))
        start = np.zeros(0) if target.gibbs is None else target.gibbs.start
        point = Point(np.full(target.theta.size, 0.1), np.full(target.u.size, 0.3), start)
        return target.evaluate(point).potential

    assert potential(other, left_out) == pytest.approx(potential(own.cohort, left_out), rel=1e-12)
    assert abs(potential(other, None) - potential(own.cohort, None)) > 1


@pytest.mark.parametrize("options", [{"cause": 2}, {"subdistribution": 1}])
def test_the_joint_model_serves_both_modes_from_one_folder(options, tmp_path, monkeypatch):
    full = cohort(900, competing=True)
    options = {"folds": 3, "out": tmp_path, **options, **HERE}
    predicted = bmi.cross_validate(FORMULA, with_gaps(full), m=10, **options)
    complete = measures(bmi.cross_validate(FORMULA, full, **options | {"out": None}))
    monkeypatch.setattr(Recipe, "develop", None)
    imputed = measures(bmi.cross_validate(FORMULA, with_gaps(full), m=10, gaps="impute", **options))
    se = (complete.upper - complete.lower)[:7] / 3.92
    assert_within(imputed.estimate[:7], complete.estimate[:7], 0.7 * se)
    assert_within(measures(predicted).estimate.oe, 1, se.oe / 3)
    assert predicted.model.predict(with_gaps(full), 4).estimate.between(0, 1).all()


@pytest.mark.long
def test_it_resumes_with_its_seed_on_any_workers(tmp_path, capsys):
    options = {"time": 4, "folds": 4, "select": True, "out": tmp_path}
    first = bmi.cross_validate(FORMULA, DATA, workers=2, **options)
    assert "5 of 5 models" in capsys.readouterr().err
    (tmp_path / "models" / "2.nc").write_bytes(b"cut short")
    kept = (tmp_path / "models" / "1.nc").stat().st_mtime_ns
    again = bmi.cross_validate(FORMULA, DATA, workers=1, **options, **QUIET)
    assert_frame_equal(again.summary(), first.summary())
    assert (tmp_path / "models" / "1.nc").stat().st_mtime_ns == kept
    with pytest.raises(bmi.BayesmiError, match="another data"):
        bmi.cross_validate(FORMULA, DATA.assign(x=-DATA.x), **options)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::RuntimeWarning")
def test_a_dask_cluster_gives_the_same():
    from distributed import LocalCluster

    local = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "protocol": "inproc://"}
    with LocalCluster(dashboard_address=None, **local) as cluster:
        found = bmi.cross_validate(FORMULA, DATA, folds=3, dask=cluster.scheduler_address, **HERE)
    assert_frame_equal(
        found.summary(), bmi.cross_validate(FORMULA, DATA, folds=3, **HERE).summary()
    )


@pytest.mark.filterwarnings("ignore::bayesmi.DataWarning")
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"time": 40}, "past the follow-up"),
        (DATA, {"folds": 300}, "or fewer folds"),
        (DATA, {"folds": 1}, "folds must be"),
        (DATA, {"time": 0.05}, "too few events"),
        (DATA, {"select": 3}, "alpha must be"),
        (DATA, {"select": {"keep": ["y"]}}, "Unknown term in keep"),
        (DATA.assign(g=["east", *DATA.g[1:]]), {}, "losing the level 'east'"),
        (DATA.assign(status=DATA.status.mask(DATA.index == 0)), {}, "status is missing"),
        (with_gaps(DATA), {"method": "pmm"}, "needs complete rows"),
    ],
)
def test_bad_input_is_refused_before_any_fit(data, options, message, monkeypatch):
    monkeypatch.setattr(Recipe, "develop", None)
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.cross_validate(FORMULA + " + g", data, **HERE | options)


def test_beside_an_offset_the_shrinkage_is_that_of_the_other_terms():
    data = cohort(1500).eval("lp = 0.7 * x + 0.6 * b - 0.4 * z").eval("part = 0.6 * b - 0.4 * z")
    data = data.join(pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 15))).add_prefix("n"))
    noise = " + ".join(f"n{j}" for j in range(15))
    useless = bmi.cross_validate(f"Surv(time, status) ~ offset(lp) + {noise}", data, **HERE)
    assert useless.shrinkage < 0.5 < 0.8 < measures(useless).estimate.slope
    assert (
        bmi.cross_validate("Surv(time, status) ~ offset(part) + x", data, **HERE).shrinkage > 0.85
    )


@pytest.mark.parametrize("resampling", [{"folds": 5}, {"bootstrap": 10}])
@pytest.mark.parametrize("beside", ["strata", "cause"])
def test_strata_or_another_cause_do_not_hide_that_the_terms_are_noise(beside, resampling):
    rng, noise = np.random.default_rng(0), " + ".join(f"n{j}" for j in range(15))
    data = cohort(1200, competing=True, strength=1.0 * (beside == "strata"))
    data = data.join(pd.DataFrame(rng.normal(size=(1200, 15))).add_prefix("n"))
    if beside == "strata":
        data["band"] = np.digitize(data.x, [-0.5, 0.5])
        formula, real = f"Surv(time, status == 1) ~ strata(band) + {noise}", "~ strata(g) + x + z"
    else:
        other = rng.exponential(np.exp(1 + 3 * data.u))
        data = data.assign(
            time=np.minimum(data.time, other), status=data.status.mask(other < data.time, 2)
        )
        formula, real = [f"Surv(time, status) ~ {right}" for right in (noise, "u")], "~ x + z"
    options = {"cause": 1, **resampling, **HERE}
    useless = bmi.cross_validate(formula, data, **options)
    # The bootstrap leaves about half: a sample's χ² is 2p, of which the data's own is p.
    assert useless.shrinkage < (0.2 if "folds" in resampling else 0.6)
    assert measures(useless).estimate.slope > 0.6
    status = "status == 1" if beside == "strata" else "status"
    useful = bmi.cross_validate(
        f"Surv(time, {status}) {real}", cohort(1200, competing=True), **options
    )
    assert useful.shrinkage == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore::bayesmi.DataWarning", "ignore::bayesmi.ModelWarning")
def test_a_numbers_rare_third_value_is_predicted_from_the_other_two():
    data = DATA.assign(b=DATA.b.mask(DATA.index == 0, 2))
    (scored,) = evidence_of(bmi.cross_validate(FORMULA, data, folds=3, **HERE)).scored
    others = bmi.cox(FORMULA, data[scored.fold != scored.fold[0]])
    rows = data.loc[[0, 0]].assign(b=[0, 1])
    none, one = -np.log1p(-others.cumulative_incidence(rows, 4).estimate)
    assert scored.risks[0] == pytest.approx(-np.expm1(-(one**2) / none))
    bmi.cross_validate(FORMULA, data, bootstrap=6, **HERE)
    bmi.cross_validate(FORMULA, with_gaps(data), folds=3, method="fcs", m=2, gaps="impute", **HERE)


def test_if_no_fold_keeps_a_term_the_shrinkage_is_0():
    found = bmi.cross_validate(FORMULA + " + strata(g)", DATA, folds=3, select=1e-300, **HERE)
    assert found.shrinkage == 0
