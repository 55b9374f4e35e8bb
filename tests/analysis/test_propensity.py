import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import bayesmi as bmi
from bayesmi.cli import main
from tests import datasets
from tests.cohorts import assert_within
from tests.reference import TREATMENT
from tests.report.reports import Page

CONFOUNDERS = "age + meno + size + C(grade) + chemo + log1p(nodes) + log1p(pgr) + log1p(er)"
FORMULA = "Surv(time, status) ~ x + z + w"


def cohort(n=1500, competing=False):
    rng = np.random.default_rng(1)
    x, z, u = rng.normal(size=(3, n))
    w = 1 * (rng.random(n) < expit(0.7 * x + 0.4 * z))
    times = [rng.uniform(2, 12, n), rng.exponential(8 / np.exp(0.6 * x + 0.3 * z - 0.7 * w))]
    times += [rng.exponential(20, n)] * competing
    outcome = {"time": np.min(times, axis=0), "status": np.argmin(times, axis=0)}
    full = pd.DataFrame({**outcome, "x": x, "z": z, "u": u, "w": w})
    return full, full.assign(
        x=full.x.mask(rng.random(n) < expit(0.8 * w - 0.9 * (full.status == 1) - 0.4))
    )


def imputed(data, **options):
    return bmi.impute(FORMULA, data, method="smc", m=5, seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def imputations():
    return imputed(cohort()[1])


@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
def test_rotterdam_is_as_in_r_and_only_the_ate_lacks_overlap(estimand):
    data, expected = datasets.raw("rotterdam"), TREATMENT["propensity"][estimand]
    whole = bmi.Imputations.from_draws("Surv(dtime, death) ~ hormon", data, {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = whole.propensity(f"hormon ~ {CONFOUNDERS}", estimand=estimand)
    said = " ".join(str(own.message) for own in caught)
    assert ("None of the 1,436 patients with nodes = 0 was treated" in said) == (estimand == "ate")
    assert bool(said) == (estimand == "ate")
    assert_allclose(
        found.cox().summary().loc[0, ["coef", "se"]].tolist(),
        [expected["coef"], expected["se"]],
        rtol=1e-6,
    )
    assert_allclose(found.kaplan_meier(1826).estimate, expected["survival"], rtol=1e-6)
    assert_allclose(found.restricted_mean(1826).estimate, expected["mean"], rtol=1e-6)
    (difference,) = found.risk_difference(1826).itertuples()
    assert difference.estimate == pytest.approx(-np.diff(expected["survival"])[0], rel=1e-6)
    assert difference.se == pytest.approx(np.hypot(*expected["survival_se"]), rel=1e-6)
    assert_allclose(
        found.restricted_mean(1826, difference=True).estimate, np.diff(expected["mean"]), rtol=1e-6
    )
    if estimand == "overlap":
        assert_allclose(found.balance().after, 0, atol=1e-7)  # These weights balance exactly.


@pytest.mark.parametrize("competing", [False, True])
def test_each_data_set_has_its_own_weights_and_the_effects_are_pooled(competing):
    full, data = cohort(competing=competing)
    imputations = imputed(data)
    found, fits = imputations.propensity("w ~ x + z", estimand="att"), []
    for i, own in enumerate(imputations):
        score = smf.logit("w ~ x + z", own).fit(disp=0).predict()
        own["weight"] = np.where(own.w == 1, 1, score / (1 - score))
        assert_allclose(found.weights[i], own.weight, rtol=1e-6)
        analyse, options = (bmi.fine_gray, {"cause": 1}) if competing else (bmi.cox, {})
        fits.append(analyse("Surv(time, status) ~ w", own, weights="weight", **options).summary())
    expected = bmi.pool([own.coef for own in fits], [own.se**2 for own in fits]).summary()
    pooled = (found.fine_gray(cause=1) if competing else found.cox()).summary()
    assert_allclose(pooled[["coef", "se"]], expected[["coef", "se"]], rtol=1e-6)
    complete = bmi.Imputations.from_draws(FORMULA, full, {}).propensity("w ~ x + z", estimand="att")
    own = found.risk_difference(4)
    assert_within(own.estimate, complete.risk_difference(4).estimate, own.se / 2)


def test_balance_is_the_standardised_difference(imputations):
    found = imputations.propensity("w ~ x + z")
    table, each = found.balance().set_index("term"), []
    for i, own in enumerate(imputations):
        arms = [own.assign(weight=found.weights[i])[own.w == w] for w in (1, 0)]
        sd = np.sqrt(np.mean([arm.x.var() for arm in arms]))
        means = [[arm.x.mean(), np.average(arm.x, weights=arm.weight)] for arm in arms]
        each.append(np.subtract(*means) / sd)
    assert_allclose(table.loc["x"], [*np.mean(each, axis=0), np.abs(each)[:, 1].max()])
    before, after = bmi.plot.balance(found).lines[1:]
    assert_allclose(sorted(before.get_xdata()), sorted(table.before.abs()))
    assert after.get_xdata().max() < 0.1


def test_the_treated_level_can_be_named(imputations):
    named = imputations.assign(arm=lambda d: np.where(d.w == 1, "drug", "placebo"))
    found, expected = (
        named.propensity(f"{left} ~ x + z", estimand="att") for left in ("arm == 'drug'", "w")
    )
    assert_allclose(found.cox().summary().coef, expected.cox().summary().coef)
    assert found.risk_difference(4).group[0] == "drug - placebo"
    assert_allclose(found.risk_difference(4).estimate, expected.risk_difference(4).estimate)


def test_a_samples_weights_are_multiplied_in():
    full = cohort(6000)[0].assign(s=lambda d: 3 - 2 * d.status)
    sample = full[(full.status == 1) | (full.index % 3 == 0)]
    found = imputed(sample, weights="s").propensity("w ~ x + z").risk_difference(4)
    expected = bmi.Imputations.from_draws(FORMULA, full, {}).propensity("w ~ x + z")
    assert_within(found.estimate, expected.risk_difference(4).estimate, found.se * 0.8)


def test_a_confounder_left_out_or_extreme_weights_give_a_warning(imputations):
    with pytest.warns(bmi.ImputationWarning, match="did not include 'u'"):
        imputations.propensity("w ~ x + z + u")
    decided = imputations.assign(v=lambda d: 2 * d.w + d.u / 1.5)
    with pytest.warns(bmi.BayesmiWarning) as caught:
        decided.propensity("w ~ x + v")
    assert [own.category for own in caught[:2]] == [bmi.ModelWarning] * 2
    for own, words in zip(caught, ["overlap poorly", "extreme", "include 'v'"], strict=True):
        assert words in str(own.message)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "is like"),
        ("log(w) ~ x", "treatment's column"),
        ("arm ~ x", "Unknown column 'arm'"),
        ("z ~ x", "two levels"),
        ("w ~ w + x", "cannot be a confounder"),
        ("w ~ x + status", "is the outcome"),
        ("w ~ x + strata(z)", "takes no strata"),
        ("w == 3 ~ x", "Unknown"),
    ],
)
def test_a_wrong_formula_is_refused(imputations, formula, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        imputations.propensity(formula)


def test_the_flag_and_the_report(imputations, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    imputations.data.to_csv("data.csv", index=False)
    command = ["analyse", "data.csv", FORMULA, "--method", "smc", "-m", "5", "--seed", "1"]
    assert main([*command, "--out", "a", "--propensity", "z ~ x"]) == 2
    assert "Imputing" not in capsys.readouterr().err
    assert main([*command, "--out", "a", "--propensity", "w ~ x + z", "--estimand", "att"]) == 0
    found = imputations.propensity("w ~ x + z", estimand="att")
    assert_allclose(pd.read_csv("a/treatment.csv").coef, found.cox().summary().coef, rtol=1e-6)
    assert repr(found.cox()).split("\n")[-1] in capsys.readouterr().out
    bmi.write_report(imputations, "b.html", propensity=found)
    for page in (Page(tmp_path / "a" / "report.html"), Page(tmp_path / "b.html")):
        ratio, *others = page.table_with("Effect")[1:]
        assert ratio[1].startswith(f"{found.cox().summary().hr[0]:.2f} (")
        assert len(others) == 2
        assert page.table_with("Unweighted")[1][1] == f"{found.balance().before[0]:.3f}"


@pytest.mark.parametrize("codes", [(10, 20), (-1, 1), (0, 0.5), (1, 2)])
def test_the_hazard_ratio_does_not_depend_on_the_treatments_codes(codes):
    full = cohort(400, competing=True)[0]
    found, expected = (
        bmi.Imputations.from_draws(FORMULA, data, {}).propensity("w ~ x + z")
        for data in (full.assign(w=np.take(codes, full.w)), full)
    )
    for fit in (lambda own: own.cox(), lambda own: own.fine_gray(cause=1)):
        assert_allclose(*(fit(own).summary()[["coef", "se"]] for own in (found, expected)))


def test_a_range_is_named_as_it_prints():
    full = cohort(400)[0]
    ranges, plain = (
        bmi.Imputations.from_draws(FORMULA, data, {})
        for data in (full.assign(w=pd.cut(full.w, [-1, 0, 1])), full)
    )
    found, expected = ranges.propensity("w == '(-1, 0]' ~ x"), plain.propensity("w == 0 ~ x")
    assert_allclose(found.cox().summary().coef, expected.cox().summary().coef)
    assert_allclose(
        ranges.risk_difference(4, by="w", reference="(0, 1]").estimate,
        -plain.risk_difference(4, by="w").estimate,
    )


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("Surv(gap, status, id=id) ~ treat + age", [-1.100429, 0.3186197]),
        ("Surv(gap, status) ~ treat + age + cluster(id)", [-1.100429, 0.3186197]),
        ("Surv(tstart, tstop, status, id=id) ~ treat + age", [-1.111704, 0.3117397]),
        ("Surv(tstart, tstop, status) ~ treat + age + cluster(id)", [-1.111704, 0.3117397]),
    ],
)
def test_a_patient_with_many_events_counts_once_in_the_score(formula, expected):
    """R's coxph(weights = w, cluster = id), with w from glm(treat ~ age) in the first rows."""
    data = datasets.raw("cgd").eval("gap = tstop - tstart").sample(frac=1, random_state=1)
    found = bmi.Imputations.from_draws(formula, data, {}).propensity("treat ~ age")
    assert_allclose(found.cox().summary().loc[0, ["coef", "se"]].tolist(), expected, rtol=1e-6)
    assert "placebo: 65 patients" in repr(found)


def test_the_reports_horizon_is_within_each_arms_follow_up_with_two_rows_each(tmp_path):
    full = cohort(400)[0].assign(id=np.arange(400) // 2, w=np.tile([0, 1], 200))
    full = full.assign(time=full.time / np.where(full.w == 1, 20, 1))
    tables = []
    for outcome in (FORMULA.replace("status", "status, id=id"), FORMULA + " + cluster(id)"):
        own = bmi.impute(outcome, full, method="smc", m=2, progress=False)
        path = tmp_path / "a.html"
        bmi.write_report(own, path, propensity=own.propensity("w ~ z"), overwrite=True)
        tables.append(Page(path).table_with("Effect"))
    assert tables[0] == tables[1]
