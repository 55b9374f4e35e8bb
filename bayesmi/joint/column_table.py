"""Columns that follow the gaps, evaluated all at once from a table of their parts.

``evaluate_columns`` writes out each column's own operations, and compiled code would grow with
them. Here the parts of one kind are the rows of one array. Where they have a gradient, products
with 0s and 1s pick the rows, since the gradient of a look-up is slow.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Hashable, Sequence

import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace, Values
from bayesmi.formula.expression import Node, evaluate
from bayesmi.formula.model_matrix import Part
from bayesmi.formula.splines import cubic_term
from bayesmi.joint.pytrees import static, unsaved_pytree
from bayesmi.joint.terms import Terms, pick_rows

_KINDS = ("value", "dummy", "ramp", "cubic")


@unsaved_pytree
class _Block:
    """The parts of one kind."""

    kind: str = static()
    source: Floats | None  # (parts, values); None if they are the same
    numbers: Floats  # (numbers, parts, 1): each one's level, or its knots

    def evaluate(self, values: Floats, xp: Namespace) -> Floats:
        x = values if self.source is None else self.source @ values
        if self.kind == "dummy":
            return 1.0 * (x == self.numbers[0])
        if self.kind == "ramp":
            low, slope = self.numbers
            rise = (x - low) * slope
            return xp.where((rise > 0) & (rise < 1), rise, rise >= 1)
        if self.kind == "cubic":
            knot, *ends = self.numbers
            return cubic_term(x, knot, ends, xp)
        return x


@unsaved_pytree
class _Parts:
    """They take their values from a stack of variables, and then from expressions."""

    uses_stack: bool = static()
    shared: tuple[Node, ...] = static()  # each stands for one expression in several of the stack
    operands: tuple[Ints, ...]  # the rows of the stack for each of those
    single: tuple[Node, ...] = static()  # any other expression
    blocks: tuple[_Block, ...]

    @classmethod
    def build(cls, parts: Sequence[Part], knots: Values, stacked: Sequence[str]) -> "_Parts":
        """``parts`` are in order of their kinds."""
        trees = list(dict.fromkeys(part.tree for part in parts))
        rows = {t: stacked.index(t.columns[0]) for t in trees if _is_in_one_of(t, stacked)}
        alike: dict[Hashable, list[Node]] = {}
        for tree in (tree for tree in rows if tree.kind != "column"):
            alike.setdefault(_form(tree), []).append(tree)
        single = [tree for tree in trees if tree not in rows]
        computed = [*(tree for group in alike.values() for tree in group), *single]
        first = len(stacked) if rows else 0
        sources = rows | {tree: first + i for i, tree in enumerate(computed)}
        values, blocks = np.eye(first + len(computed)), []
        for kind, group in itertools.groupby(parts, _kind):
            own = list(group)
            source = values[[sources[part.tree] for part in own]]
            numbers = np.array([_numbers(part, knots) for part in own]).T[..., None]
            blocks.append(_Block(kind, None if np.array_equal(source, values) else source, numbers))
        return cls(
            uses_stack=bool(rows),
            shared=tuple(group[0] for group in alike.values()),
            operands=tuple(np.array([rows[tree] for tree in group]) for group in alike.values()),
            single=tuple(single),
            blocks=tuple(blocks),
        )

    def evaluate(self, stack: Floats, value_of: Callable[[str], Floats], xp: Namespace) -> Floats:
        rows = [stack] if self.uses_stack else []
        for tree, own in zip(self.shared, self.operands, strict=True):
            rows.append(evaluate(tree, {tree.columns[0]: pick_rows(stack, own)}, xp))
        for tree in self.single:
            rows.append(evaluate(tree, {name: value_of(name) for name in tree.columns}, xp)[None])
        values = xp.concatenate(rows)
        return xp.concatenate([block.evaluate(values, xp) for block in self.blocks])


@unsaved_pytree
class _Products:
    """Each column's product of some parts."""

    parts: _Parts
    has_gradient: bool = static()
    # (factors, columns): places among the parts, where one past the last stands for the number 1.
    # It is None if the columns are the parts themselves.
    factors: Ints | None

    @classmethod
    def build(
        cls,
        columns: Sequence[Sequence[Part]],
        knots: Values,
        stacked: Sequence[str],
        has_gradient: bool,
    ) -> "_Products":
        parts = list(dict.fromkeys(part for own in columns for part in own))
        parts.sort(key=lambda part: _KINDS.index(_kind(part)))
        factors = np.full((max(map(len, columns)), len(columns)), len(parts))
        for j, own in enumerate(columns):
            factors[: len(own), j] = list(map(parts.index, own))
        are_parts = factors.tolist() == [list(range(len(parts)))]
        return cls(
            _Parts.build(parts, knots, stacked), has_gradient, None if are_parts else factors
        )

    def evaluate(self, stack: Floats, value_of: Callable[[str], Floats], xp: Namespace) -> Floats:
        parts = self.parts.evaluate(stack, value_of, xp)
        if self.factors is None:
            return parts
        if self.has_gradient:
            places = self.factors[..., None]
            picked, is_one = 1.0 * (places == np.arange(len(parts))), places == len(parts)
            factors = [own @ parts + one for own, one in zip(picked, is_one, strict=True)]
        else:
            with_one = xp.concatenate([parts, xp.ones_like(parts[:1])])
            factors = [pick_rows(with_one, own) for own in self.factors]
        return functools.reduce(operator.mul, factors)


@unsaved_pytree
class ColumnTable:
    halves: tuple[_Products, ...]  # of the parts that follow a continuous gap, and of the others
    centre: Floats

    @classmethod
    def build(
        cls,
        terms: Terms,
        places: Sequence[int],
        stacked: Sequence[str],
        continuous: Collection[str],
    ) -> "ColumnTable | None":
        """Of the columns at these places, if there are any.

        ``stacked`` names the stack's rows, and ``continuous`` all that follows a continuous gap.
        """
        if not places:
            return None

        def follows(part: Part) -> bool:
            return any(name in continuous for name in part.tree.columns)

        halves = []
        for which in (True, False):
            own = [[p for p in terms.columns[j].parts if follows(p) == which] for j in places]
            if any(own):
                halves.append(_Products.build(own, terms.knots, stacked, has_gradient=which))
        return cls(tuple(halves), terms.centre[np.array(places), None])

    def evaluate(self, stack: Floats, value_of: Callable[[str], Floats], xp: Namespace) -> Floats:
        """The centred columns. ``value_of`` gives any variable by name."""
        halves = [own.evaluate(stack, value_of, xp) for own in self.halves]
        return functools.reduce(operator.mul, halves) - self.centre


def _kind(part: Part) -> str:
    """Term 0 of a spline is the value itself."""
    if part.equals is not None:
        return "dummy"
    if part.ramp is not None:
        return "ramp"
    return "cubic" if part.spline_term else "value"


def _numbers(part: Part, knots: Values) -> list[float]:
    if part.ramp is not None:
        low, high = knots[part.factor][part.ramp : part.ramp + 2]
        return [low, 1 / (high - low)]
    if part.spline_term:
        return list(knots[part.factor][[part.spline_term - 1, 0, -2, -1]])
    return [] if part.equals is None else [part.equals]


def _is_in_one_of(tree: Node, names: Sequence[str]) -> bool:
    return len(tree.columns) == 1 and tree.columns[0] in names


def _form(tree: Node) -> Hashable:
    """What is left of an expression without the name of its variable."""
    return None if tree.kind == "column" else (tree.value, *map(_form, tree.args))
