"""Time bayesmi beside its R peers, each in a new process. Run it on an idle machine.

    python benchmarks/run.py [PART ...] [--data FILE ...] [--only NAME ...] [--runs N]

A FILE is a CSV of time, status and covariates. It replaces the workload of the same name, or
joins the `joint`, `comparators` and `agreement` parts as a new one.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import pandas as pd
import reading
import real_cohorts
import workloads

from bayesmi.machine import count_cores
from bayesmi.simulate import scenario

HERE = Path(__file__).parent
CORES = count_cores()
M = 50
SIZES = ["n2000", "n20000", "n200000"]
SKEWED = [name for name in workloads.MAKERS if name.startswith("skewed")]
# These are set beside smcfcs, and the others beside mice.
LARGE = ["registry", "mds"]


class Bench:
    def __init__(self, args, folder):
        self.args = args
        self.folder = folder
        self.peers = {}
        self.files = {Path(file).stem: file for file in args.data}
        self.added = [name for name in self.files if name not in workloads.MAKERS]
        pairs = (item.split("=", 1) for item in args.ordered)
        self.ordered = {column: levels.split(",") for column, levels in pairs}

    def among(self, *names):
        return [name for name in names if not self.args.only or name in self.args.only]

    def data(self, name):
        if name not in self.files:
            self.files[name] = str(self.folder / f"{name}.csv")
            workloads.MAKERS[name]().to_csv(self.files[name], index=False)
        return {"file": self.files[name], "ordered": self.ordered}

    def run(self, command, task):
        """The child's answer, with its wall time and the peak memory of its largest process."""
        plain = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        plain["BAYESMI_CACHE"] = ""
        start = time.time()
        with subprocess.Popen(
            [*command, json.dumps(task)], stdout=subprocess.PIPE, env=plain
        ) as child:
            output = child.stdout.read()
            _, child.returncode, usage = os.wait4(child.pid, 0)
        if child.returncode:
            raise SystemExit(f"{task} failed")
        found = json.loads(output)
        found |= {
            "seconds": found.get("finished", time.time()) - start,
            "MB": usage.ru_maxrss / 1e3,
        }
        if self.args.log:
            with open(self.args.log, "a") as log:
                print(json.dumps(task | found), file=log)
        return found

    def ours(self, task, **options):
        return self.run([sys.executable, HERE / "ours.py"], {"task": task, **options})

    def theirs(self, task, **options):
        job = {"task": task, "cores": CORES, "iterations": 10, **options}
        return self.run(["Rscript", HERE / "peers.R"], job)

    def peer_seconds(self, task, name):
        """The median for 50 imputations: a whole process, or else scaled up from fewer."""
        if (task, name) not in self.peers:
            wanted = self.args.peer_m or (M if task == "mice" and name not in LARGE else CORES)
            # Every core gets as many, or the scaling would multiply an idle core's wait.
            m = min(M, CORES * math.ceil(wanted / CORES))
            runs = range(self.args.peer_runs or self.args.runs)
            job = {"m": m, "pooled": M, **self.data(name)}
            found = [self.theirs(task, seed=run + 1, **job) for run in runs]
            self.peers[task, name] = median(run["seconds" if m == M else "inside"] for run in found)
        return self.peers[task, name]

    def joint(self):
        """Each run has its own seed, since the draws that it takes to converge depend on it."""
        for name in self.among(*real_cohorts.MAKERS, "registry", *self.added):
            data, seeds = self.data(name), range(1, self.args.runs + 1)
            runs = [self.ours("impute", seed=seed, repeat=True, **data) for seed in seeds]
            task = "smcfcs" if name in LARGE else "mice"
            peer, row = self.peer_seconds(task, name), {"workload": name}
            for kind, key in {"new process": "seconds", "repeat": "repeat"}.items():
                ours = median(run[key] for run in runs)
                row |= {f"{kind} s": ours, f"{task} / {kind}": peer / ours}
            yield row | {
                f"{task} s": peer,
                "MB": max(run["MB"] for run in runs),
                "converged": all(run["converged"] and run["repeat converged"] for run in runs),
            }

    def compiling(self):
        for name in self.among(
            *(name for name in workloads.MAKERS if name.startswith("incomplete"))
        ):
            runs = [self.ours("compiling", **self.data(name)) for _ in range(self.args.runs)]
            yield {"workload": name, "seconds": median(run["inside"] for run in runs)}

    def gaps(self):
        yield {key: own for key, own in self.ours("predictions").items() if key != "seconds"}
        runs = [self.ours("visits", seed=1 + run) for run in range(self.args.runs)]
        yield {"pbcseq s": median(run["seconds"] for run in runs)}

    def comparators(self):
        for name in self.among("cox", "competing", "rotterdam", *self.added):
            for method, task in (("smc", "smcfcs"), ("fcs", "mice")):
                ours = self.ours("impute", method=method, **self.data(name))
                peer = self.peer_seconds(task, name)
                row = {
                    "workload": name,
                    "method": method,
                    "peer s": peer,
                    "new process s": ours["seconds"],
                }
                yield row | {"ratio": peer / ours["seconds"], "MB": ours["MB"]}

    def agreement(self):
        """Our pooled coefficients less theirs, in their SEs, from 100 imputations each."""
        for name in self.among("cox", "competing", "rotterdam", *self.added):
            job = {"m": 100, **self.data(name)}
            cycles = {"iterations": self.args.iterations}
            for task, methods in {"smcfcs": ("bayes", "smc"), "mice": ("fcs",)}.items():
                causes = self.theirs(task, pooled=100, **job, **cycles)["result"]
                theirs = pd.concat(map(pd.DataFrame, causes), ignore_index=True)
                for method in methods:
                    own = job if method == "bayes" else job | cycles
                    ours = pd.DataFrame(self.ours("impute", method=method, **own)["pooled"])
                    se = theirs["t"] ** 0.5
                    gap, ratio = (ours["coef"] - theirs["estimate"]) / se, ours["se"] / se
                    yield {
                        "workload": name,
                        "pair": f"{method}, {task}",
                        "largest gap": gap.abs().max(),
                        "SE ratio from": ratio.min(),
                        "to": ratio.max(),
                    }

    def splines(self):
        def row(what, ours, other, key="inside"):
            found = {"what": what, "ours s": ours[key], "other s": other[key]}
            return found | {
                "ratio": other[key] / ours[key],
                "our MB": ours["MB"],
                "other MB": other["MB"],
            }

        for data in map(self.data, self.among("rotterdam")):
            yield row(
                "spline Cox / coxph",
                self.ours("spline_cox", **data),
                self.theirs("spline_cox", **data),
            )
        for data in map(self.data, self.among("tve")):
            both = {"varying": ["x1", "x2"], **data}
            yield row(
                "no tve / tve", self.ours("impute", **data), self.ours("impute", **both), "seconds"
            )
            one = self.ours("impute", method="smc", m=1, pool=False, **both)
            yield row("one SMC imputation / coxph", one, self.theirs("spline_cox", **data))

    def scale(self):
        varying = [f"{name}-tve" for name in SIZES]
        for run in self.among(*SIZES, *varying, *SKEWED, "monthly", "wide"):
            name = run.removesuffix("-tve")
            ours = self.ours("impute", varying=[] if name == run else ["x"], **self.data(name))
            yield {"workload": run, "seconds": ours["seconds"]} | _state(ours)

    def memory(self):
        sizes = self.ours("many_fits", count=200)["rss"]
        yield {f"MB after fit {count}": sizes[count - 1] for count in (1, 10, 50, 100, 150, 200)}

    def reading(self):
        return reading.reading(self.folder)

    def hendry(self):
        design = scenario("hendry/table2-2cov-censored25-n1000")
        file = self.folder / "hendry.csv"
        sets = [design.generate(seed=seed).data.assign(set=seed) for seed in range(20)]
        pd.concat(sets).rename(columns={"stop": "time"}).astype({"z2": int}).to_csv(
            file, index=False
        )
        ours = self.ours("hendry", count=1000)
        peer = self.theirs("counting_cox", file=str(file), count=1000)
        yield {"generate and fit s": ours["inside"], "coxph alone s": peer["inside"]}


