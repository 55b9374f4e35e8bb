import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from bayesmi.design.matched_sets import is_matched
from bayesmi.design.recast import Recast
from bayesmi.design.study_design import StudyDesign

FORMULA = "Surv(time, status) ~ x + z"
MATCHED = f"{FORMULA} + strata(set)"
QUICK = {"m": 20, "seed": 1, "progress": False}


def source(n, seed=0, rate=0.01):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z)
    event, end = rng.exponential(1 / (rate * np.exp(x + 0.5 * z))), rng.uniform(1, 4, n)
    columns = {"time": np.minimum(event, end), "status": 1 * (event < end), "x": x, "z": z}
    return pd.DataFrame(columns).assign(sub=rng.random(n) < 0.1)


def hidden(sample):
    gaps = np.random.default_rng(1).random(len(sample)) < special.expit(0.5 * sample.z - 0.5)
    return sample.assign(x=sample.x.mask(gaps))


def case_cohort(n=3000):
    cohort = source(n)
    return cohort[cohort["sub"] | (cohort.status == 1)]


def nested(n=3000):
    """Each case with one later survivor, who keeps a follow-up time of their own."""
    cohort = source(n).sort_values("time")
    cases = np.flatnonzero(cohort.status[:-1])
    rows = np.column_stack([cases, np.random.default_rng(2).integers(cases + 1, n)]).ravel()
    sets = np.arange(len(rows))
    return cohort.iloc[rows].assign(set=sets // 2, status=1 - sets % 2).reset_index(drop=True)


def competing(n=1500):
    """Cause 1 has the incidence 1 − (1 − 0.3 (1 − e^−t))^exp(η); a high x also hastens cause 2."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z)
    risk, u = np.exp(0.7 * x + 0.3 * z), rng.random(n)
    first = u < 1 - 0.7**risk
    share = np.where(first, (1 - (1 - u) ** (1 / risk)) / 0.3, 0)
    event = np.where(first, -np.log1p(-share), rng.exponential(0.3 / risk))
    end = rng.uniform(0, 6, n)
    status = (event < end) * np.where(first, 1, 2)
    return pd.DataFrame({"time": np.minimum(event, end), "status": status, "x": x, "z": z})


def distance(imputed, full):
    """In SDs of the difference, whose variance is what the gaps add."""
    pooled, whole = imputed.summary(), full.summary()
    added = pooled.se**2 * np.maximum(pooled.fmi, 0.05)
    return np.abs((pooled.coef - whole.coef) / np.sqrt(added)).max()


def test_stand_ins_restore_the_cohorts_size_and_repeat_no_measurement():
    sample = hidden(case_cohort())
    recorded = Recast(read_cohort(FORMULA, sample), StudyDesign(subcohort="sub", cohort_size=3000))
    working = recorded.working()
    assert len(working.outcome.exit) == 3000
    assert working.outcome.event.sum() == sample.status.sum()
    assert np.isfinite(working.values["x"]).sum() == sample.x.count()


def test_stand_ins_follow_uneven_weights_and_a_patients_rows():
    data = pd.DataFrame({"id": [1, 1, 2, 3, 4], "start": [0, 1, 0, 0, 0], "stop": [1, 2, 3, 4, 5]})
    data = data.assign(status=[0, 0, 1, 1, 0], x=[1, 1, 2, None, 4], w=[6, 6, 2, 2, 4])
    cohort = read_cohort("Surv(start, stop, status, id=id) ~ x", data)
    outcome = Recast(cohort, StudyDesign(weights="w")).working().outcome
    assert outcome.exit.tolist() == [1, 2, 3, 4, 5, 1, 2, 1, 2, 5]
    assert outcome.patient.tolist() == [0, 0, 1, 2, 3, 4, 4, 5, 5, 6]


def test_drawn_censoring_times_have_the_fine_gray_weights():
    # G is 3/4 after 2 and 3/8 after 4, so the competing event at 1 is still there with that chance.
    data = pd.DataFrame({"time": [1, 2, 3, 4, 5], "status": [2, 0, 1, 0, 1], "x": [1, 2, 3, 5, 4]})
    recorded = Recast(read_cohort("Surv(time, status) ~ x", data), StudyDesign(subdistribution=1))
    rng = np.random.default_rng(0)
    times = np.array([recorded.working(rng).outcome.exit[0] for _ in range(800)])
    assert [np.mean(times > 2), np.mean(times > 4)] == pytest.approx([3 / 4, 3 / 8], abs=0.06)
    assert recorded.working().outcome.event.tolist() == [0, 0, 1, 0, 1]


@pytest.mark.parametrize("method", ["bayes", "smc", "fcs"])
def test_a_fine_gray_model_is_recovered(method):
    full = competing()
    imputations = bmi.impute(FORMULA, hidden(full), method=method, subdistribution=1, **QUICK)
    assert distance(imputations.fine_gray(), bmi.fine_gray(FORMULA, full, cause=1)) < 3
    assert imputations[0][["time", "status"]].equals(full[["time", "status"]])
    with pytest.warns(bmi.ImputationWarning, match="cause-specific hazards .it had subdistrib"):
        imputations.cox()
    with pytest.warns(bmi.ImputationWarning, match="this needs subdistribution=2"):
        imputations.fine_gray(cause=2)
    if method == "bayes":
        fit, new = imputations.fit, pd.DataFrame({"x": [0.0], "z": [0.0]})
        (risk,) = fit.cumulative_incidence(new, [2]).itertuples()
        assert abs(risk.estimate - 0.3 * (1 - np.exp(-2))) < 0.75 * (risk.upper - risk.lower)
        with pytest.raises(bmi.BayesmiError, match="cumulative_incidence"):
            fit.survival(new, [2])


def test_cause_specific_imputations_warn_in_a_fine_gray_model():
    imputations = bmi.impute(FORMULA, hidden(competing(300)), method="fcs", **QUICK)
    with pytest.warns(bmi.ImputationWarning, match="this needs subdistribution=1"):
        imputations.fine_gray(cause=1)


def test_a_case_cohort_sample_is_recovered_and_its_fit_is_saved(tmp_path):
    sample, design = case_cohort(), {"subcohort": "sub", "cohort_size": 3000}
    imputations = bmi.impute(FORMULA, hidden(sample), flexible=False, **design, **QUICK)
    assert distance(imputations.cox(), bmi.cox(FORMULA, sample, **design)) < 3
    with pytest.warns(bmi.ImputationWarning, match="too narrow"):
        imputations.fit.summary()
    assert imputations.fit.to_idata(gaps=True).gaps["x"].shape[-1] == hidden(sample).x.isna().sum()
    imputations.fit.save(tmp_path / "fit.nc")
    assert bmi.load(tmp_path / "fit.nc").impute(20)[3].equals(imputations[3])


def test_matched_sets_past_the_limit_of_strata_are_recovered():
    sample = nested(12_000)
    assert sample["set"].nunique() > 500
    imputations = bmi.impute(MATCHED, hidden(sample), flexible=False, **QUICK)
    assert distance(imputations.cox(), bmi.cox(MATCHED, sample)) < 3
    with pytest.raises(bmi.BayesmiError, match="no absolute risk"):
        imputations.fit.survival(sample[:1], [1])


def test_only_risk_sets_count_as_matched():
    sample = nested()
    assert is_matched(read_cohort(MATCHED, sample))
    assert is_matched(read_cohort(MATCHED, sample.assign(time=1)))
    twins = source(200, rate=0.5).assign(set=np.arange(200) // 2)
    assert not is_matched(read_cohort(MATCHED, twins))


def test_matching_that_the_imputation_lacks_gives_a_warning():
    sample = nested()
    sample["town"] = np.random.default_rng(3).normal(size=len(sample))[sample["set"]]
    data = hidden(sample.assign(x=sample.x + 2 * sample.town))
    with pytest.warns(bmi.ImputationWarning, match="matched on in auxiliary="):
        bmi.impute(MATCHED, data, method="fcs", **QUICK)
    assert bmi.impute(MATCHED, data, method="fcs", auxiliary=["town"], **QUICK).m == 20


def test_an_analysis_with_a_design_that_the_imputation_lacked_says_what_to_do():
    sample = hidden(case_cohort()).assign(w=lambda d: 10.0 - 9 * d.status, old=lambda d: d.z > 0)
    imputations = bmi.impute(FORMULA, sample.assign(v=1 + sample.old), method="fcs", **QUICK)
    with pytest.warns(bmi.ImputationWarning, match="subcohort='sub', cohort_size=3000"):
        imputations.cox(subcohort="sub", cohort_size=3000)
    with pytest.warns(bmi.ImputationWarning, match="auxiliary=.*weights='w'"):
        imputations.cox(weights="w")
    told = bmi.impute(FORMULA, imputations.data, method="fcs", auxiliary=["old"], **QUICK)
    assert told.cox(weights="v").m == 20


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (FORMULA, {"subdistribution": 3}, "Unknown cause"),
        ("Surv(time, status == 1) ~ x", {"subdistribution": 1}, "competing causes"),
        ("Surv(time / 2, time, status) ~ x", {"subdistribution": 1}, "from time 0"),
        (FORMULA, {"subdistribution": 1, "censoring": "x"}, "complete columns only"),
        (FORMULA, {"subdistribution": 1, "method": "nnmi"}, "method 'nnmi' with a Fine–Gray"),
        (FORMULA, {"subcohort": "sub"}, "give cohort_size="),
        (FORMULA, {"weights": "z"}, "0 or less"),
    ],
)
def test_what_is_not_supported_is_refused_with_the_reason(formula, options, words):
    with pytest.raises(bmi.BayesmiError, match=words):
        bmi.impute(formula, hidden(competing(200)).assign(sub=1), **options)


def test_nnmi_keeps_its_own_weights():
    data, options = hidden(source(300, rate=0.2)), {"m": 3, "seed": 1}
    usual = bmi.impute(FORMULA, data, method="nnmi", **options).cox().summary()
    even = bmi.impute(FORMULA, data, method="nnmi", weights=(0.5, 0.5), **options).cox().summary()
    both = bmi.compare(FORMULA, data, methods=["nnmi", "fcs"], weights=(0.5, 0.5), **options)
    assert not both.skipped
    assert both.results["nnmi"].summary().equals(even)
    assert not even.equals(usual)
