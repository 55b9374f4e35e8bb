"""Run the joint model at its defaults on the papers' scenarios, beside the full-data fit.

    python benchmarks/joint_validation.py FOLDER [NAME ...] [--replicates N] [--short]

A NAME is a paper, or a scenario in full. FOLDER keeps every finished replicate, so the command
resumes if it is stopped, and more replicates extend it. docs/validation/joint-model.csv is written
after each scenario, and keeps the rows of scenarios that were not run.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from against_full import record
from validation import STUDIES, SUMMARIES

from bayesmi import simulate

SUMMARY = SUMMARIES / "joint-model.csv"
SHORT = {"chains": 1, "draws": 100}
REPLICATES = {
    f"{paper}/{name}": replicates
    for paper, (replicates, names) in STUDIES.items()
    for name in names
    if paper != "hendry"  # Its data have no gaps.
}


def joint_methods(scenario, options):
    """The scenario's full-data fit, and its joint models with these options."""
    return {
        label: own if own.name == "full" else replace(own, options={**own.options, **options})
        for label, own in scenario.methods.items()
        if own.name in ("full", "bayes", "posterior")
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    parser.add_argument("--replicates", type=int, help="in place of each paper's own number")
    parser.add_argument("--workers", type=int, help="by default one per core")
    parser.add_argument("--short", action="store_true", help="one chain of 100 draws")
    args = parser.parse_args()
    chosen = []
    for given in args.names or REPLICATES:
        found = [name for name in REPLICATES if given in (name, name.partition("/")[0])]
        if not found:
            parser.error(f"{given} is not one of these, or its paper: {', '.join(REPLICATES)}")
        chosen += found
    chains = "short" if args.short else "default"
    for name in chosen:
        scenario = simulate.scenario(name)
        study = simulate.run_study(
            scenario,
            args.replicates or REPLICATES[name],
            methods=joint_methods(scenario, SHORT if args.short else {}),
            out=args.folder / f"joint-{chains}" / name,
            workers=args.workers,
        )
        record(SUMMARY, study.summary().assign(chains=chains), list(REPLICATES))


if __name__ == "__main__":
    main()
