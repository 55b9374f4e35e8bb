"""Our side of one benchmark, in a process of its own. Takes JSON and prints JSON."""

import itertools
import json
import sys
import time
import warnings
from typing import NamedTuple

import pandas as pd
import real_cohorts

import bayesmi as bmi


class Run(NamedTuple):
    fit: "bmi.JointFit | None"
    table: pd.DataFrame | None
    seconds: float


def formula_for(data, varying):
    covariates = data.columns.drop(["time", "status"])
    terms = [f"tve(`{name}`)" if name in varying else f"`{name}`" for name in covariates]
    return f"Surv(time, status) ~ {' + '.join(terms)}"


def read(file, ordered):
    data = pd.read_csv(
        file, keep_default_na=False, na_values=[""], dtype=dict.fromkeys(ordered, str)
    )
    levels = {name: pd.CategoricalDtype(ordered[name], True) for name in ordered if name in data}
    return data.astype(levels)


def impute(file, ordered, m=50, varying=(), repeat=False, pool=True, seed=1, **options):
    def once(seed):
        start = time.perf_counter()
        imputations = bmi.impute(formula, data, m=m, seed=seed, progress=False, **options)
        table = imputations.cox().summary() if pool else None
        return Run(imputations.fit, table, time.perf_counter() - start)

    data = read(file, ordered)
    formula = formula_for(data, varying)
    fit, table, seconds = once(seed)
    found = {"finished": time.time(), "inside": seconds}
    found["pooled"] = table.to_dict("list") if pool else None
    if fit:
        found |= {
            "converged": fit.converged,
            "discrete": fit.discrete,
            "fit": repr(fit).splitlines()[0],
        }
    if repeat:
        again = once(seed + 1000)
        found |= {"repeat": again.seconds, "repeat converged": again.fit.converged}
    return found


def compiling(file, ordered):
    """How much longer the first of two very short fits takes."""
    data, seconds = read(file, ordered), []
    model = bmi.JointModel(formula_for(data, ()), data)
    for _ in range(2):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            model.fit(chains=1, draws=8, warmup=0, seed=1, progress=False)
        seconds.append(time.perf_counter() - start)
    return {"inside": seconds[0] - seconds[1]}


def predictions():
    data, laps = real_cohorts.pbc(), [time.perf_counter()]
    fit = bmi.JointModel(formula_for(data, ()), data).fit(seed=1, progress=False)
    laps.append(time.perf_counter())
    fit.summary()
    laps.append(time.perf_counter())
    fit.survival(data[data.trt.isna()], [365, 1825, 3650])
    laps.append(time.perf_counter())
    names = ["pbc fit s", "summary s", "106 predictions s"]
    return {name: b - a for name, (a, b) in zip(names, itertools.pairwise(laps), strict=True)}


def visits(seed):
    terms = "age + log(bili) + albumin + log(protime) + log(chol) + platelet + ascites"
    formula = f"Surv(day, stop, death, id=id) ~ {terms}"
    bmi.impute(formula, real_cohorts.pbcseq(), m=50, seed=seed, progress=False).cox().summary()
    return {}


def spline_cox(file, ordered):
    data = read(file, ordered)
    data = data.fillna(data.median().round())
    formula = formula_for(data, data.columns)
    fit = bmi.cox  # Imported here, before the clock starts.
    start = time.perf_counter()
    fit(formula, data)
    return {"inside": time.perf_counter() - start}


def hendry(count):
    design = bmi.simulate.scenario("hendry/table2-2cov-censored25-n1000")
    start = time.perf_counter()
    for seed in range(count):
        bmi.cox(design.formula, design.generate(seed=seed).data).summary()
    return {"inside": time.perf_counter() - start}


def many_fits(count):
    import psutil
    from workloads import plain

    sizes = []
    for seed in range(count):
        data = plain(300, seed)
        bmi.impute(formula_for(data, ()), data, m=50, seed=seed, progress=False).cox()
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return {"rss": sizes}


if __name__ == "__main__":
    task = json.loads(sys.argv[1])
    functions = impute, compiling, predictions, visits, spline_cox, hendry, many_fits
    tasks = {function.__name__: function for function in functions}
    run = tasks[task.pop("task")]
    print(json.dumps(run(**task)))
