"""The study of propensity weights in docs/treatments.md."""

import functools

import numpy as np

import bayesmi as bmi
from bayesmi.simulate import scenario

HORIZON = 4
CASES = {"constant effect": "treatment/constant", "effect varies with x": "treatment/modified"}


def effects(imputations):
    """The log hazard ratio and the risk difference, each as (estimate, lower, upper)."""
    weighted = imputations.propensity("w ~ x + z")
    ratio = np.log(weighted.cox().summary()[["hr", "hr_lower", "hr_upper"]].to_numpy()[0])
    difference = weighted.risk_difference(HORIZON)[["estimate", "lower", "upper"]].to_numpy()[0]
    return {"log HR": ratio, "risk difference": difference}


def without_gaps(design, **options):
    return effects(bmi.Imputations.from_draws(design.formula, design.generate(**options).full, {}))


@functools.cache
def truth(name):
    return without_gaps(scenario(f"{name}-randomised"), seed=0, n=1_000_000)


def propensity(number):
    found = []
    for case, name in CASES.items():
        design = scenario(name)
        data = design.generate(seed=[1, number]).data
        own = effects(bmi.impute(design.formula, data, seed=number, progress=False))
        for effect, (reference, *_) in without_gaps(design, seed=[1, number]).items():
            (estimate, lower, upper), true = own[effect], truth(name)[effect][0]
            found.append(
                {
                    "case": f"{case}: {effect}",
                    "truth": true,
                    "gap, %": 100 * (estimate - reference) / true,
                    "coverage": 100.0 * (lower < true < upper),
                }
            )
    return found


STUDIES = {"treatment": {"propensity": lambda runner: runner.means(propensity, 200)}}
