"""Hazards of which the formula, x + z + w, is only an approximation; and readings in other units.

    python benchmarks/approximate.py FOLDER [NAME ...]

FOLDER keeps every finished replicate, so the command resumes if it is stopped.
"""

import functools
import math

import numpy as np
import pandas as pd
from against_full import main
from scipy.special import expit

from bayesmi import Covariate
from bayesmi.simulate import Coefficient, Hazard, Method, Sample, Scenario, Weibull, event_times

METHODS = {name: Method(name) for name in ("full", "complete-case", "bayes", "posterior")}
# Log hazards, less 0.5 z, of a skewed x such as a laboratory value.
BENT = {
    "logarithmic": lambda x, w: 0.9 * np.log(x) - 0.4 * w,
    "threshold": lambda x, w: 1.2 * (x > 1.5) - 0.4 * w,
    "u-shaped": lambda x, w: 0.6 * np.log(x) ** 2 - 0.4 * w,
    "modified": lambda x, w: (0.7 * np.minimum(x, 5) - 1.2) * w,
}


def complete_covariates(rng, n):
    z = rng.normal(size=n)
    return pd.DataFrame({"z": z, "w": 1.0 * (rng.random(n) < 0.5)})


def followed(covariates, mean_time, rng, end=6):
    """With exponential times to the event and to dropping out."""
    event = rng.exponential(mean_time)
    stop = np.minimum(rng.exponential(15, len(event)), end)
    return covariates.assign(time=np.minimum(event, stop), status=1 * (event < stop))


def with_gaps(full, rng):
    """About 45% of x goes, depending on z and on the outcome."""
    lacking = rng.random(len(full)) < expit(full["z"] - 0.6 * full["status"])
    return Sample(full.assign(x=full["x"].mask(lacking)), full)


def bent(name, rng, n):
    data = complete_covariates(rng, n)
    data["x"] = np.exp(0.3 * data["z"] + 0.7 * rng.normal(size=n))
    log_hazard = BENT[name](data["x"], data["w"]) + 0.5 * data["z"]
    return with_gaps(followed(data, 8 / np.exp(log_hazard), rng), rng)


def fading(rng, n):
    data = complete_covariates(rng, n)
    data["x"] = 0.5 * data["z"] + rng.normal(size=n)
    hazard = Hazard(Weibull(1 / 8), {"x": lambda t: 1.5 * np.exp(-t / 1.5), "z": 0.5, "w": -0.4})
    full = event_times(data, hazard, censoring=Hazard(Weibull(1 / 15)), end=6, seed=rng)
    return with_gaps(full, rng)


def saturating(rng, n):
    """A count, whose effect levels off, and is stronger with a higher z."""
    data = complete_covariates(rng, n)
    x = data["x"] = 1.0 * rng.negative_binomial(1.5, 1.5 / (1.5 + np.exp(1.8 + 0.3 * data["z"])))
    log_hazard = (2.2 + 0.6 * data["z"]) * (x / (x + 4) - 0.5) + 0.4 * data["z"] - 0.5 * data["w"]
    return with_gaps(followed(data, 7 / np.exp(log_hazard), rng), rng)


def late_harm(rng, n):
    """A binary x, whose effect grows with time, and is greater where w is 0. It causes dropout."""
    data = complete_covariates(rng, n)
    data["x"] = 1.0 * (rng.random(n) < expit(0.7 * data["z"] - 0.3))
    data["xw"] = data["x"] * data["w"]
    effects = {"x": lambda t: 0.3 + 0.45 * t, "xw": -1.0, "z": 0.5, "w": -0.3}
    dropout = Hazard(Weibull(1 / 20), {"x": 0.6})
    full = event_times(data, Hazard(Weibull(1 / 9), effects), censoring=dropout, end=6, seed=rng)
    return with_gaps(full.drop(columns="xw"), rng)


def rescaled(slope, rng, n):
    """The formula is true. Everyone has a reading of ``slope`` times x, and a quarter have x."""
    data = complete_covariates(rng, n)
    x = data["x"] = 0.5 * data["z"] + 0.87 * rng.normal(size=n)
    full = followed(data, 1 / (0.15 * np.exp(0.7 * x - 0.5 * data["z"])), rng, end=10)
    reading = slope * (x + rng.normal(0, 0.7, n))
    return Sample(full.assign(reading=reading, x=x.where(rng.random(n) < 0.25)), full)


def scenario(name, generator, n, **more):
    estimands = [Coefficient(term, math.nan) for term in "xzw"]
    more = {"methods": METHODS} | more
    return Scenario(name, "Surv(time, status) ~ x + z + w", generator, n, estimands, **more)


def study(name, replicates, generator, n, **more):
    return {name: (replicates, functools.partial(scenario, name, generator, n, **more))}


STUDIES = {}
for name in BENT:
    STUDIES |= study(name, 200 if name == "u-shaped" else 40, functools.partial(bent, name), 5000)
STUDIES |= study("fading", 200, fading, 2000)
STUDIES |= study("saturating", 40, saturating, 2000)
STUDIES |= study("late-harm", 40, late_harm, 2000)
for slope in (0.5, 1, 2):
    STUDIES |= study(
        f"reading-slope-{slope}",
        20,
        functools.partial(rescaled, slope),
        2000,
        methods={name: METHODS[name] for name in ("full", "bayes")},
        imputation={"covariates": {"x": Covariate(readings=["reading"])}},
    )

if __name__ == "__main__":
    main(__doc__, "approximate", STUDIES)
