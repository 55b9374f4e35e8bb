"""Labels in formulas: naming a level, and comparing a labelled column with one."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.columns.frame import is_ordered
from bayesmi.errors import BayesmiError, listed, unknown
from bayesmi.files.cells.spelling import tidy_label
from bayesmi.formula.expression import COMPARISONS, Node, evaluate

_INEQUALITIES = ("less", "less_equal", "greater", "greater_equal")


def find_level(name: str, label: Hashable, levels: Sequence[Hashable]) -> int:
    """The position of a level. An interval from ``pandas.cut`` is named as it prints."""
    if label in levels:
        return levels.index(label)
    for position, level in enumerate(levels):
        if isinstance(level, pd.Interval) and str(label).replace(" ", "") in _spellings(level):
            return position
    if isinstance(label, str) and tidy_label(label) in levels:
        return levels.index(tidy_label(label))  # as ``read`` spells it
    if isinstance(label, int) and str(label) in levels:
        return levels.index(str(label))  # Value labels are text, even if they are digits.
    raise unknown(f"level of {name!r}", label, levels)


def _spellings(interval: pd.Interval) -> tuple[str, str]:
    text = str(interval).replace(" ", "")
    return text, f"{text[0]}{interval.left:g},{interval.right:g}{text[-1]}"


class _Comparison(NamedTuple):
    column: Node
    constant: Node


def _comparison(tree: Node) -> _Comparison | None:
    """The two sides, if the tree compares a column with a constant."""
    if not tree.calls(*COMPARISONS.values()):
        return None
    column, constant = sorted(tree.args, key=lambda arg: arg.kind)
    if column.kind != "column" or constant.kind != "constant":
        return None
    return _Comparison(column, constant)


def bind_labels(
    tree: Node, labels: Mapping[str, Sequence[Hashable]], by_value: Collection[str] = ()
) -> Node:
    """Rewrite ``stage >= "III"`` on positions, and refuse any other arithmetic on labels.

    An inequality follows the order of the labels, or their values for the columns in ``by_value``.
    """
    sides = _comparison(tree)
    if sides and sides.column.value in labels:
        name, label = sides.column.value, sides.constant
        if name in by_value and tree.calls(*_INEQUALITIES):
            holds = evaluate(tree, {name: np.array(labels[name], float)}, np)
            return _any_of(sides.column, np.flatnonzero(holds).tolist(), tree.source)
        position = replace(label, value=find_level(name, label.value, labels[name]))
        return replace(tree, args=tuple(position if a is label else a for a in tree.args))
    if tree.kind == "column" and tree.value in labels:
        raise BayesmiError(
            f"Column {tree.value!r} holds labels ({listed(labels[tree.value], 4)}), but the "
            "formula computes with it. Convert it to numbers, or use it by its name alone."
        )
    return replace(tree, args=tuple(bind_labels(arg, labels, by_value) for arg in tree.args))


def _any_of(column: Node, positions: Sequence[int], source: str) -> Node:
    """The test that a column is at one of the positions."""
    if len(positions) > 1:
        halves = (positions[::2], positions[1::2])
        tests = tuple(_any_of(column, half, source) for half in halves)
        return Node("call", "logical_or", tests, source=source)
    position = positions[0] if positions else -1
    return Node("call", "equal", (column, Node("constant", position)), source=source)


def inequalities(trees: Iterable[Node]) -> Iterator[tuple[str, str]]:
    """The column and the text of each inequality between a column and a constant."""
    for node in (node for tree in trees for node in tree.walk()):
        sides = _comparison(node)
        if sides and node.calls(*_INEQUALITIES):
            yield sides.column.value, node.source


def order_note(source: str, series: pd.Series, levels: Sequence[Hashable]) -> str | None:
    """The doubt, if any, about an inequality that follows the order of the ``levels``."""
    order = " < ".join(repr(level) for level in levels[:12])
    if len(levels) > 12:
        order += " < …"
    values = [level for level in levels if isinstance(level, int | float)]
    if len(values) == len(levels):
        if values == sorted(values):
            return None
        return (
            f"{source} follows the order of the categories of {series.name!r} ({order}), not "
            "their values. To compare values, convert the column to numbers."
        )
    if is_ordered(series):
        return None
    alphabetical = list(map(str, levels)) == sorted(map(str, levels))
    kind = "alphabetical" if alphabetical else "that of its categories"
    return (
        f"{source} compares labels, but {series.name!r} is unordered, so the order is {kind}: "
        f"{order}. Make it an ordered categorical, or use --ordered."
    )
