"""The figures on risk models in docs/prognosis.md.

python benchmarks/prognosis.py [PART ...] [--replicates N] [--out FOLDER] [--workers N]

Each finished replicate is kept in the folder, so a run resumes.
"""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import real_cohorts
from scipy.special import expit

import bayesmi as bmi
from bayesmi.workflow.workers import run_tasks

FORMULA = "Surv(time, status) ~ x1 + x2 + x3 + x4 + x5 + x6"
EFFECTS = np.array([0.5, 0.5, 0.4, -0.3, 0, 0])
HORIZON, LARGE = 4, 100_000
QUIET = {"progress": False}


def cohort(n, seed, strength=1.0, competing=False):
    """The full data, and the same with x1, x2 and x3 each 30% missing, depending on x4."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.3) * rng.normal(size=(n, 1)) + np.sqrt(0.7) * rng.normal(size=(n, 6))
    x[:, 1] = x[:, 1] > 0
    times = [rng.uniform(1, 12, n), rng.exponential(7 / np.exp(strength * x @ EFFECTS))]
    if competing:
        times.append(rng.exponential(12 / np.exp(0.4 * x[:, 3])))
    full = pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 7)])
    full = full.assign(time=np.min(times, axis=0), status=np.argmin(times, axis=0))
    chance = expit(-0.9 + 0.5 * full.x4)
    return full, full.assign(**{c: full[c].mask(rng.random(n) < chance) for c in full.columns[:3]})


def estimates(validation):
    return validation.summary().set_index("measure").estimate


CASES = {
    "Right model": {},
    "Effects 0.6 times as strong": {"strength": 0.6},
    "The same, with competing risks": {"strength": 0.6, "competing": True},
    "The same, in a weighted sample": {"strength": 0.6},
    "The same, predicted with gaps": {"strength": 0.6},
    "The same, with gaps imputed": {"strength": 0.6},
}


@functools.cache
def model_and_truth(case):
    full, gappy = cohort(3000, 1, competing=CASES[case].get("competing", False))
    with_gaps = "predicted" in case
    result = (
        bmi.impute(FORMULA, gappy, seed=1, **QUIET).cox() if with_gaps else bmi.cox(FORMULA, full)
    )
    model, large = result.risk_model(), cohort(4 * LARGE, 2, **CASES[case])[with_gaps]
    return model, estimates(bmi.validate(model, large, time=HORIZON, cause=1))


def coverage(number):
    """Of each measure's interval in 600 new patients, against its value in 400,000."""
    found = []
    for case, changes in CASES.items():
        if "imputed" in case and number >= 200:
            continue  # It takes most of the time.
        (model, truth), options = model_and_truth(case), {}
        data = cohort(600 * (1 + ("weighted" in case)), [3, number], **changes)["gaps" in case]
        if "weighted" in case:
            data = data.assign(w=np.where(data.status == 1, 1.5, 3))
            data = data[np.random.default_rng([4, number]).random(len(data)) < 1 / data.w]
            options = {"weights": "w"}
        if "imputed" in case:
            options = {"gaps": "impute", "seed": number, **QUIET}
        table = bmi.validate(model, data, time=HORIZON, cause=1, **options).summary()
        table = table.set_index("measure")
        found.append({"case": case, **(100.0 * truth.between(table.lower, table.upper))})
    return found


def resampled(strength, number):
    """Harrell's C by ten folds with selection, and that of the final model in 20,000 others."""
    data, found = cohort(300, [5, number], strength)[1], []
    large = dict(zip(["impute", "predict"], cohort(20_000, [6, number], strength), strict=True))
    with tempfile.TemporaryDirectory() as out:
        for gaps, new in large.items():
            options = {"select": True, "seed": number, "out": out, "workers": 1, **QUIET}
            own = bmi.cross_validate(FORMULA, data, time=HORIZON, gaps=gaps, **options)
            c, true = own.summary().iloc[0], estimates(bmi.validate(own.model, new, time=HORIZON))
            row = {"case": gaps, "apparent": c.apparent, "cross-validated": c.estimate}
            found.append(row | {"new": true.harrell_c, "difference": c.estimate - true.harrell_c})
    return found


def bootstrap(number):
    """The same by 50 bootstrap samples, with no gaps."""
    found = []
    for case, strength in {"noise": 0.0, "signal": 1.0}.items():
        data, new = cohort(300, [5, number], strength)[0], cohort(20_000, [6, number], strength)[0]
        options = {"select": True, "seed": number, "bootstrap": 50, "workers": 1, **QUIET}
        own = bmi.cross_validate(FORMULA, data, time=HORIZON, **options)
        c, true = own.summary().iloc[0], estimates(bmi.validate(own.model, new, time=HORIZON))
        row = {"case": case, "apparent": c.apparent, "corrected": c.estimate}
        found.append(row | {"difference": c.estimate - true.harrell_c})
    return found


