"""The command that joins a file of visits and a file of outcomes."""

import argparse
from pathlib import Path

import pandas as pd

from bayesmi.cli.pipeline import collecting_warnings
from bayesmi.data.counting_process import counting_process
from bayesmi.data.visit_times import table_column
from bayesmi.errors import BayesmiError
from bayesmi.files.reading import read
from bayesmi.files.writing import write_csv
from bayesmi.formula.parse import column
from bayesmi.tables.labels import level_text


def write_rows(args: argparse.Namespace) -> None:
    if args.out.suffix.lower() != ".csv":
        raise BayesmiError(f"--out must name a .csv file; found {args.out}.")
    if args.out.resolve() in (args.visits.resolve(), args.outcomes.resolve()):
        raise BayesmiError(f"The rows would replace {args.out}. Use another --out.")
    entry = _number_or_name(args.entry)

    def table(path: Path, *names: object) -> pd.DataFrame:
        used = [name for name in (args.id, *names) if isinstance(name, str)]
        return read(path, names=used, na=args.na, dayfirst=args.dayfirst)

    with collecting_warnings():
        visits = table(args.visits, args.visit)
        outcomes = table(args.outcomes, args.time, args.status, args.origin, entry)
        statuses = table_column(outcomes, args.status, "outcomes").unique().tolist()
        by_text = {"0": 0} | {level_text(value): value for value in statuses}
        censored = by_text.get(args.censored, args.censored)
        names = {name: getattr(args, name) for name in ("id", "visit", "time", "status", "origin")}
        rows = counting_process(visits, outcomes, **names, censored=censored, entry=entry)
    write_csv(rows, args.out, args.overwrite)
    left = f"start, stop, {column(args.status).source}, id={column(args.id).source}"
    if censored != 0:
        left += f", censored={censored!r}"
    print(f"{args.out} has {len(rows)} rows of {rows[args.id].nunique()} patients.")
    print(f"Analyse them with Surv({left}) ~ ...")


def _number_or_name(text: str | None) -> str | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
