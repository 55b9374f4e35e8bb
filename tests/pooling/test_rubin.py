import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests.cohorts import given_imputations
from tests.datasets import mgus2, pbc
from tests.reference import R
from tests.reference.cases import implied_se

Q = np.array([[0.5, 0.6, 0.4, 0.55, 0.45], [0.2, 0.1, 0.3, 0.25, 0.05]]).T
U = [[[0.04, 0.01], [0.01, 0.09]]] * 5


@pytest.fixture(scope="module")
def five():
    """The five versions of pbc in reference/make.R."""
    data, versions = pbc(), []
    for i in range(1, 6):
        versions.append(data.copy())
        for name in ("chol", "stage"):
            gaps, seen = data[name].isna(), data[name].dropna().to_numpy()
            versions[-1].loc[gaps, name] = seen[7 * i * np.arange(1, gaps.sum() + 1) % len(seen)]
    return given_imputations("Surv(time, status == 2) ~ age + log(chol) + stage", data, versions)


def test_rubins_rules_and_d1_equal_r():
    pooled = bmi.pool(Q, U, df_complete=100)
    first = pooled.summary().iloc[0]
    assert_allclose([first.se**2, first.df, first.fmi], [0.0475, 54.5171982951, 0.1871765965])
    assert_allclose(pooled.covariance, np.array(U[0]) + 1.2 * np.cov(Q.T))
    columns = ["statistic", "df", "df_denominator"]
    assert_allclose(pooled.test()[columns], [[2.6658586838, 2, 49.8834060186]])
    assert_allclose(bmi.pool(Q, U).test()[columns], [[2.6658586838, 2, 112.0203808176]])


def test_d1_of_one_term_and_few_imputations_is_rubins_t_test():
    pooled = bmi.pool(Q[:3], U[:3])
    assert_allclose(pooled.test(0)[["df_denominator", "p"]], pooled.summary()[["df", "p"]][:1])


def test_pooled_cox_equals_mice(five):
    result, expected = five.cox(), R["pool"]
    table = result.summary()
    for ours, theirs in {"coef": "estimate", "fmi": "fmi", "df": "df", "p": "p"}.items():
        assert_allclose(table[ours], expected[theirs], rtol=1e-6)
    assert_allclose(table.se**2, expected["t"], rtol=1e-6)
    found = result.test("stage")[["statistic", "df", "df_denominator", "p"]]
    assert_allclose(found, [R["d1"]], rtol=1e-6)


def test_von_hippels_rule_by_hand():
    fmi = bmi.pool(Q, U).summary().fmi.max()
    upper = 1 / (1 + (1 - fmi) / fmi * np.exp(-1.959964 * np.sqrt(2 / 5)))
    assert bmi.pool(Q, U).imputations_needed(cv=0.05) == np.ceil(1 + 200 * upper**2)


def test_lifelines_and_statsmodels_fits_are_matched_by_name(five):
    frames = [d[["time", "age"]].assign(dead=d.status == 2, chol=np.log(d.chol)) for d in five]
    frames[1] = frames[1].iloc[:, ::-1]
    pooled = bmi.pool([CoxPHFitter().fit(frame, "time", "dead") for frame in frames]).summary()
    ours = five.cox("Surv(time, status == 2) ~ age + log(chol)").summary()
    assert pooled.term.tolist() == ["age", "chol"]
    assert_allclose(pooled[["coef", "se"]], ours[["coef", "se"]], rtol=1e-3)
    fits = [smf.ols("chol ~ age", frame).fit() for frame in frames]
    assert_allclose(bmi.pool(fits).summary().coef, np.mean([f.params for f in fits], axis=0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Q[:1], U[:1]), "2 or more"),
        ((Q, U[:4]), "found 5 and 4"),
        ((Q, [1.0] * 5), "k by k"),
        (([1, np.nan], [1, 1]), "finite"),
        (([1, 2],), "lifelines or statsmodels"),
        (([pd.Series({"a": 1}), pd.Series({"b": 1})], [1, 1]), "same terms"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.pool(*arguments)


def test_curves_are_pooled_on_the_complementary_log_log_scale(five):
    new = pd.DataFrame({"age": [55], "chol": [300], "stage": [3]})
    each = pd.concat([bmi.cox(five.formula, frame).survival(new, 2000) for frame in five])
    z = np.log(-np.log(each.estimate))
    variance = (implied_se(each, True) / (each.estimate * np.log(each.estimate))) ** 2
    expected = bmi.pool(z, variance, df_complete=156).summary()[["coef", "upper", "lower"]]
    found = five.cox().survival(new, 2000)[["estimate", "lower", "upper"]]
    assert_allclose(found, np.exp(-np.exp(expected)), rtol=1e-8)


def test_pooled_schoenfeld_test_of_identical_data_sets_is_the_plain_one(five):
    same = given_imputations(five.formula, pbc(), [five[0]] * 3)
    with pytest.warns(bmi.ImputationWarning, match="assumed proportional hazards for 'age'"):
        pooled = same.cox().ph_test()
    assert_allclose(
        pooled.statistic * pooled.df, bmi.cox(five.formula, five[0]).ph_test().statistic
    )


def test_kaplan_meier_and_aalen_johansen_equal_survfit():
    whole = bmi.impute("Surv(etime, event) ~ sex", mgus2(), method="fcs", m=2)
    survival = whole.kaplan_meier([12, 60, 240], by="sex")
    incidence = whole.aalen_johansen([12, 60, 240], by="sex").sort_values("cause", kind="stable")
    expected = R["aalen_johansen"]
    estimates = np.r_[survival.estimate, incidence.estimate]
    errors = np.r_[implied_se(survival, True), implied_se(incidence, False)]
    assert_allclose(estimates.reshape(3, 6).T, expected["estimate"], rtol=1e-6)
    assert_allclose(errors.reshape(3, 6).T, expected["se"], rtol=1e-6)
