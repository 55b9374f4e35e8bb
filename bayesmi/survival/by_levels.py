"""The rows at each level of the column ``by``, in each completed data set."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import numpy as np

from bayesmi.arrays import Bools
from bayesmi.columns.variables import Variable
from bayesmi.data.predictors import predictor_columns
from bayesmi.errors import BayesmiError, quoted
from bayesmi.formula.model_matrix import Design
from bayesmi.pooling.congeniality import warn_if_outside
from bayesmi.pooling.data_sets import DataSets

Found = TypeVar("Found")


class Levels(NamedTuple):
    labels: tuple[Hashable, ...]
    members: list[Bools]  # (levels, rows) for each data set; one in all if they do not differ
    sets: list[DataSets]  # for each of those, with its weights

    def each(self, function: Callable[[DataSets, Bools], Found]) -> list[list[Found]]:
        """Its value for the rows at each level, in each data set."""
        pairs = zip(self.sets, self.members, strict=True)
        return [[function(sets, rows) for rows in own] for sets, own in pairs]


def read_levels(sets: DataSets, by: str | None) -> Levels:
    """The levels of ``by``, or one of all rows. Warns if the imputation did not compare them."""
    m = sets.m if by in sets.cells or sets.own_weights is not None else 1
    each = [sets.as_weighted(i) for i in range(m)]
    if by is None:
        return Levels(("all",), [np.ones((1, len(sets.cohort.frame)), bool)] * m, each)
    variable = sets.cohort.variables[by]
    if not variable.levels:
        raise BayesmiError(
            f"{by!r} is continuous, so it defines no groups. If its values are levels, write "
            f"C({quoted(by)}) in the formula."
        )
    warn_if_not_compared(sets, variable)
    members = [sets.values(i)[by] == variable.points[:, None] for i in range(m)]
    return Levels(variable.levels, members, each)


def warn_if_not_compared(sets: DataSets, variable: Variable) -> None:
    """Unless the imputation let each level have a hazard of its own."""
    warn_if_outside(sets, [Design.constant(predictor_columns(variable))] * len(sets.cohort.designs))


def levels_for_curves(sets: DataSets, by: str | None) -> Levels:
    """The same, after the checks that every curve and its test must pass."""
    if sets.cohort.outcome.has_recurrences:
        raise BayesmiError(
            "This analysis is of a first event, but patients here have several. Keep each "
            "patient's rows up to the first."
        )
    sets.study.sampling_in(sets.origin.sets.cohort if sets.origin else sets.cohort).warn_of_risks()
    sets.warn_of_few_clusters()
    return read_levels(sets, by)