def _state(ours):
    return {key: ours[key] for key in ("MB", "converged", "discrete", "fit")}


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is less than 1")
    return int(text)


def _shown(value):
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def main():
    parts = [
        "joint",
        "compiling",
        "gaps",
        "comparators",
        "agreement",
        "splines",
        "scale",
        "memory",
        "hendry",
        "reading",
    ]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; by default all"
    )
    parser.add_argument("--data", nargs="+", default=[], metavar="FILE")
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="NAME",
        help=f"only these workloads. Those of scale are {', '.join(SIZES)},\n"
        f"each also with -tve, {SKEWED[0]} to {SKEWED[-1]}, monthly (600,000 rows) and wide",
    )
    parser.add_argument("--runs", type=_positive, default=3, help="for each median of joint")
    parser.add_argument(
        "--peer-runs", type=_positive, help="for smcfcs and mice; by default --runs"
    )
    parser.add_argument(
        "--peer-m", type=_positive, help=f"time them on this many, and scale to {M}"
    )
    parser.add_argument(
        "--iterations", type=_positive, default=10, help="of the chained methods in agreement"
    )
    parser.add_argument("--ordered", action="append", default=[], metavar="COLUMN=A,B,C")
    parser.add_argument("--log", help="append every raw result to this file, as JSON lines")
    args = parser.parse_args()
    if set(args.parts) - set(parts):
        parser.error(f"choose parts from {parts}")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(args, Path(folder))
        for part in args.parts or parts:
            print(f"\n{part}", flush=True)
            for row in getattr(bench, part)():
                print("; ".join(f"{key}: {_shown(own)}" for key, own in row.items()), flush=True)


if __name__ == "__main__":
    main()
