"""Time risk models, and weigh their files. Run it on an idle machine."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import real_cohorts
from prognosis import FORMULA, HORIZON, QUIET, cohort

import bayesmi as bmi


def seconds(function, *args, **options):
    start = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - start


def timed(name):
    """In a new process: a first fit, a repeat, and 1,000 predictions; or ten folds."""
    name, _, folds = name.partition(":")
    data = cohort("signal", 300, 1).data if name == "simulated" else real_cohorts.MAKERS[name]()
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


def model_from(n):
    return bmi.impute(FORMULA, cohort("signal", n, 1).data, seed=1, **QUIET).cox().risk_model()


def main():
    for name in ("simulated", "lung", "mgus2", "pbc"):
        row = {}
        for job in (name, f"{name}:folds"):
            command = [sys.executable, __file__, job]
            row |= json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        print(name, {key: round(x, 3) for key, x in row.items()}, flush=True)
    model = model_from(1000)
    for n in (10_000, 100_000, 1_000_000):
        data = cohort("signal", n, 2).data
        taken = seconds(lambda data=data: bmi.validate(model, data, time=HORIZON).summary())
        print(f"Validating {n:,} rows: {taken:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        for n in (300, 3000, 30_000):
            model_from(n).save(path := Path(folder, f"{n}.nc"))
            print(f"A model from {n:,} rows: {path.stat().st_size:,} bytes")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) > 1:
        print(json.dumps(timed(sys.argv[1])))
    else:
        main()
