"""The cohort that the tests of formulas, notes and auxiliary variables share."""

import numpy as np
import pandas as pd

import bayesmi as bmi

LEFT = "Surv(time, status) ~ "


def plain(n=600, seed=1):
    """Complete data, with the hazard 0.15 exp(0.7 x - 0.5 z)."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z, 0.87)
    event = rng.exponential(1 / (0.15 * np.exp(0.7 * x - 0.5 * z)))
    end = rng.exponential(15, n).clip(max=10)
    g = rng.choice(["a", "b", "c"], n)
    return pd.DataFrame(
        {"time": np.minimum(event, end), "status": 1 * (event < end), "x": x, "z": z, "g": g}
    )


def with_gaps(data):
    """Every other value of x is missing."""
    return data.assign(x=data.x.mask(np.arange(len(data)) % 2 == 0))


def coef(terms, data):
    return bmi.cox(LEFT + terms, data).summary().coef.to_numpy()
