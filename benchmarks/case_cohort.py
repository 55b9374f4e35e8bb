"""The case-cohort estimators and their variances, with a strong, skewed exposure and no gaps."""

import numpy as np

import bayesmi as bmi

SCENARIO = "borgan/case-cohort-sample"
EFFECT = 1.0  # of x


def replicate(number):
    scenario = bmi.simulate.scenario(SCENARIO)
    _, full = scenario.generate(seed=np.random.default_rng([0, number]))
    cases = {
        "Prentice, the default": {"cohort_size": scenario.n},
        "Prentice, `robust=True`": {"cohort_size": scenario.n, "robust": True},
        "Lin and Ying": {"cohort_size": scenario.n, "estimator": "lin-ying"},
    }
    rows = []
    for case, options in cases.items():
        fit = bmi.cox(scenario.formula, full, subcohort="subcohort", **options)
        x = fit.summary().set_index("term").loc["x"]
        rows.append(
            {
                "case": case,
                "Bias, %": 100 * (x["coef"] / EFFECT - 1),
                "Coverage, %": 100.0 * (x["hr_lower"] <= np.exp(EFFECT) <= x["hr_upper"]),
                "SE over 0.5, %": 100.0 * (x["se"] > 0.5),
            }
        )
    return rows


STUDIES = {"case-cohort": {"estimators": lambda runner: runner.means(replicate, 1000)}}
