"""Patients in centres, which differ in their hazards and in their covariates. Our own design.

A fifth of the centres never measured x, and elsewhere its gaps depend on z and the outcome.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from bayesmi.simulate.hazards import Hazard, Weibull, event_times
from bayesmi.simulate.missingness import make_missing
from bayesmi.simulate.scenarios import JOINT, REFERENCE, Coefficient, Method, Sample, Scenario

EFFECTS = {"x": 0.7, "z": 0.5, "w": -0.5}
PLAIN = "Surv(time, status) ~ x + z + w"
FRAILTY_SD = 0.6
INTERCEPT_SD = 0.7  # of a centre, in each covariate's model
UNMEASURED_SHARE = 0.2


def _generate(count: int, rng: np.random.Generator, n: int) -> Sample:
    centre = np.arange(n) * count // n
    frailty, in_x, in_w = rng.standard_normal((3, count))[:, centre]
    z = rng.standard_normal(n)
    x = 0.4 * z + INTERCEPT_SD * in_x + rng.normal(0, 0.8, n)
    w = rng.binomial(1, special.expit(0.3 * x + INTERCEPT_SD * in_w))
    covariates = {"x": x, "z": z, "w": w, "centre": centre + 1, "frailty": frailty}
    hazard = Hazard(Weibull(1 / 6), EFFECTS | {"frailty": FRAILTY_SD})
    full = event_times(covariates, hazard, censoring=Hazard(Weibull(1 / 15)), end=8, seed=rng)
    full = full.drop(columns="frailty")
    data = make_missing(full, "x", 0.2, on={"z": 0.7, "status": -0.6}, seed=rng)
    data["x"] = data["x"].mask(centre < UNMEASURED_SHARE * count)
    return Sample(make_missing(data, "w", 0.15, seed=rng), full)


def _pairs(rng: np.random.Generator, n: int) -> Sample:
    return _generate((n + 1) // 2, rng, n)


def scenarios() -> Iterator[Scenario]:
    ignoring = Method("bayes", JOINT["bayes"].options, analysis_formula=PLAIN)
    designs: dict[str, tuple[Callable[[np.random.Generator, int], Sample], int]] = {
        "thirty": (functools.partial(_generate, 30), 900),
        "five": (functools.partial(_generate, 5), 1000),
        "pairs": (_pairs, 4000),
    }
    for name, (generator, n) in designs.items():
        yield Scenario(
            f"centres/{name}",
            f"{PLAIN} + frailty(centre)",
            generator,
            n,
            [Coefficient(term, truth) for term, truth in EFFECTS.items()],
            REFERENCE | {"ignoring-centres": ignoring} | JOINT,
        )
