"""A data file, read as the flags say."""

import argparse
import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmi.columns.frame import get_column
from bayesmi.columns.variables import Variable
from bayesmi.errors import BayesmiError, listed
from bayesmi.files.reading import read


def _spelling(level: object) -> str:
    """What must agree for two levels to be the same, so that 1.0 is 1 and Mild is mild."""
    return str(level).casefold().removesuffix(".0")


def _ordered(column: pd.Series, text: str) -> pd.Categorical:
    levels = [level.strip() for level in next(csv.reader([text], skipinitialspace=True), [])]
    position = {_spelling(level): j for j, level in enumerate(levels)}
    if len(position) < len(levels):
        raise BayesmiError(f"--ordered repeats a level of {column.name!r}.")
    codes = np.full(len(column), -1)
    for value in column.dropna().unique():
        if _spelling(value) not in position:
            raise BayesmiError(
                f"--ordered lists {listed(levels)}, but {column.name!r} has {str(value)!r}."
            )
        codes[column.isin([value])] = position[_spelling(value)]
    return pd.Categorical.from_codes(codes, levels, ordered=True)


def read_data(
    path: Path,
    args: argparse.Namespace,
    names: list[str] | None,
    ordered: dict[str, str],
    limits: Sequence[str] = (),
) -> pd.DataFrame:
    data = read(
        path,
        names=None if names is None else [*names, *ordered],
        labels=[*args.labels, *ordered],
        limits=limits,
        merge_case=not args.keep_case,
        na=args.na,
        sheet=args.sheet,
        skip=args.skip,
        cells=args.cells,
        encoding=args.encoding,
        decimal=args.decimal,
        dayfirst=args.dayfirst,
    )
    for name, levels in ordered.items():
        data[name] = _ordered(get_column(data, name), levels)
    return data


def spelled_like(data: pd.DataFrame, variables: Mapping[str, Variable]) -> pd.DataFrame:
    """With each label as a model spells it, which depends on the file that it came from."""
    data = data.copy()
    for name in (name for name in variables if variables[name].labelled and name in data.columns):
        levels = variables[name].levels
        known = {_spelling(level): level for level in levels}
        if len(known) == len(levels):
            cells = get_column(data, name).astype(object)
            data[name] = pd.Series([known.get(_spelling(x), x) for x in cells], data.index, object)
    return data
