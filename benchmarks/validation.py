"""Rerun the five papers' studies, and write their summaries to docs/validation/.

    python benchmarks/validation.py FOLDER [PAPER ...]

FOLDER keeps every finished replicate, so the command resumes if it is stopped.
"""

import argparse
from pathlib import Path

import pandas as pd

from bayesmi import simulate

KINDS = ("continuous", "binary")
STUDIES = {
    "white-royston": (300, ["binary-beta0.5", "mar-rho0.5"]),
    "hsu-yu": (300, ["table4-n400", "table5-n400"]),
    "bonneville": (
        200,
        [f"{x}-beta1-different-{how}-strong-50" for x in KINDS for how in ("mar", "mar-t")],
    ),
    "keogh-morris": (200, ["1-binary", "4-binary", "1-continuous", "2-continuous", "4-continuous"]),
    "hendry": (
        1000,
        [
            name.format(f"{count}cov-censored{percent}")
            for name in ("table2-{}-n1000", "table4-{}")
            for count in (1, 2)
            for percent in (0, 10, 25, 50)
        ],
    ),
}
SUMMARIES = Path(__file__).parent.parent / "docs" / "validation"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("papers", nargs="*", default=list(STUDIES))
    parser.add_argument("--replicates", type=int, help="in place of each paper's own number")
    args = parser.parse_args()
    SUMMARIES.mkdir(parents=True, exist_ok=True)
    for paper in args.papers:
        replicates, names = STUDIES[paper]
        tables = [
            simulate.run_study(
                f"{paper}/{name}", args.replicates or replicates, out=args.folder / paper / name
            ).summary()
            for name in names
        ]
        pd.concat(tables).to_csv(SUMMARIES / f"{paper}.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
