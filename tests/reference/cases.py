"""The bayesmi spelling of each model in reference/make.R."""

import numpy as np

import bayesmi as bmi
from tests.datasets import cgd, heart, mgus2, pbc

DEATH = "Surv(time, status == 2) ~ "
OTHER = "Surv(etime, event == 2) ~ "
REPEATED = "Surv(tstart, tstop, status, id=id) ~ "
CASES = {
    "efron": (DEATH + "age + log(bili) + C(sex, reference='m') + C(edema)", pbc, {}),
    "complete_cases": (DEATH + "age + chol + trt", pbc, {"missing": "drop"}),
    "heavy_ties": (OTHER + "age + sex", mgus2, {}),
    "breslow": (OTHER + "age + sex", mgus2, {"ties": "breslow"}),
    "robust": (OTHER + "age + sex", mgus2, {"robust": True}),
    "robust_breslow": (OTHER + "age + sex", mgus2, {"robust": True, "ties": "breslow"}),
    "strata": (DEATH + "age + log(bili) + strata(sex, thick)", pbc, {}),
    "interaction": (DEATH + "age * I(sex == 'f') + I(albumin^2)", pbc, {}),
    "rcs": (DEATH + "rcs(age) + I(sex == 'f')", pbc, {}),
    "counting": ("Surv(start, stop, event, id=id) ~ age + surgery + transplant", heart, {}),
    "entry": ("Surv(age, age + futime / 12, death) ~ sex + hgb", mgus2, {"missing": "drop"}),
    "repeated": (REPEATED + "treat + age + strata(hos.cat)", cgd, {}),
    "tt_spline": (DEATH + "age + tve(log(bili))", pbc, {}),
    "tt_log": (DEATH + "age + tve(albumin, form='log') + strata(sex)", pbc, {}),
    "tt_linear": (OTHER + "sex + tve(age, form='linear')", mgus2, {}),
    "tt_steps": (OTHER + "sex + tve(age, steps=[12, 60])", mgus2, {}),
    "tt_repeated": (REPEATED + "age + tve(treat, knots=[50, 200, 300]) + strata(hos.cat)", cgd, {}),
}


def fit(name):
    formula, data, options = CASES[name]
    return bmi.cox(formula, data(), **options)


def implied_se(table, survival):
    """The SE of a probability, recovered from its 95% complementary log-log interval."""
    limits = table[["estimate", "lower", "upper"]].to_numpy().T
    hazard = -np.log(limits if survival else 1 - limits)
    width = np.abs(np.log(hazard[2] / hazard[1])) / (2 * 1.959963984540054)
    return width * hazard[0] * np.exp(-hazard[0])
