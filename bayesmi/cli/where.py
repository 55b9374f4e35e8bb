"""The rows that ``--where`` keeps. A condition is read as a formula is, and is never executed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.columns.frame import (
    check_was_read,
    compares_by_value,
    get_column,
    holds_dates,
    holds_numbers,
    name_rows,
    to_numbers,
)
from bayesmi.columns.variables import sorted_levels
from bayesmi.errors import BayesmiError, DataWarning, listed, warn
from bayesmi.formula.expression import COMPARISONS, Node, check_functions, evaluate, parse
from bayesmi.formula.labels import bind_labels, inequalities, order_note

_JOINS = ("logical_and", "logical_or")
_EXAMPLE = """Write a comparison, or several in brackets: "(age >= 18) & (sex == 'f')"."""


def read_condition(text: str) -> Node:
    try:
        tree = parse(text)
        check_functions(tree)
    except BayesmiError as error:
        raise BayesmiError(f"Cannot read --where {text!r}. {_EXAMPLE} ({error})") from error
    if not _is_condition(tree):
        raise BayesmiError(f"--where {text!r} is not a condition on columns. {_EXAMPLE}")
    return tree


def _is_condition(tree: Node) -> bool:
    if tree.calls(*_JOINS):
        return all(map(_is_condition, tree.args))
    # & binds before ==, so a == 1 & b would be read as a == (1 & b).
    joins_inside = any(node.calls(*_JOINS) for node in tree.walk())
    return tree.calls(*COMPARISONS.values()) and bool(tree.columns) and not joins_inside


def keep_rows(data: pd.DataFrame, conditions: Sequence[Node]) -> pd.DataFrame:
    """The rows known to meet every condition, without the levels that only the others have."""
    truth = _truth(Node("call", "logical_and", tuple(conditions)), data)
    if not (truth == 1).any():
        raise BayesmiError(f"None of the {len(data)} rows has {spelled(conditions)}. Mend --where.")
    if np.isnan(truth).any():
        names = dict.fromkeys(name for tree in conditions for name in tree.columns)
        warn(
            f"--where left out {name_rows(data, np.isnan(truth))} for which it could not be "
            f"decided from {listed(names)}, as when a value is missing. Selecting on an "
            "incomplete column can bias the results.",
            DataWarning,
        )
    kept = data[truth == 1].copy()
    for name in kept.select_dtypes("category"):
        kept[name] = kept[name].cat.remove_unused_categories()
    return kept


def spelled(conditions: Sequence[Node]) -> str:
    if len(conditions) == 1:
        return conditions[0].source
    return " & ".join(f"({tree.source})" for tree in conditions)


def _truth(tree: Node, data: pd.DataFrame) -> Floats:
    """1, 0, or NaN for unknown. As in R, true or unknown is true, and false and unknown false."""
    if not tree.calls(*_JOINS):
        return _compare(tree, data)
    parts = np.array([_truth(arg, data) for arg in tree.args])
    decisive = 1.0 if tree.calls("logical_or") else 0.0
    otherwise = np.where(np.isnan(parts).any(axis=0), np.nan, 1 - decisive)
    return np.where((parts == decisive).any(axis=0), decisive, otherwise)


def _compare(tree: Node, data: pd.DataFrame) -> Floats:
    values, labels = {}, {}
    for name in tree.columns:
        series = get_column(data, name)
        check_was_read(series)
        if holds_dates(series):
            raise BayesmiError(f"--where cannot compare the dates in {name!r}. Add a year column.")
        if holds_numbers(series) or compares_by_value(series):
            values[name] = to_numbers(series.astype(object))
        else:
            labels[name] = sorted_levels(series)
            codes = pd.Index(labels[name]).get_indexer(series.astype(object))
            values[name] = np.where(codes < 0, np.nan, codes)
    for name, source in inequalities([tree]):
        doubt = order_note(source, data[name], labels[name]) if name in labels else None
        if doubt:
            warn(doubt, DataWarning)
    try:
        with np.errstate(all="ignore"):
            return evaluate(bind_labels(tree, labels), values, np)
    except BayesmiError as error:
        raise BayesmiError(f"In --where {tree.source!r}: {error}") from error
