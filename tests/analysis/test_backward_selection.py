import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests.prognosis.cohorts import QUIET, cohort, with_gaps


def imputed(right, data, **options):
    formula = f"Surv(time, status) ~ {right}"
    return bmi.impute(formula, with_gaps(data), method="smc", m=10, seed=1, **options, **QUIET)


def test_each_step_drops_the_weakest_free_term_by_the_pooled_test():
    imputations = imputed("x + b + z * g + rcs(u)", cohort())
    found, terms = imputations.select(alpha=0.01), ["x", "b", "z", "g", "rcs(u)", "z:g"]
    for _, step in found.steps.groupby("step"):
        result = imputations.cox(f"Surv(time, status) ~ {' + '.join(terms)}")
        p = {term: result.test(term).p[0] for term in terms}
        assert_allclose(step.p, [p[term] for term in step.term], rtol=1e-6)
        worst = max(set(terms) - ({"z", "g"} if "z:g" in terms else set()), key=p.get)
        assert list(step.term[step.dropped]) == ([worst] if p[worst] > 0.01 else [])
        terms = [term for term in terms if term not in list(step.term[step.dropped])]
    assert list(found.selected.term) == terms == ["x", "b", "z"]
    assert_allclose(imputations.cox(found.formula).summary().coef, found.summary().coef)


def test_a_kept_product_or_power_keeps_its_main_effects():
    imputations = imputed("x + b + z * g + u + I(u**2)", cohort(strength=0))
    found = imputations.select(alpha=1e-9, keep=["z:g", "I(u**2)"])
    assert set(found.selected.term) == {"z", "g", "z:g", "u", "I(u ** 2)"}
    with pytest.raises(bmi.BayesmiError, match="Unknown term in keep"):
        imputations.select(keep="age")


def test_if_nothing_is_kept_everyone_has_one_risk():
    data = cohort(strength=0)
    imputations = imputed("x + b", data)
    found = imputations.select(alpha=1e-9)
    assert found.formula == "Surv(time, status) ~ 1"
    assert found.summary().empty
    assert found.result.ph_test().empty
    assert found.result.imputations_needed() == 1
    assert "Cox model" in repr(found.result)
    risks = found.risk_model().predict(data[:3], 4).estimate
    assert_allclose(risks, 1 - imputations.kaplan_meier(4).estimate[0], atol=1e-3)
    assert_allclose(found.result.cumulative_incidence(data[:3], 4).estimate, risks)


def test_causes_are_selected_apart_and_fine_gray_in_its_own_model():
    data = cohort(1500, competing=True)
    imputations = imputed("x + b + z + u", data)
    found = imputations.select(alpha=0.001)
    assert found.formula == ["Surv(time, status) ~ x + b + z", "Surv(time, status) ~ z"]
    assert_allclose(imputations.cox(found.formula).summary().coef, found.summary().coef)
    found = imputed("x + b + z + u", data, subdistribution=1).select(alpha=0.001)
    assert isinstance(found.result, bmi.FineGrayResult)
    assert list(found.summary().term) == ["x", "b", "z"]


@pytest.mark.parametrize(
    ("others", "kept", "expected"),
    [
        ("log(u + 9)", "I(log(u + 9)**2)", {"log(u + 9)"}),
        ("I(u - 1)", "I((u - 1)**2)", {"I(u - 1)"}),
        ("u + I(u**2) + I(u**4)", "I(u**3)", {"u", "I(u ** 2)"}),
        ("log(u + 9) + z", "I(log(u + 9) * z)", {"log(u + 9)", "z"}),
        ("u + I(u**2) + z", "u:z", {"u", "z"}),
        ("rcs(u) + z", "u:z", {"rcs(u)", "z"}),
    ],
)
def test_a_transformed_main_effect_or_a_lower_power_stays_too(others, kept, expected):
    formula = f"Surv(time, status) ~ x + {others} + {kept}"
    imputations = bmi.impute(formula, with_gaps(cohort()), method="fcs", m=2, seed=1, **QUIET)
    *found, _ = imputations.select(alpha=1e-300, keep=kept).selected.term
    assert set(found) == expected
