"""Cohorts that follow their Cox model, in which no patient deserves a warning."""

import numpy as np
import pandas as pd

SIZES = (60, 100, 200, 1000, 5000)
KINDS = {
    "normal": "x + z + u",
    "binary": "a + b",
    "rare level": "x + g",
    "spline": "rcs(x) + a",
    "tve": "tve(x) + tve(a)",
    "few events": "x + z + a",
    "weights": "x + z + a",
    "competing": "x + z + a",
}


def well_behaved(kind, n, seed):
    """A formula, its data, and the options of ``cox``."""
    rng = np.random.default_rng([seed, n, list(KINDS).index(kind)])
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "u"])
    data["a"], data["b"] = rng.binomial(1, 0.5, n), rng.binomial(1, 0.2, n)
    data["g"] = rng.choice(["p", "q"], n)
    data.loc[: rng.integers(2, 15), "g"] = "rare"
    data["w"] = rng.lognormal(0, 0.6, n)
    risk = {"binary": 0.7 * data.b, "normal": 0.5 * data.x - 0.3 * data.z}.get(kind, 0.5 * data.x)
    if "a" in KINDS[kind]:
        risk = risk - 0.5 * data.a
    event, end = rng.exponential(np.exp(-risk)), rng.uniform(0, 4, n)
    if kind == "few events":
        end = np.minimum(end, np.sort(event)[12])
    other = rng.exponential(2, n) if kind == "competing" else np.full(n, np.inf)
    data["time"] = np.min([end, event, other], axis=0)
    data["status"] = np.argmin([end, event, other], axis=0)
    return (
        f"Surv(time, status) ~ {KINDS[kind]}",
        data,
        {"weights": "w"} if kind == "weights" else {},
    )
