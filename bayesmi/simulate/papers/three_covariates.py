"""What several of our own designs share: an incomplete x, a normal z and a binary w."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.simulate.scenarios import REFERENCE, Coefficient, Method, Sample, Scenario

Generate: TypeAlias = Callable[[np.random.Generator, int], Sample]

FORMULA = "Surv(time, status) ~ x + z + w"
METHODS = REFERENCE | {"bayes": Method("bayes")}
# A formula that is only an approximation has no true coefficients. Its target is the full-data fit.
NO_TRUTH = dict.fromkeys("xzw", math.nan)


def scenario_of(
    name: str, generator: Generate, n: int, effects: Mapping[str, float], **changes: Any
) -> Scenario:
    estimands = [Coefficient(term, truth) for term, truth in effects.items()]
    return replace(Scenario(name, FORMULA, generator, n, estimands, METHODS), **changes)


def complete_covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    z = rng.normal(size=n)
    return pd.DataFrame({"z": z, "w": 1.0 * (rng.random(n) < 0.5)})


def observed(covariates: pd.DataFrame, event: Floats, censoring: Floats) -> pd.DataFrame:
    return covariates.assign(time=np.minimum(event, censoring), status=1 * (event < censoring))


def followed(
    covariates: pd.DataFrame, mean_time: Floats, rng: np.random.Generator, end: float = 6
) -> pd.DataFrame:
    """With exponential times to the event and to dropping out."""
    event = rng.exponential(mean_time)
    return observed(covariates, event, np.minimum(rng.exponential(15, len(event)), end))


def without_x(full: pd.DataFrame, chance: Floats | float, rng: np.random.Generator) -> Sample:
    return Sample(full.assign(x=full["x"].mask(rng.random(len(full)) < chance)), full)


def with_gaps(full: pd.DataFrame, rng: np.random.Generator) -> Sample:
    """About 45% of x goes, depending on z and on the outcome."""
    return without_x(full, special.expit(full["z"] - 0.6 * full["status"]), rng)
