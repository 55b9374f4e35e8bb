"""Columns that follow the gaps, evaluated all at once from a table of their parts.

``evaluate_columns`` writes out each column's own operations, and compiled code would grow with
them. Here every part is a row of numbers: where its value comes from, and its level or its knots.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints, Namespace, Values
from bayesmi.formula.expression import Node, evaluate
from bayesmi.formula.model_matrix import Part
from bayesmi.formula.splines import cubic_term
from bayesmi.joint.pytrees import static, unsaved_pytree
from bayesmi.joint.terms import Terms, pick_rows


class _Kind(NamedTuple):
    """Which parts are of one kind, as (parts, 1), and their numbers, as (numbers, parts, 1)."""

    members: Bools
    numbers: Floats


@unsaved_pytree
class ColumnTable:
    """The parts take their values from a stack of variables, and then from expressions."""

    shared: tuple[Node, ...] = static()  # each stands for one expression in several of the stack
    operands: tuple[Ints, ...]  # the rows of the stack for each of those
    single: tuple[Node, ...] = static()  # any other expression
    # Products with 0s and 1s pick the rows. Their gradients are quicker than those of look-ups.
    source: Floats | None  # (parts, values); None if they are the same
    dummies: _Kind | None
    ramps: _Kind | None
    cubics: _Kind | None
    factors: Floats | None  # (factors, columns, parts); a column with fewer factors has rows of 0
    centre: Floats

    @classmethod
    def build(
        cls, terms: Terms, places: Sequence[int], stacked: Sequence[str]
    ) -> "ColumnTable | None":
        """Of the columns at these places, if there are any. ``stacked`` names the stack's rows."""
        if not places:
            return None
        columns = [terms.columns[j].parts for j in places]
        depth, parts = max(map(len, columns)), [own[0] for own in columns]
        factors = None
        if depth > 1:
            parts = list(dict.fromkeys(part for own in columns for part in own))
            factors = np.zeros((depth, len(columns), len(parts)))
            for j, own in enumerate(columns):
                factors[range(len(own)), j, list(map(parts.index, own))] = 1

        trees = list(dict.fromkeys(part.tree for part in parts))
        rows = {t: stacked.index(t.columns[0]) for t in trees if _is_in_one_of(t, stacked)}
        alike: dict[Hashable, list[Node]] = {}
        for tree in (tree for tree in rows if tree.kind != "column"):
            alike.setdefault(_form(tree), []).append(tree)
        single = [tree for tree in trees if tree not in rows]
        computed = [*(tree for group in alike.values() for tree in group), *single]
        sources = rows | {tree: len(stacked) + i for i, tree in enumerate(computed)}
        values = np.eye(len(stacked) + len(computed))
        source = values[[sources[part.tree] for part in parts]]
        return cls(
            shared=tuple(group[0] for group in alike.values()),
            operands=tuple(np.array([rows[tree] for tree in group]) for group in alike.values()),
            single=tuple(single),
            source=None if np.array_equal(source, values) else source,
            dummies=_kind([None if part.equals is None else [part.equals] for part in parts]),
            ramps=_kind([_ramp(part, terms.knots) for part in parts]),
            cubics=_kind([_cubic(part, terms.knots) for part in parts]),
            factors=factors,
            centre=terms.centre[np.array(places), None],
        )

    def evaluate(self, stack: Floats, value_of: Callable[[str], Floats], xp: Namespace) -> Floats:
        """The centred columns. ``value_of`` gives any variable by name."""
        blocks = [stack]
        for tree, rows in zip(self.shared, self.operands, strict=True):
            blocks.append(evaluate(tree, {tree.columns[0]: pick_rows(stack, rows)}, xp))
        for tree in self.single:
            blocks.append(evaluate(tree, {name: value_of(name) for name in tree.columns}, xp)[None])
        values = xp.concatenate(blocks)
        parts = x = values if self.source is None else self.source @ values

        if self.dummies is not None:
            parts = xp.where(self.dummies.members, x == self.dummies.numbers[0], parts)
        if self.ramps is not None:
            low, slope = self.ramps.numbers
            rise = (x - low) * slope
            ramp = xp.where((rise > 0) & (rise < 1), rise, rise >= 1)
            parts = xp.where(self.ramps.members, ramp, parts)
        if self.cubics is not None:
            knot, *ends = self.cubics.numbers
            parts = xp.where(self.cubics.members, cubic_term(x, knot, ends, xp), parts)
        if self.factors is None:
            return parts - self.centre
        factors = (own @ parts + (1 - own.sum(axis=1, keepdims=True)) for own in self.factors)
        return functools.reduce(operator.mul, factors) - self.centre


def _is_in_one_of(tree: Node, names: Sequence[str]) -> bool:
    return len(tree.columns) == 1 and tree.columns[0] in names


def _form(tree: Node) -> Hashable:
    """What is left of an expression without the name of its variable."""
    return None if tree.kind == "column" else (tree.value, *map(_form, tree.args))


def _ramp(part: Part, knots: Values) -> list[float] | None:
    if part.ramp is None:
        return None
    low, high = knots[part.factor][part.ramp : part.ramp + 2]
    return [low, 1 / (high - low)]


def _cubic(part: Part, knots: Values) -> list[float] | None:
    """Term 0 of a spline is the value itself."""
    if not part.spline_term:
        return None
    return list(knots[part.factor][[part.spline_term - 1, 0, -2, -1]])


def _kind(numbers: Sequence[list[float] | None]) -> _Kind | None:
    """A part of another kind borrows the first member's numbers, to no effect."""
    first = next((own for own in numbers if own), None)
    if first is None:
        return None
    members = np.array([own is not None for own in numbers])
    return _Kind(members[:, None], np.array([own or first for own in numbers]).T[..., None])
