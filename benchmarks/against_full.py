"""Run studies whose target is the fit before any gaps, and record how near each method comes."""

import argparse
import math
from pathlib import Path

import numpy as np
import pandas as pd
from validation import SUMMARIES

from bayesmi import simulate


def default_m(scenario):
    """As many imputations as ``impute`` makes of the first data set."""
    data = scenario.generate(seed=0).data
    return max(20, math.ceil(100 * data.isna().any(axis=1).mean()))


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
                    "scenario": study.scenario.name,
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


def record(summary, table, order):
    """Put one scenario's rows in a summary, in place of any that it had."""
    if summary.exists():
        others = pd.read_csv(summary).loc[lambda old: ~old["scenario"].isin(table["scenario"])]
        table = pd.concat([others, table]) if len(others) else table
    table = table.sort_values("scenario", key=lambda names: names.map(order.index), kind="stable")
    table.to_csv(summary, index=False, float_format="%.4g")


def main(description, summary, studies):
    """``studies`` maps a name to its number of replicates, and a function that makes it."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(studies)}")
    parser.add_argument("--replicates", type=int, help="in place of each study's own number")
    parser.add_argument("--workers", type=int, help="by default one per core")
    args = parser.parse_intermixed_args()
    if unknown := set(args.names) - set(studies):
        parser.error(f"{unknown.pop()} is not one of {', '.join(studies)}")
    for name in args.names or studies:
        replicates, make = studies[name]
        scenario = make()
        study = simulate.run_study(
            scenario,
            args.replicates or replicates,
            m=default_m(scenario),
            out=args.folder / summary / name,
            workers=args.workers,
        )
        record(SUMMARIES / f"{summary}.csv", against_full(study), list(studies))
