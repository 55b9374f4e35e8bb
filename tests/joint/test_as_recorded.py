"""Centres, readings and visits in the forms that people record them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmi as bmi
from bayesmi.data.predictors import predictor_values
from bayesmi.joint.posterior.links import model_links
from bayesmi.joint.posterior.particles import particle_chunks
from tests.cohorts import cohort
from tests.joint import grouped_cohorts as grouped
from tests.joint.points import parts, random_point

READ = {"x": bmi.Covariate(readings=["w1", "w2"])}


@pytest.mark.parametrize(
    "data",
    [
        grouped.readings(),
        grouped.assays()[1],
        grouped.assays(slope=1.8, shift=3, error=0.4)[1],
    ],
    ids=["validated", "replicates", "assays"],
)
def test_a_new_row_is_predicted_from_its_readings(data):
    joint = bmi.JointModel(grouped.READINGS, data, flexible=False, covariates=READ)
    model, cohort = parts(joint)
    points = [model.site_values(random_point(model, cohort, seed, 0.05)[0]) for seed in (0, 1)]
    draws = {site: np.array([point[site] for point in points]) for site in points[0]}
    new = pd.DataFrame({"z": 0.5, "w1": [-2, 3, np.nan], "w2": [-1, np.nan, np.nan]})
    _, values = cohort.encode(new, ["x", "z"])
    (particles,) = particle_chunks(model_links(model, draws), predictor_values(cohort, values))
    means = np.add.reduceat(
        particles.weights(slice(None)) * particles.values["x"], particles.starts, 1
    )

    x, grid = cohort.variables["x"], np.linspace(-8, 8, 2001)
    for point, found in zip(points, means, strict=True):
        eta = point["x_coef"][0] @ [1, cohort.variables["z"].to_model(np.array(0.5))]
        prior = stats.norm.pdf(grid, eta, np.exp(point[model.continuous[0].extra_site]))
        offsets, factors = grouped.units(cohort)
        shifts, slopes, sd = grouped.measurement(cohort, point)
        w = x.to_model((new[["w1", "w2"]].to_numpy() - offsets) / factors) - shifts
        likelihood = stats.norm.pdf(w[..., None], np.outer(slopes, grid), sd[:, None])
        density = prior * np.nanprod(likelihood, axis=1)
        assert found == pytest.approx(density @ x.from_model(grid) / density.sum(axis=1), abs=1e-4)


def test_a_limit_at_any_visit_holds_for_a_baseline_value():
    data = grouped.visits()
    data["limit"] = np.where(data.start == 1, -0.5, np.nan)
    limited = {"v": bmi.Covariate(between=(None, "limit"))}
    _, cohort = parts(bmi.JointModel(grouped.VISITS, data, flexible=False, covariates=limited))
    expected = data.groupby("id").limit.transform("min").where(data.v.isna()).fillna(np.inf)
    assert cohort.bracket("v")[1].tolist() == expected.tolist()


@pytest.mark.filterwarnings("error")
def test_a_baseline_value_on_one_row_is_not_missing_from_the_others():
    data = grouped.visits()
    data = data.assign(z=data.z.where(data.start == 0), late=(data.start > 0) & (data.id < 30))
    model = bmi.JointModel("Surv(start, stop, status, id=id) ~ z + late", data, flexible=False)
    assert "z: 0 missing" in repr(model)


def test_gaps_in_a_covariate_of_the_whole_group_are_shared_or_give_a_warning():
    centres = cohort(600).assign(centre=np.arange(600) // 30)
    centres["v"] = np.sin(centres.centre).mask(centres.centre < 3)
    with pytest.warns(bmi.ImputationWarning) as caught:
        bmi.JointModel("Surv(time, status) ~ v + z + frailty(centre)", centres, flexible=False)
    assert any("'v' never varies within one 'centre'" in str(own.message) for own in caught)
    data = grouped.visits()
    formula = "Surv(start, stop, status{}) ~ v + z + frailty(id)"
    with pytest.warns(bmi.DataWarning, match="start where another ends"):
        model = bmi.JointModel(formula.format(""), data, flexible=False)
    assert "the rows of one id are those of one patient" in repr(model)
    assert bmi.JointModel(formula.format(", id=id"), data, flexible=False).notes == []


@pytest.mark.parametrize(
    ("formula", "name", "columns", "words"),
    [
        ("w1 + z", "w1", ["w2"], "every patient has it"),
        ("x + z", "x", ["w1", "time"], "'time' is the outcome"),
        ("z", "x", ["w1", "w2"], "Unknown covariate in covariates 'x'"),
    ],
)
def test_readings_that_cannot_be_meant_are_refused(formula, name, columns, words):
    covariates = {name: bmi.Covariate(readings=columns)}
    with pytest.raises(bmi.BayesmiError, match=words):
        bmi.JointModel(f"Surv(time, status) ~ {formula}", grouped.readings(), covariates=covariates)


def test_readings_that_disagree_give_a_warning():
    data = grouped.readings()
    with pytest.warns(bmi.DataWarning, match="'w2' does not rise with 'w1'"):
        model = bmi.JointModel(grouped.READINGS, data.assign(w2=-data.w2), covariates=READ)
    assert "no error, in 16 patients" in repr(model)
