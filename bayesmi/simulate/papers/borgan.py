"""Borgan, Keogh and Njøs (2023): a skewed exposure x is measured in a sample of a cohort.

With the whole cohort at hand, x is missing outside the sample. With the sample alone, 40% of its
x is missing too, which is our addition. So is a normal x of the same variance, to tell the effect
of the design from that of the skew. ``n`` is always the size of the cohort.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmi.errors import BayesmiError
from bayesmi.simulate.hazards import Hazard, Weibull, event_times
from bayesmi.simulate.missingness import make_missing
from bayesmi.simulate.scenarios import JOINT, REFERENCE, Coefficient, Method, Sample, Scenario

EFFECTS = {"x": 1.0, "z": 0.5, "w": 1.0}
FORMULA = "Surv(time, status) ~ x + z + w"
LOG_SD = 0.694
SUBCOHORT_SHARE = 0.05


def _cohort(rng: np.random.Generator, n: int, skewed: bool = True) -> pd.DataFrame:
    z, w = rng.standard_normal(n), rng.integers(2, size=n)
    residual = rng.standard_normal(n)
    if skewed:
        residual = np.exp(LOG_SD * residual) - np.exp(LOG_SD**2 / 2)
    covariates = {"x": 0.25 * z + 0.5 * w + residual, "z": z, "w": w}
    disease, dropout = Hazard(Weibull(3.5e-7, 4), EFFECTS), Hazard(Weibull(1.94e-5, 4))
    cohort = event_times(covariates, disease, censoring=dropout, end=15, seed=rng)
    if not cohort["status"].any():
        raise BayesmiError(f"A cohort of {n} had no case to sample. Use a larger n.")
    return cohort


def _matched_sets(cohort: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each case, and one control from those who outlast it, as they were at the case's time.

    A patient may be a control more than once, and a case later. ``patient`` is the cohort's row.
    """
    in_order = cohort.sort_values("time").reset_index(names="patient")
    cases = np.flatnonzero(in_order["status"].iloc[:-1])  # The last has nobody to be matched to.
    controls = rng.integers(cases + 1, len(in_order))
    sets = in_order.iloc[np.column_stack([cases, controls]).ravel()].reset_index(drop=True)
    sets["set"] = np.repeat(np.arange(len(cases)), 2)
    sets["status"] = np.tile([1, 0], len(cases))
    sets["time"] = sets.groupby("set")["time"].transform("first")
    return sets[[*cohort.columns, "set", "patient"]]


def _with_gaps(sample: pd.DataFrame, rng: np.random.Generator) -> Sample:
    mechanism = {"z": 0.5, "w": 0.5, "status": -0.5}
    return Sample(make_missing(sample, "x", 0.4, on=mechanism, seed=rng), sample)


def _case_cohort_whole(rng: np.random.Generator, n: int) -> Sample:
    full = _cohort(rng, n)
    full["subcohort"] = rng.random(n) < SUBCOHORT_SHARE
    sampled = full["subcohort"] | (full["status"] == 1)
    return Sample(full.assign(x=full["x"].where(sampled)), full)


def _case_cohort_sample(rng: np.random.Generator, n: int) -> Sample:
    return _with_gaps(_case_cohort_whole(rng, n).data.dropna().reset_index(drop=True), rng)


def _nested_whole(rng: np.random.Generator, n: int) -> Sample:
    full = _cohort(rng, n)
    sampled = full.index.isin(_matched_sets(full, rng)["patient"])
    return Sample(full.assign(x=full["x"].where(sampled)), full)


def _nested_sample(rng: np.random.Generator, n: int) -> Sample:
    return _with_gaps(_matched_sets(_cohort(rng, n), rng), rng)


def _nested_normal(rng: np.random.Generator, n: int) -> Sample:
    return _with_gaps(_matched_sets(_cohort(rng, n, skewed=False), rng), rng)


def _cohort_size(n: int) -> int:
    return n


def scenarios() -> Iterator[Scenario]:
    estimands = [Coefficient(term, truth) for term, truth in EFFECTS.items()]
    imputing = {"fcs": Method("fcs"), "smc": Method("smc"), "bayes": JOINT["bayes"]}
    whole = {"full": REFERENCE["full"]} | imputing
    alone = REFERENCE | imputing
    design = {"subcohort": "subcohort", "cohort_size": _cohort_size}
    n = 5000
    yield Scenario("borgan/case-cohort-whole", FORMULA, _case_cohort_whole, n, estimands, whole)
    yield Scenario(
        "borgan/case-cohort-sample",
        FORMULA,
        _case_cohort_sample,
        n,
        estimands,
        alone,
        analysis=design,
        imputation=design,
    )
    yield Scenario("borgan/nested-whole", FORMULA, _nested_whole, n, estimands, whole)
    matched = f"{FORMULA} + strata(set)"
    yield Scenario("borgan/nested-sample", matched, _nested_sample, n, estimands, alone)
    yield Scenario("borgan/nested-normal", matched, _nested_normal, n, estimands, alone)
