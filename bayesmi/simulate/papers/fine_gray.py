"""Bonneville et al., arXiv 2405.16602: cause 1 follows a Fine–Gray model.

Its cumulative incidence is F(t | x) = 1 − (1 − p·(1 − exp(−t^0.75)))^r, where r is the relative
subdistribution hazard. The covariate w, which has no effect, is our addition.
"""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.simulate.hazards import Weibull
from bayesmi.simulate.missingness import make_missing
from bayesmi.simulate.scenarios import (
    JOINT,
    REFERENCE,
    Coefficient,
    Incidence,
    Method,
    Sample,
    Scenario,
)

EFFECTS = {"x": 0.75, "z": 0.5, "w": 0.0}
BASELINE = Weibull(1, 0.75)
CENSORING_RATE = 0.49


def _generate(p: float, rng: np.random.Generator, n: int) -> Sample:
    z = rng.standard_normal(n)
    covariates = pd.DataFrame(
        {"x": rng.binomial(1, special.expit(z)), "z": z, "w": rng.integers(2, size=n)}, dtype=float
    )
    risk = np.exp(covariates.to_numpy() @ list(EFFECTS.values()))
    # Invert F. It stops short of 1, and whoever it never reaches has the competing event.
    baseline_incidence = 1 - rng.random(n) ** (1 / risk)
    first = baseline_incidence < p
    cumulative = rng.standard_exponential(n) / risk
    cumulative[first] = -np.log1p(-baseline_incidence[first] / p)
    event = BASELINE.inverse(cumulative)
    censored = rng.standard_exponential(n) / CENSORING_RATE
    status = np.select([censored < event, first], [0, 1], default=2)
    full = pd.DataFrame({"time": np.minimum(event, censored), "status": status}).join(covariates)
    return Sample(make_missing(full, "x", 0.4, on={"z": 1.5}, seed=rng), full)


def _incidence(p: float, patient: dict[str, float], time: float) -> Incidence:
    risk = np.exp(sum(EFFECTS[name] * value for name, value in patient.items()))
    baseline_incidence = -p * np.expm1(-BASELINE.cumulative(np.array(time)))
    return Incidence(patient, time, float(1 - (1 - baseline_incidence) ** risk))


def scenarios() -> Iterator[Scenario]:
    matching = {"fcs": Method("fcs"), "smc": Method("smc"), "bayes": JOINT["bayes"]}
    mismatched = {
        f"{name}-cause-specific": Method(name, {**method.options, "subdistribution": None})
        for name, method in matching.items()
    }
    coefficients = [Coefficient(term, truth) for term, truth in EFFECTS.items()]
    patients: list[dict[str, float]] = [{"x": 0, "z": 0, "w": 0}, {"x": 1, "z": 1, "w": 0}]
    for p in (0.15, 0.65):
        yield Scenario(
            f"fine-gray/p{p}",
            "Surv(time, status) ~ x + z + w",
            functools.partial(_generate, p),
            2000,
            [*coefficients, *(_incidence(p, patient, 2) for patient in patients)],
            REFERENCE | matching | mismatched,
            analysis={"cause": 1},
            imputation={"subdistribution": 1},
        )
