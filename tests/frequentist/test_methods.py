import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from lifelines import NelsonAalenFitter
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from bayesmi.frequentist.fcs import OUTCOMES
from bayesmi.frequentist.nnmi import draw_donors
from bayesmi.imputation.regression import outcome_terms
from bayesmi.simulate import scenario
from tests.cohorts import FORMULA, TRUTH, assert_within, cohort, mixed

ONE = scenario("white-royston/binary-beta0.5")
BINARY = ONE.generate(seed=1, n=3000)


def test_smc_recovers_the_truth_where_complete_cases_do_not():
    data = cohort(4000)
    table = bmi.impute(FORMULA, data, method="smc", m=8, seed=1).cox().summary()
    assert_within(table.coef, TRUTH, table.se)
    cases = bmi.cox(FORMULA, data, missing="drop").summary()
    assert TRUTH[1] - cases.coef[1] > 3 * cases.se[1]


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_fcs_variants_on_one_binary_covariate(outcome):
    """White and Royston: leaving out the outcome halves the effect; the rest barely bias it."""
    found = bmi.impute(
        ONE.formula, BINARY.data, method="fcs", m=8, seed=1, outcome=outcome, iterations=3
    )
    table = found.cox().summary()
    assert_within(table.coef, 0.5 if outcome == "no-t" else 1, table.se)


@pytest.mark.parametrize("method", ["pmm", "nnmi"])
def test_donor_methods_use_observed_values(method):
    design = scenario("white-royston/mcar-rho0.5-x0.25-z0.25")
    data = design.generate(seed=1).data
    imputations = bmi.impute(design.formula, data, method=method, m=10, seed=1)
    assert imputations[0].x.isin(data.x.dropna()).all()
    table = imputations.cox().summary()
    assert_within(table.coef, 0.25, table.se)


def test_tied_donors_are_equally_likely():
    donors = np.r_[np.zeros(40), np.ones(40)][None]
    chosen = draw_donors(donors, np.full((1, 4000), 0.1), 5, np.random.default_rng(0))
    assert set(chosen) == set(range(40))


def test_nelson_aalen_respects_strata_and_entry():
    data = mixed()
    found = read_cohort("Surv(entry, time, status) ~ z + strata(s)", data)
    _, ours = outcome_terms(found, found.designs)[0]
    for _, own in data.groupby("s"):
        fitter = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(
            own.time, own.status == 1, entry=own.entry
        )
        assert_allclose(
            ours[own.index], fitter.predict(own.time).values - fitter.predict(own.entry).values
        )


@pytest.mark.parametrize(
    "options",
    [{"method": "smc"}, {"method": "fcs"}, {"method": "fcs", "outcome": "na-int", "h1": True}],
)
def test_imputing_with_tve_keeps_a_reversing_effect(options):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=3000) * 1.0
    early, late = rng.exponential(3 / np.exp([x, -x]))
    time = np.where(early < 1, early, 1 + late)
    data = pd.DataFrame(
        {"t": np.minimum(time, 3), "d": time < 3, "x": np.where(rng.random(3000) < 0.5, x, np.nan)}
    )
    formula = "Surv(t, d) ~ tve(x, steps=[1])"
    table = bmi.impute(formula, data, m=24, seed=1, **options).cox().summary()
    assert_within(table.coef, [1, -2], table.se)
    with pytest.warns(bmi.ImputationWarning, match="time-varying effect of 'x'"):
        blind = bmi.impute("Surv(t, d) ~ x", data, m=24, seed=1, **options).cox(formula)
    assert blind.summary().coef[1] - table.coef[1] > 3 * table.se[1] * (2 / 24) ** 0.5
    with pytest.warns(bmi.ImputationWarning, match="assumed proportional hazards for 'x'"):
        blind.ph_test()


@pytest.mark.parametrize("method", ["fcs", "pmm", "smc"])
def test_every_family_with_traces(method):
    formula = "Surv(entry, time, status) ~ x + log(y) + b + o + g + strata(s)"
    imputations = bmi.impute(
        formula, mixed(300), method=method, m=3, seed=1, iterations=3, censoring="model"
    )
    table, last = imputations.cox().summary(), imputations.traces.query("variable == 'y'").iloc[-1]
    # With three imputations the estimates follow t, so 3.5 SEs is taken as its normal p-value.
    assert table.p.min() > math.erfc(3.5 / 2**0.5)
    assert (last.imputation, last.iteration) == (3, 3)
    assert last["mean"] == pytest.approx(imputations[2].y[mixed(300).y.isna()].mean())


def test_perfect_prediction_is_followed():
    data = cohort(400, gaps=False).assign(b=lambda d: 1.0 * (d.z > 0))
    gaps = data.assign(b=data.b.mask(data.index % 3 == 0))
    agree = [np.mean(f.b == data.b) for f in bmi.impute(FORMULA, gaps, method="fcs", m=10, seed=1)]
    assert min(agree) > 0.95


def test_drifting_chains_warn():
    design = scenario("bonneville/continuous-beta1-different-mar-t-strong-50")
    with pytest.warns(bmi.ConvergenceWarning, match="'x' were still drifting"):
        bmi.impute(
            design.formula, design.generate(seed=1).data, method="smc", m=20, seed=1, iterations=3
        )


def test_aipw_is_near_the_truth_and_counts_failures():
    result = bmi.aipw(ONE.formula, BINARY.data, bootstrap=60, seed=1)
    table, full = result.summary(), bmi.cox(ONE.formula, BINARY.full).summary()
    assert_within(table.coef, 1, table.se)
    # Half of one covariate missing completely at random doubles the variance.
    assert table.se[0] == pytest.approx(full.se[0] * 2**0.5, rel=3 / 120**0.5)
    assert result.n_failed == 0


def test_compare_lists_methods_that_do_not_apply(imputations):
    found = bmi.compare(FORMULA, cohort(), m=20, seed=1, progress=False)
    table = found.summary()
    assert set(found.skipped) == {"nnmi", "aipw"}
    assert table.method.nunique() == 7
    assert table[table.method == "aipw"].note.str.contains("exactly one incomplete").all()
    assert (table.seconds > 0).all()
    assert_allclose(table[table.method == "bayes"].coef, imputations.cox().summary().coef)
    assert len(found.plot().get_legend().get_texts()) == 5


def test_the_comparators_and_help_load_no_jax():
    code = (
        "import sys, bayesmi, bayesmi.cli; assert 'pandas' not in sys.modules;"
        "from tests.cohorts import *;"
        "bayesmi.compare(FORMULA, cohort(), methods=['fcs', 'smc'], m=2);"
        "assert not {'jax', 'arviz'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
