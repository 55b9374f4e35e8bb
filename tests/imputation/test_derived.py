import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesmi as bmi
from tests.prognosis.cohorts import FORMULA, QUIET, cohort, with_gaps
from tests.report.reports import Page

MADE = {
    "centred": lambda d: d.x - d.x.mean(),
    "scored": lambda d: d.centred / d.x.std(),
    "doubled": lambda d: 2 * d.x,
    "quartile": lambda d: pd.qcut(d.x, 4, labels=["Q1", "Q2", "Q3", "Q4"]),
    "high": lambda d: d.x > 0,
    "weight": lambda d: np.exp(d.x / 4) / d.x.std(),
}
OUTSIDE = pytest.mark.filterwarnings("ignore:The imputation.* did not include")


@pytest.fixture(scope="module")
def made():
    imputations = bmi.impute(FORMULA, with_gaps(cohort()), method="smc", m=4, seed=1, **QUIET)
    return imputations.assign(**MADE)


def by_hand(frames, formula, **options):
    fits = [bmi.cox(formula, own, **options) for own in frames]
    pooled = bmi.pool(
        [own.summary().coef.to_numpy() for own in fits], [own.covariance.to_numpy() for own in fits]
    )
    return pooled.summary()[["coef", "se"]]


def test_each_data_set_has_its_own_columns(made):
    for own in [*made, *made[1:3]]:
        assert_frame_equal(own, own.drop(columns=list(MADE)).assign(**MADE))
    assert made.data.scored.isna().all()
    assert made.data.doubled.isna().equals(made.data.x.isna())


@OUTSIDE
@pytest.mark.parametrize("name", ["centred", "scored", "doubled", "quartile", "high"])
def test_a_term_is_pooled_from_each_data_sets_own(made, name):
    formula = f"Surv(time, status) ~ {name} + b + z"
    result = made.cox(formula)
    assert_allclose(result.summary()[["coef", "se"]], by_hand(made, formula), rtol=1e-6)
    assert "Not estimable" not in result.table(crude=True).to_numpy()


def test_a_term_is_checked_against_the_imputations_model(made):
    made.cox("Surv(time, status) ~ scored + b + z")  # A warning would be an error.
    with pytest.warns(bmi.ImputationWarning, match="did not include 'quartile'"):
        made.cox("Surv(time, status) ~ quartile + b + z")


@OUTSIDE
def test_groups_and_weights_are_each_data_sets_own(made):
    result = made.cox(weights="weight")
    assert_allclose(
        result.summary()[["coef", "se"]], by_hand(made, FORMULA, weights="weight"), rtol=1e-6
    )
    alone = [bmi.Imputations.from_draws(FORMULA + " + quartile", own, {}) for own in made]
    options = {"by": "quartile", "weights": "weight"}
    expected = np.mean([own.restricted_mean(4, **options).estimate for own in alone], axis=0)
    assert_allclose(made.restricted_mean(4, **options).estimate, expected)
    each = [bmi.cox(FORMULA, own, weights="weight").concordance().estimate[0] for own in made]
    assert result.concordance().estimate[0] == pytest.approx(np.mean(each), abs=1e-4)
    assert made.log_rank("high", weights="weight").p[0] < 0.01
    assert made.table_one("quartile").filter(like="pooled").iloc[0].tolist() == ["150"] * 4


@OUTSIDE
@pytest.mark.parametrize("way", ["a.nc", "a.csv", "a.parquet", "a.dta"])
@pytest.mark.filterwarnings("ignore::bayesmi.DataWarning")
def test_they_survive_saving_and_exporting(made, way, tmp_path):
    if way == "a.nc":
        made.save(tmp_path / way)
        back = bmi.load(tmp_path / way)
        assert_frame_equal(back.to_long(original=True), made.to_long(original=True))
    else:
        made.export(tmp_path / way)
        back = bmi.Imputations.from_long(FORMULA, bmi.read(tmp_path / way))
    for name in ("scored", "doubled", "quartile", "high"):
        formula = f"Surv(time, status) ~ {name} + b + z"
        found, expected = (own.cox(formula, weights="weight").summary() for own in (back, made))
        assert_allclose(found[["coef", "se"]], expected[["coef", "se"]], rtol=1e-5)


@OUTSIDE
@pytest.mark.parametrize("name", ["centred", "scored", "quartile"])
@pytest.mark.parametrize("original", ["gaps", "blank", "copy"])
@pytest.mark.parametrize("in_formula", [True, False])
def test_from_long_keeps_a_column_that_was_made_in_each_imputation(
    made, name, original, in_formula
):
    long = made.to_long(original=True).drop(columns=list(MADE))
    long = pd.concat([own.assign(**MADE) for _, own in long.groupby(".imp")]).drop(
        columns=list(set(MADE) - {name})
    )
    is_original = long[".imp"] == 0
    if original != "gaps":
        long.loc[is_original, name] = np.nan if original == "blank" else made[0][name].to_numpy()
    formula = f"Surv(time, status) ~ {name} + b + z"
    back = bmi.Imputations.from_long(formula if in_formula else FORMULA, long)
    found = (back.cox() if in_formula else back.cox(formula)).summary()
    assert_allclose(found[["coef", "se"]], by_hand(made, formula), rtol=1e-6)


