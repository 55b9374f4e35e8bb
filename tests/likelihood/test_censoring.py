import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from bayesmi.formula.parse import expand_dot, parse_formulas
from bayesmi.likelihood.censoring import fit_censoring

FORMULA = "Surv(t, d) ~ x"
DATA = pd.DataFrame(
    {"t": [2, 1, 2, 2, 3, 4, 5], "d": [2, 0, 0, 1, 0, 1, 1], "x": [0, 1, 3, 1, 0, 2, 1]}
)


def shares(data, right_side=None, formula=FORMULA):
    grid = (np.arange(1200) + 0.5) / 1200
    censoring = fit_censoring(read_cohort(formula, data), right_side)
    return pd.Series(censoring.time_after(np.zeros(1200, int), grid)).value_counts(normalize=True)


def test_censoring_times_by_hand():
    # At 2 the events have left, so 1 of 4 is censored; at 3, 1 of 3. The rest last to the end.
    assert shares(DATA).to_dict() == pytest.approx({2: 1 / 4, 3: 1 / 4, 5: 1 / 2})


def test_a_stratum_that_ends_in_censoring_keeps_nobody_longer():
    data = DATA.assign(g=list("aaaaabb"))
    assert shares(data, "strata(g)").to_dict() == pytest.approx({2: 1 / 2, 3: 1 / 2})


def test_with_no_censoring_all_last_to_the_end():
    assert shares(DATA[DATA.d > 0], "x", "Surv(t, d, censored=0) ~ x").to_dict() == {5: 1}


@pytest.mark.parametrize(
    ("right_side", "message"),
    [
        ("tve(x)", "constant effects"),
        ("z", "'z' is missing"),
        ("t", "outcome"),
        (1, "right side"),
        ("", "right side"),
        ("model", "right side"),
    ],
)
def test_bad_models_of_censoring(right_side, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        shares(DATA.assign(z=DATA.x.where(DATA.x > 0)), right_side)


def test_a_cluster_is_no_covariate():
    (formula,) = parse_formulas(expand_dot("Surv(t, d) ~ . + cluster(`g 1`)", [*DATA, "g 1"]))
    assert formula.covariates == ["x"]
    assert str(formula) == "Surv(t, d) ~ x + cluster(`g 1`)"
