"""Weights, clusters, case-cohort samples and matched sets."""

import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.design.study_design import ESTIMATORS
from bayesmi.design.weights import Weighted
from tests.reference import DESIGNS
from tests.reference.samples import (
    Z,
    assert_equals_r,
    case_cohort,
    incidence_se,
    jackknife_se,
    nwtco,
    small,
)

FORMULA = "Surv(edrel, rel) ~ stage + histol + age"
CLUSTERED = FORMULA + " + cluster(g)"
SAMPLE = {"subcohort": "sub", "cohort_size": 4028}
CASES = {
    "prentice": (FORMULA, SAMPLE),
    "lin_ying": (FORMULA, SAMPLE | {"estimator": "lin-ying"}),
    "sandwich": (FORMULA, {"subcohort": "sub"}),
    "whole_weights": (FORMULA, {"weights": "w"}),
    "efron": (FORMULA, {"weights": "uneven"}),
    "breslow": (FORMULA, {"weights": "uneven", "ties": "breslow"}),
    "cluster": (CLUSTERED, {}),
    "both": (CLUSTERED, {"weights": "uneven"}),
}


def as_imputations(formula, data):
    """Two identical data sets, with one cell of a spare column filled."""
    data = data.assign(spare=np.r_[np.nan, np.arange(len(data) - 1)])
    return bmi.Imputations.from_draws(formula, data, {"spare": [[1], [1]]})


@pytest.mark.parametrize("name", CASES)
def test_fits_equal_r(name):
    formula, options = CASES[name]
    assert_equals_r(bmi.cox(formula, case_cohort(), **options), DESIGNS["cox"][name])
    assert_equals_r(as_imputations(formula, case_cohort()).cox(**options), DESIGNS["cox"][name])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_the_weights_does_not_matter(unit):
    data = case_cohort().eval(f"uneven = uneven * {unit}")
    assert_equals_r(bmi.cox(FORMULA, data, weights="uneven"), DESIGNS["cox"]["efron"])


def test_a_dot_leaves_out_the_design():
    data = case_cohort()[["edrel", "rel", "stage", "histol", "age", "uneven", "g"]]
    result = bmi.cox("Surv(edrel, rel) ~ . + cluster(g)", data, weights="uneven")
    assert_equals_r(result, DESIGNS["cox"]["both"])


def test_concordance_equals_r():
    found = bmi.cox(CLUSTERED, case_cohort(), weights="uneven").concordance()
    np.testing.assert_allclose(found[["estimate", "se"]].iloc[0], DESIGNS["concordance"], rtol=1e-6)


def test_curves_tests_and_table_one_equal_r():
    given = as_imputations(CLUSTERED, case_cohort())
    curve = given.kaplan_meier([200, 1000], weights="uneven")
    np.testing.assert_allclose(curve[["estimate", "lower", "upper"]], DESIGNS["kaplan_meier"])
    statistic = given.log_rank("stage", weights="uneven")["statistic"].item()
    assert statistic == pytest.approx(DESIGNS["log_rank"])
    table = given.table_one(weights="uneven")
    # Backwards, so that of the rows with one name the first is kept.
    cells = {(row.Variable, row.Level): row.Observed for row in table[::-1].itertuples()}
    (age, relapsed), (low, middle, high) = DESIGNS["table_one"].values()
    assert cells["age", "Median (IQR)"] == f"{middle:.2f} ({low:.2f} to {high:.2f})"
    assert cells["Events", ""] == f"571 ({relapsed:.1%})"
    assert cells["", "Mean (SD)"].startswith(f"{age:.2f}")


@pytest.mark.parametrize(
    "table",
    [
        lambda given: given.aalen_johansen([3, 9], by="z", weights="w"),
        lambda given: given.cox(weights="w").cumulative_incidence({"x": [0, 1], "z": 1}, [3, 9]),
        lambda given: given.cox(weights="w").standardised_incidence("z", [3, 9]),
    ],
)
def test_curves_have_the_jackknife_variance(table):
    def found(data):
        formula = "Surv(entry, t, d) ~ tve(x, form='linear') + z + cluster(g)"
        return table(bmi.Imputations.from_draws(formula, data, {}))

    expected = jackknife_se(lambda data: found(data)["estimate"], small())
    np.testing.assert_allclose(incidence_se(found(small())), expected, rtol=1e-4)


def test_the_restricted_mean_has_the_jackknife_variance():
    def found(data):
        given = bmi.Imputations.from_draws("Surv(t, d) ~ x + cluster(g)", data, {})
        return given.restricted_mean(8, by="z", weights="w")

    expected = jackknife_se(lambda data: found(data)["estimate"], small())
    np.testing.assert_allclose(found(small())["se"], expected, rtol=1e-4)


