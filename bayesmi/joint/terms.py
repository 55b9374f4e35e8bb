"""Design matrices whose columns follow the gaps, and their products with coefficients.

Matrices here are (columns, units), where the units are patients, rows or completions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace, Picked, Values
from bayesmi.columns.variables import Variable
from bayesmi.data.predictors import score
from bayesmi.formula.model_matrix import Column, evaluate_columns
from bayesmi.joint.pytrees import pytree, static


@pytree
class Terms:
    """The centred columns that several regressions share, in three groups.

    *Fixed* columns use complete variables alone, and are computed once. *Continuous* columns
    follow the continuous gaps, and *discrete* columns change with a discrete gap too.
    """

    columns: tuple[Column, ...] = static()
    n_fixed: int = static()
    n_continuous: int = static()
    knots: dict[str, Floats]
    centre: Floats

    @classmethod
    def build(
        cls, centres: dict[Column, float], knots: Values, gaps: Sequence[Variable]
    ) -> "Terms":
        """``gaps`` lists the incomplete variables."""
        continuous = [key for v in gaps if not v.levels for key in (v.name, score(v.name))]
        discrete = [v.name for v in gaps if v.levels]
        late = [column for column in centres if column.variables.intersection(discrete)]
        rest = [column for column in centres if column not in late]
        moving = [column for column in rest if column.variables.intersection(continuous)]
        fixed = [column for column in rest if column not in moving]
        columns = (*fixed, *moving, *late)
        centre = np.array([centres[column] for column in columns], float)
        return cls(columns, len(fixed), len(moving), dict(knots), centre)

    @property
    def fixed(self) -> range:
        return range(self.n_fixed)

    @property
    def continuous(self) -> range:
        return range(self.n_fixed, self.n_fixed + self.n_continuous)

    @property
    def discrete(self) -> range:
        return range(self.n_fixed + self.n_continuous, len(self.columns))

    def variables(self, places: Sequence[int]) -> set[str]:
        """The names of the values that the columns at these places use."""
        return {name for j in places for name in self.columns[j].variables}

    def evaluate(self, places: Sequence[int], values: Values, xp: Namespace) -> Floats:
        """The centred columns at these places."""
        if not places:
            return np.zeros((0, len(next(iter(values.values())))))
        columns = evaluate_columns([self.columns[j] for j in places], values, self.knots, xp)
        matrix = xp.stack(columns)
        matrix -= self.centre[np.array(places), None]
        return matrix


class Matrix(NamedTuple):
    """The columns of some ``Terms``, at a list of completions.

    What the discrete gaps cannot change is held and multiplied once for each patient or row.
    ``unit`` says which of those each completion has.
    """

    fixed: Floats
    continuous: Floats
    discrete: Floats
    unit: Ints | None

    @classmethod
    def whole(cls, columns: Floats) -> "Matrix":
        """Of rows with no gaps."""
        return cls(columns, columns[:0], columns[:0], None)

    def times(self, coef: Floats, xp: Namespace, offset: Floats | None = None) -> Floats:
        """The linear predictors (rows of ``coef``, completions). ``offset`` is by ``unit``."""
        ends = [len(self.fixed), len(self.fixed) + len(self.continuous)]
        of_fixed, of_continuous, of_discrete = xp.split(coef, ends, axis=1)
        eta = of_fixed @ self.fixed
        if len(self.continuous):
            eta = eta + of_continuous @ self.continuous
        eta = pick(eta if offset is None else eta + offset, self.unit)
        return eta + of_discrete @ self.discrete if len(self.discrete) else eta

    def rows(self, places: Sequence[int], xp: Namespace) -> tuple[Floats, Ints | None]:
        """The columns at these places, and the index that takes them to the completions."""
        blocks, unit = [self.fixed, self.continuous], self.unit
        if any(j >= sum(map(len, blocks)) for j in places):
            blocks, unit = [*blocks, self.discrete], None
        found, first = [], 0
        for k, block in enumerate(blocks):
            own = block[np.array([j - first for j in places if 0 <= j - first < len(block)], int)]
            found.append(pick(own, self.unit) if unit is None and k < 2 else own)
            first += len(block)
        return xp.concatenate(found), unit


def pick(array: Picked, index: Ints | None) -> Picked:
    """Elements along the last axis. An index of None picks them all, in order."""
    if index is None:
        return array
    if isinstance(array, np.ndarray):
        return array.take(index, axis=-1)
    return array.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick_rows(array: Picked, index: Ints | None) -> Picked:
    """The same along the first axis."""
    if index is None:
        return array
    if isinstance(array, np.ndarray):
        return array[index]
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def piece_of(table: Floats, edges: Floats, x: Floats, xp: Namespace) -> Sequence[Floats]:
    """Each row of ``table`` (..., rows, pieces), at the piece in which x (..., units) lies.

    ``edges`` (..., pieces − 1) lie between the pieces. Compiled, this product with indicators is
    quicker than a look-up, above all in its gradient.
    """
    widths = [(0, 0)] * (edges.ndim - 1)
    low = xp.pad(edges, [*widths, (1, 0)], constant_values=-np.inf)[..., None]
    high = xp.pad(edges, [*widths, (0, 1)], constant_values=np.inf)[..., None]
    is_within = (x[..., None, :] > low) & (x[..., None, :] <= high)
    return list(xp.unstack(table @ is_within.astype(table.dtype), axis=-2))
