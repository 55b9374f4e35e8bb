"""Flexibility goes only where enough values are missing for it to move the answer."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.joint.description import term_names
from bayesmi.report import wording
from bayesmi.report.subject import Subject
from tests.joint.points import parts


def cohort(n=1500):
    """x is curved in z, and has two modes."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    x = 0.3 * z**2 + rng.choice([-1.5, 1.5], n) + 0.5 * rng.normal(size=n)
    return rng, pd.DataFrame({"z": z, "x": x})


def followed(data, rng, dropout):
    event, stop = rng.exponential(np.exp(-0.3 * data.x)), rng.exponential(np.exp(-dropout))
    return data.assign(time=np.minimum(event, stop), status=1 * (event < stop))


@pytest.mark.parametrize(("share", "is_flexible"), [(0.005, False), (0.3, True)])
def test_a_shape_and_a_curve_need_enough_gaps(share, is_flexible):
    rng, data = cohort()
    data = followed(data, rng, 0 * data.z).assign(x=data.x.mask(rng.random(len(data)) < share))
    model, _ = parts(bmi.JointModel("Surv(time, status) ~ x + z", data))
    (x,) = model.covariates
    assert (x.family == "flexible") == is_flexible
    assert (term_names(model, x.predictors) != ["Intercept", "z"]) == is_flexible


def test_a_term_in_a_predictor_with_many_gaps_stays_in_a_model_with_few():
    rng, data = cohort()
    data["b"] = 1.0 * (rng.logistic(size=len(data)) < data.x**2 - 2.5 + 2 * np.cos(2 * data.z))
    data = followed(data, rng, 0 * data.z).assign(x=data.x.mask(rng.random(len(data)) < 0.4))
    data.loc[:4, "b"] = np.nan
    model, _ = parts(bmi.JointModel("Surv(time, status) ~ x + z + b", data))
    added = set(term_names(model, model.discrete[0].predictors)) - {"Intercept", "z", "x"}
    assert added
    assert added <= {"x^2", "spline(x)"}


@pytest.mark.parametrize("effect_of_x", [0.0, 0.4])
def test_censoring_bends_in_a_complete_covariate_only_if_it_depends_on_the_gaps(effect_of_x):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["z", "x"])
    data = followed(data, rng, np.abs(data.z) - 0.8 + effect_of_x * data.x)
    data["x"] = data.x.mask(rng.random(len(data)) < 0.3)
    model, _ = parts(bmi.JointModel("Surv(time, status) ~ x + z", data))
    of_censoring = [term.variables for term in model.added_terms if term.cause is None]
    assert (("z",) in of_censoring) == (effect_of_x > 0)


@pytest.mark.parametrize(("n_gaps", "matters"), [(5, False), (300, True)])
def test_a_misfit_warns_and_reaches_the_report_only_if_it_could_matter(n_gaps, matters):
    rng, n = np.random.default_rng(1), 800
    x = rng.normal(size=n) + 5 * (rng.random(n) < 0.3)
    data = pd.DataFrame({"time": rng.exponential(np.exp(-0.2 * x)), "status": 1, "x": x})
    data.loc[: n_gaps - 1, "x"] = np.nan
    fit = bmi.JointModel("Surv(time, status) ~ x", data, flexible=False).fit(seed=1, progress=False)
    assert fit.check_covariates().flagged.any()
    with warnings.catch_warnings(record=True, action="always") as caught:
        imputations = fit.impute(5)
    assert any("fits its observed values badly" in str(w.message) for w in caught) == matters
    notes = wording.notes(Subject(imputations, imputations.cox()))
    assert any("fits its observed values badly" in note for note in notes) == matters