def test_whole_weights_equal_repeated_rows_in_one_cluster():
    data = small().assign(w=lambda d: d.w.round().astype(int), g=np.arange(70))
    rows = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    weighted = bmi.cox("Surv(t, d) ~ x + z", data, weights="w", ties="breslow")
    repeated = bmi.cox("Surv(t, d) ~ x + z + cluster(g)", rows, ties="breslow")
    for table in (
        lambda result: result.ph_test(transform="identity", overall=True),
        lambda result: result.standardised_survival("z", [4], difference=True),
    ):
        pd.testing.assert_frame_equal(table(weighted), table(repeated))


def test_copies_in_one_cluster_add_nothing_to_the_test_of_proportionality():
    data, formula = small().assign(g=np.arange(70)), "Surv(t, d) ~ x + z + cluster(g)"
    once, twice = (bmi.cox(formula, d, ties="breslow") for d in (data, pd.concat([data, data])))
    pd.testing.assert_frame_equal(once.ph_test(), twice.ph_test())


def test_a_case_cohort_sample_gives_the_cohorts_risk():
    whole = bmi.cox(FORMULA, nwtco()).standardised_incidence("stage", [1000])
    sample = bmi.cox(FORMULA, case_cohort(), **SAMPLE).standardised_incidence("stage", [1000])
    assert (np.abs(sample["estimate"] - whole["estimate"]) < Z * incidence_se(sample)).all()
    with pytest.raises(bmi.BayesmiError, match="only with cohort_size"):
        bmi.cox(FORMULA, case_cohort(), subcohort="sub").standardised_incidence("stage", [1000])


def test_dropped_rows_keep_the_sampling_fraction():
    data = case_cohort()
    data["age"] = data.age.where(data.seqno % 2 == 0)
    kept = data.dropna(subset="age")
    size = round(4028 * kept["sub"].sum() / data["sub"].sum())
    expected = bmi.cox(FORMULA, kept, subcohort="sub", cohort_size=size).summary()
    assert_equals_r(bmi.cox(FORMULA, data, missing="drop", **SAMPLE), expected)


def test_matched_sets_equal_clogit_and_give_no_risk_silently():
    data = nwtco()
    time, sets = data.edrel.to_numpy(), []
    for i in np.flatnonzero(data.rel):
        controls = i + np.flatnonzero(time[i:] > time[i])[:2]
        sets += [(row, i, row == i, time[i]) for row in (i, *controls)]
    design = pd.DataFrame(sets, columns=["row", "set", "case", "at"])
    result = bmi.cox(
        "Surv(at, case) ~ stage + histol + age + strata(set)", design.join(data, "row")
    )
    assert_equals_r(result, DESIGNS["matched"])
    with pytest.warns(bmi.DataWarning, match="matched sets"):
        result.survival(design.join(data, "row").head(1), [10])


def test_clusters_are_checked():
    data, formula = small(), "Surv(t, d) ~ x + cluster(g)"
    gaps = data.assign(g=data.g.where(data.index > 0))
    with pytest.raises(bmi.BayesmiError, match="cluster 'g' is missing in 1 row"):
        bmi.cox(formula, gaps)
    assert bmi.cox(formula, gaps, missing="drop").n_dropped == 1
    with pytest.raises(bmi.BayesmiError, match="one value"):
        bmi.cox(formula, data.assign(g=1))
    with pytest.warns(bmi.DataWarning, match="only 3 clusters"):
        bmi.cox(formula, data.assign(g=data.g % 3))
    with pytest.raises(bmi.BayesmiError, match="method 'aipw' with cluster"):
        bmi.aipw("Surv(t, d) ~ z + cluster(g)", data.assign(z=data.z.where(data.index > 9)))


def test_a_new_design_needs_only_its_class_and_a_row_of_the_table(monkeypatch):
    class ByChance(Weighted):
        def weights(self, cohort):
            return 1 / super().weights(cohort)

        def describe_fit(self, cohort, labels, cite):
            yield "Each patient counted as one over the chance of being drawn."

    monkeypatch.setitem(ESTIMATORS, "chance", lambda column, size: ByChance(column))
    data = case_cohort().eval("chance = 1 / uneven")
    result = as_imputations(FORMULA, data).cox(subcohort="chance", estimator="chance")
    assert_equals_r(result, DESIGNS["cox"]["efron"])
    assert "one over the chance of being drawn" in str(result)
    assert "one over the chance of being drawn" in str(result.table().attrs)


def test_two_designs_are_refused_even_if_no_conflict_names_them(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "chance", lambda column, size: Weighted(column))
    with pytest.raises(bmi.BayesmiError, match="two sampling designs"):
        bmi.cox(FORMULA, case_cohort(), weights="w", subcohort="uneven", estimator="chance")
