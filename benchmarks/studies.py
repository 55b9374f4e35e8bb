"""Rerun the studies behind the manual, and rewrite its tables.

    python benchmarks/studies.py FOLDER [NAME ...]

A NAME is the start of a study's name, such as `shapes` or `joint-model/hsu-yu`; `--list` has them
all. FOLDER keeps every finished replicate, so the same command resumes. It cannot see a change of
code, so use a new one then. Each study's rows in docs/validation/ are replaced as soon as it ends.
"""

import argparse
from pathlib import Path

import case_cohort
import pandas as pd
import ph_size
import prognosis
import scenario_studies
import shortcuts
import study_tables
import treatment
import true_formula
from runner import Runner

# By summary, and then by scenario: a function from a Runner to that scenario's rows.
STUDIES = {
    **scenario_studies.STUDIES,
    **case_cohort.STUDIES,
    **ph_size.STUDIES,
    **true_formula.STUDIES,
    **prognosis.STUDIES,
    **treatment.STUDIES,
    **shortcuts.STUDIES,
}
NAMED = {
    name if name.startswith(f"{summary}/") else f"{summary}/{name}": (summary, name)
    for summary, studies in STUDIES.items()
    for name in studies
}


def record(file, name, rows):
    """Put one scenario's rows in a summary, in place of any that it had."""
    rows.insert(0, "scenario", name)
    if file.exists():
        others = pd.read_csv(file).loc[lambda old: old["scenario"] != name]
        rows = pd.concat([others, rows]) if len(others) else rows
    order = list(STUDIES[file.stem])
    rows = rows.sort_values("scenario", key=lambda names: names.map(order.index), kind="stable")
    rows.to_csv(file, index=False, float_format="%.4g")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, nargs="?", help="without one, only tables are made")
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    parser.add_argument("--list", action="store_true", help="print the studies' names")
    parser.add_argument("--replicates", type=int, help="in place of each study's own number")
    parser.add_argument("--workers", type=int, help="by default one per core")
    parser.add_argument("--dask", help="a scheduler, whose workers have benchmarks/ on their path")
    parser.add_argument("--docs", type=Path, default=Path(__file__).parents[1] / "docs")
    args = parser.parse_intermixed_args()
    if args.list:
        print("\n".join(NAMED))
        return
    for start in args.names:
        if not any(name.startswith(start) for name in NAMED):
            parser.error(f"no study's name starts with {start}; see --list")
    for full_name, (summary, name) in NAMED.items():
        if args.folder and full_name.startswith(tuple(args.names or [""])):
            runner = Runner(args.folder / full_name, args.replicates, args.workers, args.dask)
            rows = STUDIES[summary][name](runner)
            record(args.docs / "validation" / f"{summary}.csv", name, rows)
    study_tables.rewrite(args.docs)


if __name__ == "__main__":
    main()
