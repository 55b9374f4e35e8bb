"""Coverage of pooled restricted means and contrasts, against a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesmi as bmi

FORMULA = "Surv(time, status) ~ x * g"
REPLICATES, PATIENTS, TAU = 200, 250, 4.0


def hazard(x, g):
    return 0.2 * np.exp(0.5 * x + 0.6 * g - 0.4 * x * g)


def cohort(rng):
    """About 30% of the groups are missing, more often at high x."""
    x = rng.normal(size=PATIENTS)
    g = 1.0 * (rng.logistic(size=PATIENTS) < 0.5 * x)
    event = rng.exponential(1 / hazard(x, g))
    time = np.minimum(event, np.minimum(rng.exponential(15, PATIENTS), 6))
    g[rng.logistic(size=PATIENTS) < x - 1] = np.nan
    return pd.DataFrame({"time": time, "status": 1 * (event == time), "x": x, "g": g})


def true_mean(g):
    """Each group is half of the population, by symmetry."""

    def integrand(x):
        density = 2 * stats.norm.pdf(x) * stats.logistic.cdf((g - 0.5) * x)
        return density * -np.expm1(-hazard(x, g) * TAU) / hazard(x, g)

    return integrate.quad(integrand, -9, 9)[0]


@pytest.mark.slow
def test_intervals_cover():
    truth = np.array([true_mean(0), true_mean(1), np.log(hazard(1, 1) / hazard(1, 0))])
    rng, found = np.random.default_rng(1), []
    for seed in range(REPLICATES):
        imputations = bmi.impute(FORMULA, cohort(rng), method="smc", m=5, seed=seed, progress=False)
        means = imputations.restricted_mean(TAU, by="g")[["estimate", "lower", "upper"]]
        ratio = imputations.cox().contrast({"g": 1, "x": 1}, {"g": 0, "x": 1})
        found.append(np.vstack([means, np.log(ratio[["hr", "hr_lower", "hr_upper"]])]))
    estimate, lower, upper = np.transpose(found, (2, 0, 1))
    coverage = np.mean((lower < truth) & (truth < upper), axis=0)
    bias, error = estimate.mean(axis=0) - truth, stats.sem(estimate)
    print(f"\ntruth {truth}, coverage {coverage}, bias {bias}, its Monte Carlo SE {error}")
    assert np.abs(coverage - 0.95).max() < 2.5 * np.sqrt(0.95 * 0.05 / REPLICATES)
    assert (np.abs(bias) < 3 * error).all()
