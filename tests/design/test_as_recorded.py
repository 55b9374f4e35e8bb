"""Samples with the flaws that real ones have."""

import numpy as np
import pytest

import bayesmi as bmi
from bayesmi.imputation.imputations import data_sets
from tests import datasets
from tests.design.test_recast import FORMULA, MATCHED, QUICK, distance, hidden, nested, source


def without_some_cases(sample):
    return sample[(sample["set"] % 8 > 0) | (sample.status == 0)]


def with_a_control_that_left_early(sample):
    return sample.assign(time=sample.time.mask(sample.index == 1, sample.time[0] / 2))


@pytest.mark.parametrize("flaw", [without_some_cases, with_a_control_that_left_early])
def test_a_few_flawed_sets_leave_the_sample_matched(flaw):
    sample = flaw(nested(6000))
    imputations = bmi.impute(MATCHED, hidden(sample), method="fcs", **QUICK)
    assert data_sets(imputations).study.matched
    assert distance(imputations.cox(), bmi.cox(MATCHED, sample)) < 3


def test_sets_that_are_not_pooled_give_a_warning():
    formula = "Surv(time, status) ~ tve(x) + z + strata(set)"
    with pytest.warns(bmi.ImputationWarning, match="strata of about 2 patients"):
        bmi.impute(formula, hidden(nested()), method="fcs", m=2, seed=1, progress=False)


def test_an_analysis_that_drops_the_sets_gives_a_warning():
    imputations = bmi.impute(MATCHED, hidden(nested()), method="fcs", **QUICK)
    with pytest.warns(bmi.DataWarning, match="does not stratify by 'set'"):
        imputations.cox(FORMULA)


def test_table_one_of_matched_sets_has_no_sets_and_no_follow_up():
    table = bmi.impute(MATCHED, hidden(nested()), method="fcs", **QUICK).table_one("status")
    assert [name for name in table["Variable"] if name] == ["Patients", "x", "z", "Events"]
    notes = " ".join(table.attrs["notes"])
    assert "matched sets" in notes
    assert "follow-up" not in notes


def test_prentices_estimator_warns_of_the_ties_that_shrink_it():
    days = datasets.nwtco().query("sub or rel == 1")
    years = days.assign(edrel=np.ceil(days.edrel / 365))

    def effect(data, **options):
        design = {"subcohort": "sub", "cohort_size": 4028, **options}
        return bmi.cox("Surv(edrel, rel) ~ histol + age", data, **design).summary().coef[0]

    with pytest.warns(bmi.DataWarning, match="24% of a risk set.*lin-ying"):
        shrunk = effect(years)
    assert shrunk < 0.8 * effect(days)
    assert effect(years, estimator="lin-ying") == pytest.approx(effect(days), rel=0.05)


def test_a_subcohort_far_from_the_cases_gives_the_se_of_cch_with_a_warning():
    """Here x reaches 10.4 among the cases and 4.2 in the subcohort. The usual SE is 0.15."""
    scenario = bmi.simulate.scenario("borgan/case-cohort-sample")
    _, sample = scenario.generate(seed=np.random.default_rng([0, 443]))
    with pytest.warns(bmi.DataWarning, match="many times too large"):
        fit = bmi.cox(scenario.formula, sample, subcohort="subcohort", cohort_size=scenario.n)
    assert fit.summary().se[0] == pytest.approx(0.7881154, abs=1e-6)  # R's survival::cch


def test_a_design_option_of_none_is_no_design():
    data, options = hidden(source(200, rate=0.5)), {"method": "nnmi", **QUICK, "m": 2}
    plain = bmi.impute(FORMULA, data, **options)
    assert bmi.impute(FORMULA, data, weights=None, **options)[1].equals(plain[1])
