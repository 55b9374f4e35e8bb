"""Bartlett and Keogh (2018): x is seen only through readings, whose reliability is 0.5.

Everyone has one reading, and a tenth have a second. The design in which that tenth have x itself
is our addition.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmi.data.covariate import Covariate
from bayesmi.simulate.hazards import Hazard, Weibull, correlated_normals, event_times
from bayesmi.simulate.scenarios import JOINT, REFERENCE, Coefficient, Method, Sample, Scenario

EFFECTS = {"x": 0.5, "z": 0.5}
REPEATED_SHARE = 0.1


def _cohort(rng: np.random.Generator, n: int) -> pd.DataFrame:
    z, x = correlated_normals(rng, n, 0.25)
    covariates = {"x": x, "z": z, "w1": x + rng.standard_normal(n)}
    return event_times(covariates, Hazard(Weibull(0.00082, 2), EFFECTS), end=10, seed=rng)


def _replicates(rng: np.random.Generator, n: int) -> Sample:
    full = _cohort(rng, n)
    full["w2"] = full["x"] + rng.standard_normal(n)
    return Sample(full.assign(x=np.nan, w2=full["w2"].where(full.index < REPEATED_SHARE * n)), full)


def _validation(rng: np.random.Generator, n: int) -> Sample:
    full = _cohort(rng, n)
    return Sample(full.assign(x=full["x"].where(full.index < REPEATED_SHARE * n)), full)


def first_reading(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(x=data["w1"])


def scenarios() -> Iterator[Scenario]:
    naive = Method("complete-case", prepare=first_reading)
    designs = {"replicates": (_replicates, ["w1", "w2"]), "validation": (_validation, ["w1"])}
    for name, (generator, readings) in designs.items():
        yield Scenario(
            f"bartlett-keogh/{name}",
            "Surv(time, status) ~ x + z",
            generator,
            1000,
            [Coefficient(term, truth) for term, truth in EFFECTS.items()],
            {"full": REFERENCE["full"], "first-reading": naive} | JOINT,
            imputation={"covariates": {"x": Covariate(readings=readings)}},
        )