def test_ranges_whose_ends_differ_are_numbered(made):
    with pytest.warns(bmi.DataWarning, match="numbered from 1"):
        ranges = made.assign(band=lambda d: pd.qcut(d.x, 4))
    assert (ranges[2].band.cat.codes == made[2].quartile.cat.codes).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda own: own.assign(x=1), "Choose a new name"),
        (lambda own: own.assign(y=lambda d: [1, 2]), "one value for each row"),
        (lambda own: own.assign(y=lambda d: [[1]] * len(d)), "one value for each row"),
        (
            lambda own: own.cox("Surv(time, status) ~ z + strata(quartile)"),
            "not the outcome, a stratum",
        ),
        (lambda own: own.cox("Surv(time, high) ~ z"), "not the outcome"),
        (
            lambda own: own.assign(y=lambda d: d.x.where(d.x > 0)).cox("Surv(time, status) ~ y"),
            "missing in some",
        ),
        (lambda own: own.cox(weights="centred"), "0 or less"),
        (lambda own: own.cox(weights="quartile"), "must hold numbers"),
    ],
)
def test_a_column_that_cannot_serve_is_refused(made, call, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        call(made)


@OUTSIDE
def test_weights_that_vary_only_in_the_gaps_survive_from_long(made):
    ours = made.assign(weight=lambda d: 1 + abs(d.x))
    theirs = bmi.Imputations.from_long(FORMULA, ours.to_long(original=True))
    assert_frame_equal(theirs.cox(weights="weight").summary(), ours.cox(weights="weight").summary())
    assert theirs.median_follow_up(weights="weight") == ours.median_follow_up(weights="weight")


@OUTSIDE
def test_a_report_takes_a_derived_group_and_says_what_counts_as_observed(made, tmp_path):
    bmi.write_report(made, tmp_path / "a.html", by="high")
    text = Page(tmp_path / "a.html").text
    assert "high counts as observed where all imputations agree" in text
    assert "Left out" not in text


def test_a_confounder_made_from_what_was_not_modelled_is_named(made):
    more = made.assign(late=lambda d: d.time > d.time.median(), top=lambda d: d.z > 0)
    more.propensity("b ~ scored + top")  # A warning would be an error.
    with pytest.warns(bmi.ImputationWarning, match="did not include 'late'"):
        more.propensity("b ~ scored + late")


def with_a_rare_band(*rows):
    """Each data set has one row in the top band, or none. A blend in turn would have none."""
    data = cohort()[:90].assign(x=lambda d: d.x.clip(-2, 2).mask(d.index < 9))
    draws = np.zeros((len(rows), 9))
    for i, row in enumerate(rows):
        draws[i, row] = 9
    given = bmi.Imputations.from_draws(FORMULA, data, {"x": draws})
    return given.assign(band=lambda d: pd.cut(d.x, [-3, 0, 3, 10], labels=["low", "mid", "top"]))


@OUTSIDE
def test_a_rare_level_is_kept():
    found = with_a_rare_band([1], [2], [3]).at_risk(1e-9, by="band")
    assert found.set_index("group").at_risk["top"] == 1


@OUTSIDE
@pytest.mark.parametrize("rows", [[0, 3], [1, 2]])
def test_a_group_that_is_sometimes_empty_has_no_estimate(rows):
    own = with_a_rare_band(rows, [], [])
    with pytest.warns(bmi.DataWarning, match="nobody has 'band' = 'top'"):
        curves = own.kaplan_meier(0.01, by="band")
    assert curves.estimate.isna().tolist() == [False, False, True]
    for analyse in (own.risk_difference, own.restricted_mean):
        with pytest.raises(bmi.BayesmiError, match="nobody has 'band' = 'top'"):
            analyse(0.01, by="band")


def test_from_long_keeps_a_column_whose_observed_cells_are_all_the_same(made):
    ours = made.assign(step=lambda d: (d.z > 0) * d.x.std())
    formula = "Surv(time, status) ~ step + b"
    long = ours.to_long(original=True).drop(columns=list(MADE))
    found = bmi.Imputations.from_long(formula, long).cox().summary()
    assert_allclose(found[["coef", "se"]], by_hand(ours, formula), rtol=1e-6)


def test_an_empty_slice_is_refused(imputations):
    with pytest.raises(bmi.BayesmiError, match="no data set"):
        imputations[:0].assign(k=1)
