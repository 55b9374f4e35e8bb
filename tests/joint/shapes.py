"""Simulated cohorts whose incomplete covariates are not linear and normal."""

import numpy as np
import pandas as pd

import bayesmi as bmi
from bayesmi.joint.gaps import Gaps
from tests.joint.points import parts, random_point

FORMULA = "Surv(time, status) ~ x + z + w"


def shaped(draw, n=600, seed=0, missing=0.3):
    """x is ``draw(rng, z, w)``. The outcome depends on z alone, so any scale of x will do."""
    rng = np.random.default_rng(seed)
    z, w = rng.normal(size=n), 1.0 * (np.arange(n) % 2)
    x = np.where(rng.random(n) < missing, np.nan, draw(rng, z, w))
    event, end = rng.exponential(np.exp(-0.5 * z)), rng.exponential(3, n)
    outcome = {"time": np.minimum(event, end), "status": 1 * (event < end)}
    return pd.DataFrame(outcome | {"x": x, "z": z, "w": w})


def linear(rng, z, w):
    return rng.normal(0.5 * z - 0.3 * w)


def floored(n=200):
    """A pile at 0, and a spread that grows with z. Half of the gaps are under a ``limit``."""
    data = shaped(lambda rng, z, w: np.maximum(rng.normal(0.6, np.exp(0.6 * z)), 0), n)
    return data.assign(limit=np.resize([0.4, np.nan, 1.2, np.nan], n))


def one_shape():
    covariates = {"x": bmi.Covariate(between=(None, "limit"))}
    options = {"intervals": 2, "censoring": "independent", "covariates": covariates}
    return bmi.JointModel("Surv(time, status) ~ x + z", floored(), **options)


def every_shape(n=400):
    """A model with every part that a covariate's can have."""
    rng, data = np.random.default_rng(1), floored(n)
    a = rng.normal(size=n)
    others = {
        "a": a,
        "curved": np.sin(2 * a) + a * data.w + rng.normal(0, 0.3, n),
        "piled": (rng.random(n) < 0.7) * rng.normal(0, np.exp(0.6 * data.z)),
        "count": np.where(rng.random(n) < 0.45, 8, np.round(rng.normal(8, 4, n))),
        "share": rng.uniform(1, 9, n),
        "grade": 10.0 * rng.integers(1, 4, n),
        "b": 1.0 * (rng.logistic(size=n) < 2 * a**2 - 2),
    }
    for name, x in others.items():
        data[name] = np.where(rng.random(n) < (0.08 if name == "a" else 0.15), np.nan, x)
    data["least"] = np.resize([0.5, 3.0, np.nan], n)
    covariates = {
        "x": bmi.Covariate(between=(None, "limit")),
        "share": bmi.Covariate(family="lognormal", bounds=(1, 9), between=("least", 7), delta=0.2),
    }
    formula = f"{FORMULA} + {' + '.join(name for name in others if name != 'grade')} + C(grade)"
    return bmi.JointModel(formula, data, intervals=2, covariates=covariates, added_terms=False)


def wide_fills(joint):
    """Fills at the sampler's start, from latent variables that are wide enough to meet a limit."""
    model, cohort = parts(joint)
    theta, latents = random_point(model, cohort, spread=0.0)
    latents = {site: 3 * u for site, u in latents.items()}
    return Gaps(model, cohort).draw(model.site_values(theta), latents, np.random.default_rng(0))
