"""What the added terms cost where the formula is true, in a scenario of each imputation paper.

    python benchmarks/true_formula.py FOLDER [REPLICATES]

Each data set is imputed at the defaults, and with added_terms=False from the same seed. Where no
term is added those are one fit. FOLDER keeps every finished replicate, so the command resumes.
"""

import functools
import sys
import warnings
from pathlib import Path

import loky
import numpy as np
import pandas as pd
from validation import SUMMARIES

import bayesmi as bmi
from bayesmi.simulate.scenarios import PhTest, measure

# With their replicates. Those in which a term moves the estimate most have more.
SCENARIOS = {
    "white-royston/mcar-rho0.5-x0.5-z0.5": 100,
    "hsu-yu/table5-n400": 400,
    "bonneville/continuous-beta1-different-mar-strong-50": 200,
    "keogh-morris/4-continuous": 100,
}


def replicate(folder, name, number):
    path = folder / "true-formula" / name / f"{number}.csv"
    if path.exists():
        return pd.read_csv(path)
    warnings.simplefilter("ignore", bmi.BayesmiWarning)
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
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)
    return table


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


def main(folder, replicates=None):
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC"), "1")
    summaries = {}
    with loky.ProcessPoolExecutor(env=single) as pool:
        for name, own in SCENARIOS.items():
            task = functools.partial(replicate, Path(folder), name)
            errors = pd.concat(pool.map(task, range(int(replicates or own))))
            by_estimand = errors.groupby("estimand", sort=False)
            summaries[name] = by_estimand[["default", "exact", "added"]].apply(summarise)
    table = pd.concat(summaries, names=["scenario"])
    table.to_csv(SUMMARIES / "true-formula.csv", float_format="%.4g")


if __name__ == "__main__":
    main(*sys.argv[1:])
