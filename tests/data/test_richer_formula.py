"""The formula that a user is told to try."""

import warnings

import numpy as np
import pytest

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from bayesmi.data.richer_formula import richer_formula
from bayesmi.formula.added_terms import AddedTerm
from tests.joint.bent_cohorts import bent

LEFT = "Surv(time, status) ~ "
DATA = bent("straight", 600)[1].assign(k=np.arange(600) % 3, g=np.arange(600) // 200)
DATA["serum z"] = DATA.z


def curve(name):
    return AddedTerm(1, (name,))


def product(*names):
    return AddedTerm(1, names)


def over_time(name):
    return AddedTerm(1, (name,), varies=True)


def suggested(right, terms, **options):
    return richer_formula(read_cohort(LEFT + right, DATA, quiet=True, **options), 1, terms)


@pytest.mark.parametrize(
    ("right", "terms", "richer"),
    [
        ("x + w", [curve("x")], "rcs(log(x)) + w"),
        ("x + `serum z`", [curve("serum z")], "x + rcs(`serum z`)"),
        ("x + I(x**2)", [curve("x")], "rcs(log(x))"),
        ("rcs(x)", [curve("x")], "rcs(log(x), knots=7)"),
        ("x + k", [curve("k")], "x + C(k)"),
        ("tve(x, knots=3)", [curve("x")], "tve(rcs(log(x)), knots=3)"),
        ("log(x) + w", [product("x", "w")], "log(x) + w + log(x):w"),
        ("x * w", [product("x", "w")], "rcs(log(x)) + w + rcs(log(x)):w"),
        ("x + w", [product("x", "w"), curve("x")], "rcs(log(x)) + w + rcs(log(x)):w"),
        ("x + strata(g)", [product("x", "g")], "x + x:C(g) + strata(g)"),
        ("log(x) + w", [over_time("x")], "tve(log(x)) + w"),
    ],
)
@pytest.mark.filterwarnings("ignore:.* has only 3 values")
def test_it_can_be_pasted(right, terms, richer):
    assert suggested(right, terms) == LEFT + richer
    assert bmi.JointModel(LEFT + richer, DATA, added_terms=False).formula == LEFT + richer
    with warnings.catch_warnings(action="ignore", category=bmi.ModelWarning):
        assert len(bmi.cox(LEFT + richer, DATA, missing="drop").summary()) > 1


def test_no_logarithm_is_offered_for_fills_that_may_be_negative():
    assert suggested("x", [curve("x")], families={"x": "normal"}) == LEFT + "rcs(x)"


def test_a_formula_that_would_not_change_is_not_offered():
    assert suggested("rcs(log(x), knots=7)", [curve("x")]) is None