def with_gaps(number):
    """A model from 20,000 patients, in 100,000 others with gaps. x1 is skewed, and x4 a count."""
    found, formula = [], FORMULA.replace("x1", "log(x1)").replace("x4", "log1p(x4)")

    def skewed(data):
        return data.assign(x1=np.exp(data.x1), x4=np.expm1(data.x4 + 5).round())

    imputations = bmi.impute(formula, skewed(cohort(20_000, [7, number])[1]), seed=number, **QUIET)
    model, new = imputations.select().risk_model(), skewed(cohort(LARGE, [8, number])[1])
    cases = {
        "Gaps as in development": new[new.isna().any(axis=1)],
        "x1 lacking too": new.assign(x1=np.nan),
        "x4, which had no gaps, lacking too": new.assign(x4=np.nan),
    }
    for case, data in cases.items():
        own = estimates(bmi.validate(model, data, time=HORIZON))
        found.append({"case": case, **own[["slope", "oe", "ici"]]})
    return found


def seconds(function, *args, **options):
    start = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - start


def timed(name):
    """In a new process: a first fit, a repeat, and 1,000 predictions; or ten folds."""
    name, _, folds = name.partition(":")
    data = cohort(300, 1)[1] if name == "simulated" else getattr(real_cohorts, name)()
    formula, horizon = "Surv(time, status) ~ .", data.time.median()
    import bayesmi.joint.interface  # noqa: F401

    if folds:
        options = {"time": horizon, "cause": 1, "seed": 1, **QUIET}
        return {"ten folds": seconds(bmi.cross_validate, formula, data, **options)}
    results = []

    def fit(seed):
        results.append(bmi.impute(formula, data, seed=seed, **QUIET).cox())

    first, *repeats = (seconds(fit, seed) for seed in range(4))
    model, rows = results[0].risk_model(), data[data.isna().any(axis=1)]
    rows = rows.sample(1000, replace=True, random_state=1)
    predicting = np.median([seconds(model.predict, rows, horizon) for _ in range(3)])
    return {"first fit": first, "repeat": np.median(repeats), "1,000 predictions": predicting}


def speed():
    for name in ("simulated", "lung", "mgus2", "pbc"):
        row = {}
        for job in (name, f"{name}:folds"):
            command = [sys.executable, __file__, "--timed", job]
            row |= json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        print(name, {key: round(x, 3) for key, x in row.items()}, flush=True)
    model = bmi.impute(FORMULA, cohort(1000, 1)[1], seed=1, **QUIET).cox().risk_model()
    for n in (10_000, 100_000, 1_000_000):
        data = cohort(n, 2)[1]
        print(n, "rows", seconds(lambda data=data: bmi.validate(model, data, time=4).summary()))


def size():
    with tempfile.TemporaryDirectory() as folder:
        for n in (300, 3000, 30_000):
            model = bmi.impute(FORMULA, cohort(n, 1)[1], seed=1, **QUIET).cox().risk_model()
            model.save(f"{folder}/{n}.nc")
            print(n, "rows", Path(f"{folder}/{n}.nc").stat().st_size, "bytes")


STUDIES = {
    "coverage": (coverage, 1000),
    "noise": (functools.partial(resampled, 0.0), 40),
    "signal": (functools.partial(resampled, 1.0), 60),
    "bootstrap": (bootstrap, 60),
    "gaps": (with_gaps, 2),
}


def replicate(function, folder, number):
    with warnings.catch_warnings(action="ignore"):
        (folder / f"{number}.json").write_text(json.dumps(function(number)))


def study(function, replicates, folder, workers):
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"{number}.json" for number in range(replicates)]
    waiting = [number for number, file in enumerate(files) if not file.exists()]
    list(run_tasks(functools.partial(replicate, function, folder), waiting, workers, None))
    rows = pd.DataFrame([row for file in files for row in json.loads(file.read_text())])
    cases = rows.groupby("case", sort=False)
    print(f"{folder.name}: means of {replicates}", cases.mean().round(4).to_string(), sep="\n")
    print("Monte Carlo SEs", cases.sem().round(4).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*STUDIES, "size", "speed"])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--out", type=Path, default=Path("study-prognosis"))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--timed", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    import prognosis  # Workers find the studies by this name.

    if args.timed:
        print(json.dumps(timed(args.timed)))
        sys.exit()
    for part in args.parts:
        if part in STUDIES:
            function, replicates = prognosis.STUDIES[part]
            prognosis.study(function, args.replicates or replicates, args.out / part, args.workers)
        else:
            {"size": size, "speed": speed}[part]()
