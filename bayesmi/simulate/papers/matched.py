"""Matched cohorts, case-control sets with several cases, and two eyes. Our own designs.

In each, x is 40% missing completely at random.
"""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmi.simulate.papers.three_covariates import (
    FORMULA,
    METHODS,
    NO_TRUTH,
    complete_covariates,
    observed,
    scenario_of,
    without_x,
)
from bayesmi.simulate.scenarios import Method, Sample, Scenario

COHORT_EFFECTS = {"x": 0.7, "z": 0.3, "w": 0.4}
LOG_ODDS_RATIOS = {"x": 0.8, "z": -0.32, "w": 0.0}
SHARE_MISSING = 0.4


def _cohort(comparators: int, rng: np.random.Generator, n: int) -> Sample:
    """Each exposed patient (w = 1) has unexposed comparators, and each set its own baseline."""
    own, place = np.divmod(np.arange(n), comparators + 1)
    data = pd.DataFrame({"z": rng.normal(size=n), "w": 1.0 * (place == 0), "set": own})
    data["x"] = rng.normal(0.5 * data["w"])
    log_hazard = data[list(COHORT_EFFECTS)].dot([*COHORT_EFFECTS.values()])
    event = rng.exponential(12 / np.exp(rng.normal(size=own[-1] + 1)[own] + log_hazard))
    full = observed(data, event, rng.uniform(5, 12, own[-1] + 1)[own])
    return without_x(full, SHARE_MISSING, rng)


def _sets(cases: int, rng: np.random.Generator, n: int) -> Sample:
    """Each case-control set has as many controls as cases."""
    own, place = np.divmod(np.arange(n), 2 * cases)
    full = complete_covariates(rng, n).assign(status=1 * (place < cases), set=own)
    full["x"] = rng.normal(0.4 * full["z"] + 0.8 * full["status"])
    full["time"] = rng.uniform(1, 3000, own[-1] + 1)[own]
    return without_x(full, SHARE_MISSING, rng)


def _eyes(rng: np.random.Generator, n: int) -> Sample:
    """x is the patient's, and so is a frailty of SD 0.8. One eye is treated."""
    own, place = np.divmod(np.arange(n), 2)
    z, w = rng.normal(size=own[-1] + 1), 1.0 * (place == 0)
    x, frailty = rng.normal(0.4 * z), rng.normal(0, 0.8, len(z))
    event = rng.exponential(10 / np.exp((frailty + 0.7 * x + 0.3 * z)[own] - 0.5 * w))
    data = pd.DataFrame({"x": x[own], "z": z[own], "w": w, "id": own})
    full = observed(data, event, rng.uniform(3, 12, len(z))[own])
    lacking = rng.random(len(z)) < SHARE_MISSING
    return Sample(full.assign(x=full["x"].mask(lacking[own])), full)


def scenarios() -> Iterator[Scenario]:
    in_sets = functools.partial(scenario_of, formula=f"{FORMULA} + strata(set)")
    methods = METHODS | {name: Method(name) for name in ("smc", "fcs")}
    for count in (1, 3):
        name, generator = f"matched/cohort-1-to-{count}", functools.partial(_cohort, count)
        yield in_sets(name, generator, 250 * (count + 1), COHORT_EFFECTS, methods=methods)
    for count in (2, 5):
        name, generator = f"matched/sets-{count}-to-{count}", functools.partial(_sets, count)
        yield in_sets(name, generator, 400 * count, LOG_ODDS_RATIOS, analysis={"ties": "exact"})
    yield scenario_of("matched/eyes", _eyes, 1000, NO_TRUTH, formula=f"{FORMULA} + cluster(id)")
