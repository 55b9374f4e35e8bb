"""The figures on treatments, matched cohorts and overlapping rows in docs/treatments.md.

python benchmarks/treatment.py [PART ...] [--replicates N] [--out FOLDER] [--workers N]

Each finished replicate is kept in the folder, so a run resumes.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from prognosis import study
from scipy.special import expit

import bayesmi as bmi

FORMULA = "Surv(time, status) ~ x + z + w"
HORIZON, QUIET = 4, {"progress": False}


def followed(event, end, **columns):
    return pd.DataFrame({"time": np.minimum(event, end), "status": 1 * (event < end), **columns})


def observational(n, seed, modifier, randomised=False):
    """x confounds the treatment w. It is 40% missing, depending on w and the status."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = 0.4 * z + 0.9 * rng.normal(size=n)
    w = 1.0 * (rng.random(n) < (0.5 if randomised else expit(-0.3 + 0.7 * x + 0.4 * z)))
    event = rng.exponential(8 / np.exp(0.6 * x + 0.3 * z + (modifier * x - 0.7) * w))
    full = followed(event, rng.uniform(2, 12, n), x=x, z=z, w=w)
    lacking = rng.random(n) < expit(-0.4 + 0.8 * w - 0.9 * full.status)
    return full, full.assign(x=full.x.mask(lacking))


def effects(imputations):
    """The log hazard ratio and the risk difference, each as (estimate, lower, upper)."""
    weighted = imputations.propensity("w ~ x + z")
    ratio = np.log(weighted.cox().summary()[["hr", "hr_lower", "hr_upper"]].to_numpy()[0])
    difference = weighted.risk_difference(HORIZON)[["estimate", "lower", "upper"]].to_numpy()[0]
    return {"log HR": ratio, "risk difference": difference}


def as_imputations(full):
    return bmi.Imputations.from_draws(FORMULA, full, {})


@functools.cache
def truth(modifier):
    return effects(as_imputations(observational(1_000_000, 0, modifier, randomised=True)[0]))


def propensity(number):
    found = []
    for case, modifier in {"constant effect": 0.0, "effect varies with x": 0.4}.items():
        full, data = observational(1000, [1, number], modifier)
        own = effects(bmi.impute(FORMULA, data, seed=number, **QUIET))
        for name, (reference, *_) in effects(as_imputations(full)).items():
            (estimate, lower, upper), true = own[name], truth(modifier)[name][0]
            row = {
                "case": f"{case}: {name}",
                "truth": true,
                "gap, %": 100 * (estimate - reference) / true,
            }
            found.append(row | {"coverage": 100.0 * (lower < true < upper)})
    return found


def with_gaps(full, rng):
    return full, full.assign(x=full.x.mask(rng.random(len(full)) < 0.4))


def matched_cohort(comparators, seed, sets=250):
    """Each exposed patient has unexposed comparators, and each set a baseline of its own."""
    rng, own = np.random.default_rng(seed), np.repeat(np.arange(sets), comparators + 1)
    w, z = np.tile([1.0] + [0.0] * comparators, sets), rng.normal(size=len(own))
    x = 0.5 * w + rng.normal(size=len(own))
    event = rng.exponential(12 / np.exp(rng.normal(size=sets)[own] + 0.7 * x + 0.3 * z + 0.4 * w))
    return with_gaps(followed(event, rng.uniform(5, 12, sets)[own], x=x, z=z, w=w, set=own), rng)


def case_control(size, seed, sets=200):
    """As many cases as controls in each set. The log odds ratio of x is 0.8."""
    rng, own = np.random.default_rng(seed), np.repeat(np.arange(sets), 2 * size)
    status, z = np.tile(np.repeat([1, 0], size), sets), rng.normal(size=len(own))
    w, x = 1.0 * (rng.random(len(own)) < 0.5), 0.4 * z + 0.8 * status + rng.normal(size=len(own))
    columns = {"status": status, "x": x, "z": z, "w": w, "set": own}
    return with_gaps(pd.DataFrame({"time": rng.uniform(1, 3000, sets)[own], **columns}), rng)


def eyes(seed, patients=500):
    """x is the patient's, and so is a frailty of SD 0.8. One eye is treated."""
    rng, own = np.random.default_rng(seed), np.repeat(np.arange(patients), 2)
    z, w = rng.normal(size=patients), np.tile([1.0, 0.0], patients)
    x, frailty = 0.4 * z + rng.normal(size=patients), 0.8 * rng.normal(size=patients)
    event = rng.exponential(10 / np.exp((frailty + 0.7 * x + 0.3 * z)[own] - 0.5 * w))
    full = followed(event, rng.uniform(3, 12, patients)[own], x=x[own], z=z[own], w=w, id=own)
    return full, full.assign(x=full.x.mask((rng.random(patients) < 0.4)[own]))


DESIGNS = {
    "cohort, 1:1": (functools.partial(matched_cohort, 1), "strata(set)", "efron"),
    "cohort, 1:3": (functools.partial(matched_cohort, 3), "strata(set)", "efron"),
    "case-control, 2:2": (functools.partial(case_control, 2), "strata(set)", "exact"),
    "case-control, 5:5": (functools.partial(case_control, 5), "strata(set)", "exact"),
    "eyes, cluster": (eyes, "cluster(id)", "efron"),
}


def matched(methods, number):
    """x's coefficient less that in the full data."""
    found = []
    for case, (make, term, ties) in DESIGNS.items():
        (full, data), formula = make([2, number]), f"{FORMULA} + {term}"
        reference, row = bmi.cox(formula, full, ties=ties).summary().coef[0], {"case": case}
        for method in methods:
            imputations = bmi.impute(formula, data, method=method, m=20, seed=number, **QUIET)
            row[method] = imputations.cox(ties=ties).summary().coef[0] - reference
        found.append(row | {"full data": reference})
    return found


def many_pairs():
    (full, data), start = matched_cohort(1, 3, sets=5000), time.perf_counter()
    imputations = bmi.impute(f"{FORMULA} + strata(set)", data, seed=1, **QUIET)
    print(
        f"5,000 pairs: {time.perf_counter() - start:.0f} s", imputations.fit.problems or "converged"
    )
    print(imputations.cox(), bmi.cox(f"{FORMULA} + strata(set)", full), sep="\n")


STUDIES = {
    "propensity": (propensity, 200),
    "matched": (functools.partial(matched, ["bayes"]), 40),
    "comparators": (functools.partial(matched, ["smc", "fcs"]), 40),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*STUDIES, "pairs"])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--out", type=Path, default=Path("study-treatment"))
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    import treatment  # Workers find the studies by this name.

    for part in args.parts:
        if part == "pairs":
            many_pairs()
        else:
            function, replicates = treatment.STUDIES[part]
            study(function, args.replicates or replicates, args.out / part, args.workers)
