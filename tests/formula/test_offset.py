import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests import datasets
from tests.cohorts import assert_within
from tests.prognosis.cohorts import QUIET, cohort, with_gaps
from tests.reference import PROGNOSIS

RIGHT = "age + sex + offset(-0.2 * hgb)"


def test_fits_and_their_checks_equal_rs():
    data, expected = datasets.mgus2().dropna().eval("w = 1 + id % 3"), PROGNOSIS["offset"]
    results = {
        "plain": bmi.cox(f"Surv(futime, death) ~ {RIGHT}", data),
        "weighted": bmi.cox(f"Surv(futime, death) ~ {RIGHT}", data, weights="w"),
        "fine_gray": bmi.fine_gray(f"Surv(etime, event) ~ {RIGHT}", data, cause=1),
    }
    for name, result in results.items():
        for column in ("coef", "se"):
            assert_allclose(result.summary()[column], expected[name][column], rtol=1e-6)
    assert_allclose(results["plain"].concordance().estimate, expected["concordance"], rtol=1e-6)
    assert_allclose(results["plain"].ph_test().statistic, expected["zph"], rtol=1e-6)


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ("", {}),
        (" + tve(b, knots=3) + strata(g)", {}),
        (" + frailty(centre)", {}),
        ("", {"subcohort": "sub", "cohort_size": 1200}),
    ],
)
def test_an_offset_in_a_term_moves_only_its_coefficient(more, options):
    data = cohort().assign(centre=lambda d: d.u.rank() // 30, x=lambda d: d.x + 2000)
    data["sub"] = (data.status == 0) | (data.index % 2 == 0)
    plain, moved = (
        bmi.cox(f"Surv(time, status) ~ x + z{more}{offset}", data, **options)
        for offset in ("", " + offset(x / 2)")
    )
    shift = 0.5 * (plain.summary().term == "x")
    assert_allclose(moved.summary().coef + shift, plain.summary().coef, atol=1e-5)
    assert_allclose(moved.summary().se, plain.summary().se, rtol=1e-4)
    for column in ("estimate", "lower"):
        curves = [own.survival(data[:3], [1, 4])[column] for own in (moved, plain)]
        assert_allclose(*curves, rtol=1e-4)
    assert "offset(x / 2)" in " ".join(moved.table(crude=True).attrs["notes"])
    with pytest.raises(bmi.BayesmiError, match="fixes that effect"):
        moved.contrast({"x": 1}, {"x": 0})


@pytest.mark.parametrize("method", ["bayes", "smc", "pmm"])
def test_an_offset_with_gaps_is_imputed(method, tmp_path):
    full, formula = cohort(1500), "Surv(time, status) ~ b + z + offset(0.7 * x)"
    imputations = bmi.impute(formula, with_gaps(full), method=method, m=5, seed=1, **QUIET)
    found = imputations.cox().summary()
    each = [bmi.cox(formula, own).summary().coef for own in imputations]
    assert_allclose(found.coef, sum(each) / 5)
    assert_within(found.coef, bmi.cox(formula, full).summary().coef, 0.7 * found.se)
    imputations.save(tmp_path / "saved.nc")
    assert_allclose(bmi.load(tmp_path / "saved.nc").cox().summary().coef, found.coef)
    if method == "bayes":
        assert_allclose(imputations.fit.summary().coef.iloc[-1], 1, atol=1e-3)
        bmi.write_report(imputations, tmp_path / "report.html")
        assert "Left out" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("z + offset(x):b", "cannot be in an interaction"),
        ("z + offset(2)", "one expression in the columns"),
        ("z + log(offset(x))", "inside another function"),
        ("z + offset(log(b))", "0 or less|undefined"),
        ("x + offset(2 * x)", "adds nothing to an imputation"),
    ],
)
def test_a_wrong_offset_is_refused(right, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.impute(f"Surv(time, status) ~ {right}", with_gaps(cohort()))
