import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA = "Surv(time, status) ~ x + b + z"
QUIET = {"progress": False}


def cohort(n=600, seed=1, competing=False, strength=1.0):
    """x = 0.6 z + 0.8 e, and the hazard is 0.1 exp(0.7 x + 0.6 b − 0.4 z). u is noise."""
    rng = np.random.default_rng(seed)
    z, u = rng.normal(size=(2, n))
    x, b = 0.6 * z + 0.8 * rng.normal(size=n), 1.0 * (rng.random(n) < expit(z))
    risk = np.exp(strength * (0.7 * x + 0.6 * b - 0.4 * z))
    times = [rng.uniform(1, 12, n), rng.exponential(10 / risk)]
    if competing:
        times.append(rng.exponential(12 / np.exp(0.5 * z)))
    outcome = {"time": np.min(times, axis=0), "status": np.argmin(times, axis=0)}
    group = rng.choice(["north", "south"], n)
    return pd.DataFrame({**outcome, "x": x, "b": b, "z": z, "u": u, "g": group})


def with_gaps(data, seed=1):
    rng = np.random.default_rng([seed, 9])
    return data.assign(**{c: data[c].mask(rng.random(len(data)) < 0.3) for c in ("x", "b")})


def measures(validation):
    return validation.summary().set_index("measure")
