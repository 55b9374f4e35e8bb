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

# Up to this many rows of coefficients, XLA is faster with one matrix-vector product for each.
FEW_ROWS = 5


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

    def widened(self, places: Sequence[int], coef: Floats, xp: Namespace) -> Floats:
        """Coefficients of the columns at these places, with a 0 for every other column."""
        if tuple(places) == tuple(range(len(places))):
            return xp.pad(coef, [(0, 0), (0, len(self.columns) - len(places))])
        return coef @ np.eye(len(self.columns))[list(places)]

    def linear(
        self, places: Sequence[int], coef: Floats, fixed: Floats, values: Values, xp: Namespace
    ) -> Floats:
        """coef @ the columns at these places, none of them discrete. ``fixed`` is that group."""
        coef = self.widened(places, coef, xp)
        eta = product(coef[:, : self.n_fixed], fixed, xp)
        # Columns are in the order of the models that first use them, so these are all filled.
        moving = range(self.n_fixed, max(places) + 1)
        if moving:
            x = self.evaluate(moving, values, xp)
            eta = eta + product(coef[:, moving.start : moving.stop], x, xp)
        return eta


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

    def times(self, coef: Floats, xp: Namespace) -> Floats:
        """The linear predictors (rows of ``coef``, completions)."""
        ends = [len(self.fixed), len(self.fixed) + len(self.continuous)]
        of_fixed, of_continuous, of_discrete = xp.split(coef, ends, axis=1)
        eta = product(of_fixed, self.fixed, xp)
        if len(self.continuous):
            eta = eta + product(of_continuous, self.continuous, xp)
        eta = pick(eta, self.unit)
        return eta + product(of_discrete, self.discrete, xp) if len(self.discrete) else eta

    def column(self, place: int) -> Floats:
        for block in (self.fixed, self.continuous):
            if place < len(block):
                return pick(block[place], self.unit)
            place -= len(block)
        return self.discrete[place]


def product(coef: Floats, columns: Floats, xp: Namespace) -> Floats:
    """coef @ columns."""
    if xp is np or len(coef) > FEW_ROWS:
        return coef @ columns
    return xp.stack([row @ columns for row in xp.unstack(coef)])


def pick(array: Picked, index: Ints | None) -> Picked:
    """Elements along the last axis. An index of None picks them all, in order."""
    if index is None:
        return array
    if isinstance(array, np.ndarray):
        return array.take(index, axis=-1)
    return array.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
