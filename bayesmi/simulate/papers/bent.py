"""Hazards of which the formula is only an approximation. Our own designs."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.simulate.hazards import Hazard, Weibull, event_times
from bayesmi.simulate.papers.three_covariates import (
    METHODS,
    NO_TRUTH,
    Generate,
    complete_covariates,
    followed,
    scenario_of,
    with_gaps,
)
from bayesmi.simulate.scenarios import Method, Sample, Scenario

# Log hazards, less 0.5 z, of a skewed x such as a laboratory value.
LOG_HAZARDS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "logarithmic": lambda x, w: 0.9 * np.log(x) - 0.4 * w,
    "threshold": lambda x, w: 1.2 * (x > 1.5) - 0.4 * w,
    "u-shaped": lambda x, w: 0.6 * np.log(x) ** 2 - 0.4 * w,
    "modified": lambda x, w: (0.7 * np.minimum(x, 5) - 1.2) * w,
}


def _skewed(name: str, rng: np.random.Generator, n: int) -> Sample:
    data = complete_covariates(rng, n)
    data["x"] = np.exp(0.3 * data["z"] + 0.7 * rng.normal(size=n))
    log_hazard = LOG_HAZARDS[name](data["x"], data["w"]) + 0.5 * data["z"]
    return with_gaps(followed(data, 8 / np.exp(log_hazard), rng), rng)


def _fading(rng: np.random.Generator, n: int) -> Sample:
    data = complete_covariates(rng, n)
    data["x"] = 0.5 * data["z"] + rng.normal(size=n)
    hazard = Hazard(Weibull(1 / 8), {"x": lambda t: 1.5 * np.exp(-t / 1.5), "z": 0.5, "w": -0.4})
    full = event_times(data, hazard, censoring=Hazard(Weibull(1 / 15)), end=6, seed=rng)
    return with_gaps(full, rng)


def _saturating(rng: np.random.Generator, n: int) -> Sample:
    """A count, whose effect levels off, and is stronger with a higher z."""
    data = complete_covariates(rng, n)
    x = data["x"] = 1.0 * rng.negative_binomial(1.5, 1.5 / (1.5 + np.exp(1.8 + 0.3 * data["z"])))
    log_hazard = (2.2 + 0.6 * data["z"]) * (x / (x + 4) - 0.5) + 0.4 * data["z"] - 0.5 * data["w"]
    return with_gaps(followed(data, 7 / np.exp(log_hazard), rng), rng)


def _late_harm(rng: np.random.Generator, n: int) -> Sample:
    """A binary x, whose effect grows with time, and is greater where w is 0. It causes dropout."""
    data = complete_covariates(rng, n)
    data["x"] = 1.0 * (rng.random(n) < special.expit(0.7 * data["z"] - 0.3))
    data["xw"] = data["x"] * data["w"]
    hazard = Hazard(Weibull(1 / 9), {"x": lambda t: 0.3 + 0.45 * t, "xw": -1, "z": 0.5, "w": -0.3})
    dropout = Hazard(Weibull(1 / 20), {"x": 0.6})
    full = event_times(data, hazard, censoring=dropout, end=6, seed=rng)
    return with_gaps(full.drop(columns="xw"), rng)


def scenarios() -> Iterator[Scenario]:
    designs: dict[str, tuple[Generate, int]] = {
        **{name: (functools.partial(_skewed, name), 5000) for name in LOG_HAZARDS},
        "fading": (_fading, 2000),
        "saturating": (_saturating, 2000),
        "late-harm": (_late_harm, 2000),
    }
    methods = METHODS | {"posterior": Method("posterior")}
    for name, (generator, n) in designs.items():
        yield scenario_of(f"bent/{name}", generator, n, NO_TRUTH, methods=methods)
