"""What the added terms cost where the formula is true, in a scenario of each imputation paper.

Each data set is imputed at the defaults, and with added_terms=False from the same seed. Where no
term is added those are one fit.
"""

import functools

import numpy as np
import pandas as pd

import bayesmi as bmi
from bayesmi.simulate.scenarios import PhTest, measure

# With their replicates. Those in which a term moves the estimate most have more.
SCENARIOS = {
    "white-royston/mcar-rho0.5-x0.5-z0.5": 100,
    "hsu-yu/table5-n400": 400,
    "bonneville/continuous-beta1-different-mar-strong-50": 200,
    "keogh-morris/4-continuous": 100,
}


def replicate(name, number):
    scenario = bmi.simulate.scenario(name)
    data = scenario.generate(seed=np.random.default_rng([0, number])).data
    estimands = [own for own in scenario.estimands if not isinstance(own, PhTest)]

    def errors(model):
        found = measure(estimands, model.fit(seed=number, progress=False).impute().cox())
        return [found[own.name]["estimate"] - own.truth for own in estimands]

    default = bmi.JointModel(scenario.formula, data, **scenario.imputation)
    exact = bmi.JointModel(scenario.formula, data, added_terms=False, **scenario.imputation)
    table = pd.DataFrame({"estimand": [own.name for own in estimands], "default": errors(default)})
    table["added"] = repr(default) != repr(exact)
    table["exact"] = errors(exact) if table["added"].any() else table["default"]
    return table.to_dict("records")


def summarise(own):
    change = own["default"] - own["exact"]
    default, exact = ((own[name] - own[name].mean()) ** 2 for name in ("default", "exact"))
    ratio = np.sqrt(default.mean() / exact.mean())
    return pd.Series(
        {
            "n": len(own),
            "share_added": own["added"].mean(),
            "bias_exact": own["exact"].mean(),
            "empirical_se_exact": own["exact"].std(),
            "change_in_bias": change.mean(),
            "change_mcse": change.sem(),
            "se_ratio": ratio,
            "se_ratio_mcse": ratio * (default / default.mean() - exact / exact.mean()).sem() / 2,
        }
    )


def study(name, runner):
    errors = runner.rows(functools.partial(replicate, name), SCENARIOS[name])
    by_estimand = errors.groupby("estimand", sort=False)
    return by_estimand[["default", "exact", "added"]].apply(summarise).reset_index()


STUDIES = {"true-formula": {name: functools.partial(study, name) for name in SCENARIOS}}
