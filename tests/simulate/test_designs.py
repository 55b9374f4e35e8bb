"""The scenarios of study designs have the truths that they claim, and are analysed as designed."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.simulate import Incidence, Method, run_study, scenario, scenario_names

LOCAL = {"m": 2, "workers": 1, "progress": False}


@pytest.mark.parametrize(
    "name",
    [
        "fine-gray/p0.15",
        "fine-gray/p0.65",
        "borgan/case-cohort-whole",
        "borgan/case-cohort-sample",
        "borgan/nested-sample",
        "borgan/nested-normal",
        *scenario_names("shapes/"),
        "as-recorded/delayed-entry",
        "as-recorded/detection-limit",
        "matched/cohort-1-to-3",
        "matched/sets-2-to-2",
        "treatment/constant",
        "prognosis/weaker-competing",
    ],
)
def test_the_full_data_recover_the_truth(name):
    study = run_study(name, 1, methods=["full"], n=30_000, **LOCAL)
    found = study.summary()
    assert len(found) == len(study.scenario.estimands)
    assert (found.bias.abs() < 3.5 * found.model_se).all()


def test_the_true_incidence_is_bonnevilles():
    risks = [own for own in scenario("fine-gray/p0.15").estimands if isinstance(own, Incidence)]
    baseline = 0.15 * (1 - np.exp(-(2**0.75)))
    assert_allclose([own.truth for own in risks], [baseline, 1 - (1 - baseline) ** np.exp(1.25)])


def test_each_control_is_at_risk_at_its_cases_time():
    data, cohort = scenario("borgan/nested-whole").generate(seed=1)
    sets = scenario("borgan/nested-sample").generate(seed=1).full
    cases, controls = (sets[sets.status == status] for status in (1, 0))
    assert sorted(cases.patient) == list(np.flatnonzero(cohort.status))
    assert_allclose(cases.time, cohort.time[cases.patient])
    assert (cohort.time[controls.patient].to_numpy() > cases.time.to_numpy()).all()
    assert set(sets.patient) == set(data.dropna().index)


def test_the_cohort_size_follows_n():
    design = scenario("borgan/case-cohort-sample")
    study = run_study(design, 1, methods=["full", "fcs", "nnmi", "aipw"], n=2000, **LOCAL)
    full = design.generate(seed=np.random.default_rng([0, 0]), n=2000).full
    direct = bmi.cox(design.formula, full, subcohort="subcohort", cohort_size=2000).summary()
    assert_allclose(study.estimates.query("method == 'full'").se, direct.se)
    assert study.fits.query("error != ''").method.tolist() == ["nnmi", "aipw"]


def test_a_method_may_impute_under_the_other_hazard():
    options = {"n": 300, **LOCAL}
    assert not run_study("fine-gray/p0.65", 1, methods=["fcs"], **options).fits.error.any()
    # The tests make every warning an error, which is how the runner lets this one out.
    with pytest.raises(bmi.ImputationWarning, match="it had cause-specific hazards"):
        run_study("fine-gray/p0.65", 1, methods=["fcs-cause-specific"], **options)


def test_a_folder_refuses_another_analysis(tmp_path):
    design = replace(scenario("fine-gray/p0.65"), n=200, methods={"full": Method("full")})
    run_study(design, 1, out=tmp_path, **LOCAL)
    with pytest.raises(bmi.BayesmiError, match="another analysis"):
        run_study(replace(design, analysis={}), 1, out=tmp_path, **LOCAL)
