import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from tests import datasets
from tests.reference import TREATMENT

FORMULA = "Surv(time, death) ~ kappa + `lambda` + sex + strata(set)"


def sets(size):
    data = datasets.raw("flchain").assign(time=1)
    parts = (data[data.death == status].head(100 * size) for status in (1, 0))
    return pd.concat([own.assign(set=np.arange(len(own)) // size) for own in parts])


@pytest.mark.filterwarnings("ignore::bayesmi.ModelWarning")
@pytest.mark.parametrize("name", ["two", "five", "cohort"])
def test_it_equals_rs(name):
    if name == "cohort":
        data = datasets.pbc().assign(time=lambda d: np.ceil(d.time / 100))
        formula = "Surv(time, status == 2) ~ age + log(bili) + strata(sex)"
    else:
        formula, data = FORMULA, sets({"two": 2, "five": 5}[name])
    found = bmi.cox(formula, data, ties="exact").summary()
    for column in ("coef", "se"):
        assert_allclose(found[column], TREATMENT["exact"][name][column], rtol=1e-6)


def test_efrons_rule_warns_only_where_sets_have_several_cases():
    with pytest.warns(bmi.ModelWarning, match="Use ties='exact'"):
        bmi.cox(FORMULA, sets(2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        efron, exact = (bmi.cox(FORMULA, sets(1), ties=ties) for ties in ("efron", "exact"))
    assert not any("exact" in str(own.message) for own in caught)
    assert_allclose(efron.summary().coef, exact.summary().coef)


@pytest.mark.parametrize(
    ("more", "options"), [("", {"weights": "age"}), ("", {"robust": True}), (" + cluster(age)", {})]
)
def test_what_it_cannot_do_is_refused(more, options):
    with pytest.raises(bmi.BayesmiError, match="Cannot combine ties='exact'"):
        bmi.cox(FORMULA + more, sets(2), ties="exact", **options)


def test_a_large_cohort_with_heavy_ties_is_refused():
    data = pd.concat([datasets.raw("flchain")] * 10).assign(time=lambda d: d.futime // 1000)
    with pytest.raises(bmi.BayesmiError, match="too long"):
        bmi.cox("Surv(time, death) ~ age + sex", data, ties="exact")
