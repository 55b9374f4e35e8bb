"""Where a study's replicates run and are kept, and the two ways of summarising them."""

import functools
import json
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi import simulate
from bayesmi.workflow.workers import ONE_AT_A_TIME, run_tasks, write_json


class Runner(NamedTuple):
    folder: Path  # of this one study
    replicates: int | None  # in place of its own number
    workers: int | None
    dask: str | None

    def study(self, scenario, replicates):
        """With as many imputations as ``impute`` makes of the first data set."""
        incomplete = scenario.generate(seed=0).data.isna().any(axis=1)
        return simulate.run_study(
            scenario,
            self.replicates or replicates,
            m=max(20, math.ceil(100 * incomplete.mean())),
            out=self.folder,
            workers=self.workers,
            dask=self.dask,
        )

    def rows(self, function, replicates):
        """Those that ``function(number)`` returns, for each replicate's number."""
        self.folder.mkdir(parents=True, exist_ok=True)
        files = [self.folder / f"{number}.json" for number in range(self.replicates or replicates)]
        waiting = [number for number, file in enumerate(files) if not file.exists()]
        task = functools.partial(_numbered, function)
        for number, found in run_tasks(task, waiting, self.workers, self.dask):
            write_json(files[number], found)
        return pd.DataFrame([row for file in files for row in json.loads(file.read_text())])

    def means(self, function, replicates):
        """Of each measure in those rows, by their ``case``."""
        long = self.rows(function, replicates).melt("case", var_name="measure")
        by_case = long.groupby(["case", "measure"], sort=False)["value"]
        return by_case.agg(n="count", mean="mean", mcse="sem").reset_index()


def _numbered(function, number):
    with ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
        return number, function(number)


def against_full(study):
    """By estimand and method. ``target`` is the mean full-data estimate, and ``sd`` its SD."""
    fits, rows = study.fits, []
    for estimand, found in study.estimates.groupby("estimand", sort=False):
        found = found.set_index("replicate")
        full = found.loc[found["method"] == "full", "estimate"]
        target = full.mean()
        for method, own in found.groupby("method", sort=False):
            gap, runs = (own["estimate"] - full).dropna(), fits[fits["method"] == method]
            rows.append(
                {
                    "estimand": estimand,
                    "method": method,
                    "n": len(own),
                    "failed": (runs["error"] != "").sum(),
                    "warned": (runs["warning"] != "").sum(),
                    "target": target,
                    "sd": full.std(),
                    "gap": gap.mean(),
                    "gap_mcse": gap.std() / np.sqrt(len(gap)),
                    "rms_gap": np.sqrt((gap**2).mean()),
                    "rms_error": np.sqrt(((own["estimate"] - target) ** 2).mean()),
                    "empirical_se": own["estimate"].std(),
                    "coverage": ((own["lower"] <= target) & (target <= own["upper"])).mean(),
                }
            )
    return pd.DataFrame(rows)
