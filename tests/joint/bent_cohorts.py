"""Cohorts of which ``FORMULA`` is only an approximation, and their gaps by the outcome."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesmi.simulate import Hazard, Weibull, event_times

FORMULA = "Surv(time, status) ~ x + z + w"
EFFECTS = {
    "straight": {"x": 0.3},
    "u-shaped": {"log(x)^2": 0.7},
    "modified": {"x:w": 0.6},
    "fading": {"log(x)": lambda t: 2.2 * np.exp(-t)},
    "z fading": {"x": 0.3, "z": lambda t: 1.8 * np.exp(-t)},
}


def bent(kind, n=1500, seed=0):
    """The full data, and the same with about 45% of a skewed x missing."""
    rng = np.random.default_rng(seed)
    z, w = rng.normal(size=n), 1.0 * (rng.random(n) < 0.5)
    x = np.exp(0.3 * z + 0.7 * rng.normal(size=n))
    columns = {"x": x, "z": z, "w": w, "log(x)": np.log(x), "log(x)^2": np.log(x) ** 2}
    columns["x:w"] = (np.minimum(x, 5) - 1) * w
    hazard = Hazard(Weibull(0.13), {"z": 0.5, "w": -0.4} | EFFECTS[kind])
    full = event_times(
        pd.DataFrame(columns), hazard, censoring=Hazard(Weibull(0.07)), end=6, seed=rng
    )
    full = full[["time", "status", "x", "z", "w"]]
    return full, full.assign(x=full.x.mask(rng.random(n) < expit(z - 0.6 * full.status)))
