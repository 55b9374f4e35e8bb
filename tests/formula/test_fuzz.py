"""A damaged formula gets a ``BayesmiError``, and nothing else."""

import random
import re
import warnings

import pytest

import bayesmi as bmi
from bayesmi.data.reader import read_cohort
from tests.cohorts import mixed

FORMULAS = [
    "Surv(entry, time, status, id=id, censored=[0]) ~ x * C(g, reference='q') + strata(s)",
    "Surv(time, status == 1) ~ tve(log(y + 1), knots=3) + rcs(x, knots=[40, 50, 60]) + `z`",
    "Surv(time / 2, (status > 0) & (z < 9)) ~ (b + z)**2 + I(o >= 'x') + frailty(id)",
    "Surv(time, status) ~ . - id - entry + tve(z, steps=[1]):b + cluster(id)",
]
PIECES = [
    *"()[]{}`'\"~+-*/:^|&,=.<>!%\\#@$? \n\0",
    *[
        "0",
        "-1",
        "1e999",
        "9" * 400,
        "1j",
        "''",
        "[]",
        "None",
        "TRUE",
        "lambda",
        "%in%",
        "**",
        "==",
    ],
    *["x", "g", "time", "I", "C", "log", "rcs", "tve", "strata", "Surv", "knots=", "form=", "é"],
    *["_0_", "_hidden3_", "\ud800", "b'a'", "f'{x}'", "...", "()", "x.y"],
]


def damaged(formula, rng):
    tokens = re.findall(r"\w+|\S", formula)
    for _ in range(rng.choice([1, 1, 2, 3])):
        at = rng.randrange(len(tokens))
        tokens[at : at + rng.choice([0, 1, 1, 2])] = rng.choice([[], [rng.choice(PIECES)]])
    return "".join(tokens)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, status) ~ tve(z, steps=[()])",
        f"Surv(time, status) ~ tve(z, steps=[-{'9' * 400}])",
        "Surv(time, status / status) ~ z",
        "Surv(time, status) ~ _hidden3_",
    ],
)
def test_what_longer_runs_have_found(formula):
    with pytest.raises(bmi.BayesmiError):
        read_cohort(formula, mixed())


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_changed_formula_is_read_or_refused(formula):
    data, rng, refused, count = mixed(), random.Random(1), 0, 500
    for _ in range(count):
        with warnings.catch_warnings(action="ignore"):
            try:
                read_cohort(damaged(formula, rng), data)
            except bmi.BayesmiError:
                refused += 1
    assert count / 2 < refused < count
