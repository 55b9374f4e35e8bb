"""The size of the pooled test of proportional hazards in Keogh and Morris's design."""

import functools

import numpy as np
from scipy import stats

import bayesmi as bmi

SCENARIO = "keogh-morris/1-binary"  # Both effects are constant.


def replicate(n, number):
    """Each test's rejections in percent, and its statistic per df, as means over the two terms."""
    scenario = bmi.simulate.scenario(SCENARIO)
    data, full = scenario.generate(seed=np.random.default_rng([1, number]), n=n)
    plain = bmi.cox(scenario.formula, full).ph_test()
    pooled = bmi.impute(scenario.formula, data, seed=number, progress=False).cox().ph_test()
    large_sample_p = stats.chi2.sf(pooled["df"] * pooled["statistic"], pooled["df"])
    row = {
        "case": f"{n:,} rows",
        "size, full": 100 * np.mean(plain["p"] < 0.05),
        "size, bayes": 100 * np.mean(pooled["p"] < 0.05),
        "the same against χ²": 100 * np.mean(large_sample_p < 0.05),
        "mean statistic, full": np.mean(plain["statistic"] / plain["df"]),
        "mean statistic, bayes": np.mean(pooled["statistic"]),
    }
    return [row]


def study(n, runner):
    return runner.means(functools.partial(replicate, n), 500)


STUDIES = {"ph-size": {f"n{n}": functools.partial(study, n) for n in (2000, 8000)}}
