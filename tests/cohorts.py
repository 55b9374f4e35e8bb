"""Simulated cohorts that several test files share, so that they also share compiled code."""

import numpy as np
import pandas as pd

from bayesmi.data.reader import read_cohort
from bayesmi.imputation.imputations import Imputations
from bayesmi.pooling.data_sets import DataSets

FORMULA = "Surv(time, status) ~ x + b + z"
TRUTH = np.array([0.7, -0.6, 0.4])


def cohort(n=500, seed=0, gaps=True):
    """Gaps in x depend on the outcome, so that complete cases are biased."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.normal(0.6 * z, 0.8)
    b = 1.0 * (rng.logistic(size=n) < 0.5 * x)
    event = rng.exponential(5 / np.exp(TRUTH @ [x, b, z]))
    time = np.minimum(event, np.minimum(rng.exponential(15, n), 8))
    status = 1 * (event == time)
    if gaps:
        x[rng.random(n) < 0.15 + 0.5 * status * (b == 1)] = np.nan
        b[(rng.random(n) < 0.25) & ~np.isnan(x)] = np.nan
    return pd.DataFrame({"time": time, "status": status, "x": x, "b": b, "z": z})


def mixed(n=150, seed=0, episodes=False):
    """Two causes, delayed entry, and an incomplete covariate of every family."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 1, n) * (rng.random(n) < 0.6)
    data = pd.DataFrame(
        {
            "id": np.arange(n),
            "entry": entry,
            "time": entry + rng.exponential(2, n) + 0.01,
            "status": rng.choice(3, n, p=[0.25, 0.45, 0.3]),
            "x": rng.normal(50, 10, n),
            "y": rng.lognormal(size=n),
            "b": rng.choice([1.0, 3.0], n),
            "o": pd.Categorical.from_codes(rng.integers(4, size=n), list("wxyz"), ordered=True),
            "g": rng.choice(["p", "q", "r"], n),
            "z": rng.normal(size=n),
            "s": rng.choice(["north", "south"], n),
        }
    )
    for name in "xybog":
        data[name] = data[name].mask(rng.random(n) < 0.2)
    if episodes:
        middle = (data.entry + data.time) / 2
        first = data.assign(time=middle, status=1 * (rng.random(n) < 0.2))[::2]
        data.loc[::2, "entry"] = middle[::2]
        data = pd.concat([data, first.assign(z=rng.normal(size=len(first)))])
        data = data.sample(frac=1, random_state=0).reset_index(drop=True)
    return data


def given_imputations(formula, data, versions):
    """Imputations that hold the given completed frames."""
    found = read_cohort(formula, data)
    cells = {
        v.name: np.array([v.encode(frame[v.name])[data[v.name].isna()] for frame in versions])
        for v in found.incomplete
    }
    return Imputations(DataSets(found, cells), len(versions), "given", 0)


def assert_within(found, expected, error, limit=3.0):
    scores = np.abs(np.asarray(found, float) - np.asarray(expected, float)) / np.asarray(error)
    assert scores.max() < limit, f"{np.asarray(found)} is {scores.round(2)} errors from {expected}"
    return scores
