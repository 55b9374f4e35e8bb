"""Readings in other units and from other assays: what is estimated, and what is said."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesmi as bmi
from bayesmi.data.notes import notes_on
from bayesmi.data.reading_pairs import compare
from bayesmi.imputation.imputations import data_sets
from bayesmi.imputation.reader import read_for_imputation
from bayesmi.imputation.spec import read_spec
from bayesmi.report import frailty_and_measurement
from bayesmi.report.blocks import Table
from bayesmi.report.subject import Presentation, Subject
from tests.joint.grouped_cohorts import READINGS, assays
from tests.report.reports import methods_of

UNITS = [(88.4, 0), (10, 0), (0.055, 0), (1.8, 32), (1, 273.15)]
ASSUMED = "taken to be equally reliable"


def covariates(columns=("w1", "w2")):
    return {"x": bmi.Covariate(readings=columns)}


def read(data, columns=("w1", "w2"), formula=READINGS):
    return read_for_imputation(
        formula, data, read_spec("bayes", {"covariates": covariates(columns)})
    )


def bases(cohort):
    return [scale.basis for scale in cohort.scales("x")]


@pytest.mark.parametrize("design", ["few", "high readings", "heavy tails"])
def test_replicates_are_rarely_taken_for_another_scale(design):
    rng, runs, alarms = np.random.default_rng(0), 400, 0
    for _ in range(runs):
        z = rng.normal(size=(3, 600))
        errors = (
            rng.standard_t(4, (2, 600)) if design == "heavy tails" else rng.normal(size=(2, 600))
        )
        w1, w2 = rng.normal(0.6 * z[0], 0.8) + errors
        repeated = {"few": np.arange(600) < 15, "high readings": w1 > 1}.get(design, True)
        alarms += not compare(np.where(repeated, w2, np.nan), w1, z).is_alike
    assert alarms <= stats.binom.ppf(0.999, runs, 0.002)


def test_replicates_are_left_as_they_are():
    _, data = assays(repeated=0.3, shift=-0.2)
    cohort = read(data)
    assert bases(cohort) == ["reference", "replicate"]
    assert cohort.rough_values["x"].tolist() == data[["w1", "w2"]].mean(axis=1).tolist()
    assert notes_on(cohort) == []


@pytest.mark.parametrize(("factor", "zero"), UNITS)
@pytest.mark.parametrize("known", [0, 0.3])
@pytest.mark.parametrize("logged", [False, True])
def test_rough_values_are_in_the_unit_of_the_true_value(factor, zero, known, logged):
    full, data = assays(3000, known=known)
    for own in (full, data):
        columns = own[["x", "w1", "w2"]]
        own[["x", "w1", "w2"]] = np.exp(0.6 * columns) if logged else columns + 37
    cohort = read(data.assign(w2=zero + factor * data.w2))
    x = cohort.variables["x"]
    assert x.family.name == ("lognormal" if logged else "normal")
    true, rough = x.to_model(full.x.to_numpy()), x.to_model(cohort.rough_values["x"])
    # The mean of two readings in one unit has an error of SD 0.7 / √2, which is 0.49.
    assert np.sqrt(np.mean((rough - true) ** 2)) < 0.55 * true.std()


@pytest.mark.parametrize("factor", [88.4, 0.055])
def test_the_constant_under_a_logarithm_changes_with_the_unit(factor):
    _, data = assays(600)
    data = data.assign(w1=np.exp(0.6 * data.w1), w2=factor * np.exp(0.6 * data.w2))
    cohort = read(data, formula="Surv(time, status) ~ log(x + 1) + z")
    assert bases(cohort) == ["reference", "replicate"]
    assert cohort.scales("x")[1].origin == pytest.approx(-factor, rel=0.1)


def test_a_validated_reading_gives_the_same_rough_values_in_any_unit():
    _, data = assays(known=0.3)
    expected = read(data).rough_values["x"]
    assert_allclose(read(data.assign(w1=32 + 1.8 * data.w1)).rough_values["x"], expected)


def test_a_slope_that_only_an_assumption_identifies_is_flagged():
    full, data = assays(slope=88.4, repeated=0.1)
    with pytest.warns(bmi.DataWarning, match=ASSUMED):
        model = bmi.JointModel(READINGS, data, covariates=covariates())
    assert "identified only by taking it to be as reliable as 'w1'" in repr(model)
    assert any(ASSUMED in note for note in model.notes)
    third = data.assign(w3=np.random.default_rng(1).normal(full.x, 0.7))
    assert bases(read(third, ["w1", "w2", "w3"])) == ["reference", "linked", "replicate"]


def test_another_slope_is_found_behind_the_same_spread():
    _, data = assays(3000, slope=0.6, error=1.77)
    with pytest.warns(bmi.DataWarning, match="alike in spread"):
        assert bases(read(data)) == ["reference", "disputed"]


def test_a_reading_is_tied_to_the_true_value_through_another():
    full, data = assays(1000, slope=10, known=0.3)
    cohort = read(data.assign(w2=data.w2.where(data.x.isna())), ["w2", "w1"])
    assert bases(cohort) == ["linked", "validated"]
    assert cohort.rough_values["x"].std() == pytest.approx(full.x.std(), rel=0.15)


def test_unlike_measurements_with_too_few_pairs_are_flagged():
    full, data = assays()
    few = full.index < 6
    with pytest.warns(bmi.DataWarning, match="'w1' seems to be on another scale than 'x'"):
        read(data.assign(x=(88.4 * full.x).where(few)))
    with pytest.warns(bmi.DataWarning, match="'w3' seems to be on another scale than 'w1'"):
        read(data.assign(w3=(88.4 * full.x).where(few)), ["w1", "w2", "w3"])
    assert notes_on(read(data.assign(x=full.x.where(few)))) == []


def test_a_copy_in_a_near_unit_is_accepted_with_a_warning():
    _, data = assays()
    with pytest.warns(bmi.DataWarning, match="repeats 'w1'"):
        read(data.assign(w2=1.5 * data.w1))


@pytest.fixture(scope="module", params=[0.25, 0.0], ids=["validated", "instruments"])
def fitted(request):
    full, data = assays(1500, slope=88.4, error=0.4, shift=32, known=request.param)
    return full, bmi.JointModel(READINGS, data, covariates=covariates()).fit(seed=1)


def test_slopes_errors_and_the_effect_are_recovered(fitted):
    full, fit = fitted
    assert list(fit.reliability()) == ["variable", "estimate", "lower", "upper", "error_sd"]
    found = fit.reliability(level=0.999, by_reading=True)
    assert found.readings.tolist() == [("w1",), ("w2",)]
    slopes, reliabilities = [1, 88.4], [1 / 1.49, 1 / 1.16]
    assert ((found.slope_lower <= slopes) & (slopes <= found.slope_upper)).all()
    assert ((found.lower < reliabilities) & (reliabilities < found.upper)).all()
    assert_allclose(found.error_sd, [0.7, 0.4 * 88.4], rtol=0.2)
    pooled = fit.impute(20).cox().summary().iloc[0]
    assert abs(pooled.coef - bmi.cox(READINGS, full).summary().coef.iloc[0]) < 2 * pooled.se


@pytest.mark.filterwarnings("ignore:The imputation did not include")
def test_the_scales_are_saved_and_serve_new_rows_and_formulas(fitted, tmp_path):
    _, fit = fitted
    fit.save(tmp_path / "fit.nc")
    again = bmi.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(*(own.reliability(by_reading=True) for own in (again, fit)))
    # A reading of x = 1 is shrunk towards the mean, so survival lies between those at 0.5 and 1.
    new = pd.DataFrame({"z": 0, "x": [1, np.nan, 0.5], "w2": [np.nan, 32 + 88.4, np.nan]})
    assert again.survival(new, [1]).estimate.is_monotonic_increasing
    imputations = again.impute(3)
    imputations.save(tmp_path / "imputations.nc")
    curved = bmi.load(tmp_path / "imputations.nc").cox("Surv(time, status) ~ rcs(x) + z")
    assert np.abs(list(curved.knots.values())).max() < 3
    assert data_sets(imputations).cohort.scales("x")[1].factor > 50


def test_the_report_and_arviz_name_each_slope(fitted):
    _, fit = fitted
    imputations = fit.impute(3)
    subject = Subject(imputations, imputations.cox(), Presentation())
    draft = methods_of(subject)
    assert "the slope and error of w2 were estimated against" in draft
    assert "with one variance" not in draft
    *_, table = (b for b in frailty_and_measurement.readings(subject) if isinstance(b, Table))
    assert [row.cells[1] for row in table.rows] == ["w1", "w2"]
    assert float(table.rows[1].cells[2].split()[0]) == pytest.approx(88.4, rel=0.1)
    slopes = fit.to_idata().nuisance["covariate_model"]
    last = slopes.sel(parameter="w2, standardised slope")
    assert float(last.median()) == pytest.approx(
        88.4 / subject.cohort.scales("x")[1].factor, rel=0.1
    )
