"""The rows at each level of the column ``by``, in each completed data set."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools
from bayesmi.columns.variables import Variable
from bayesmi.data.predictors import predictor_columns
from bayesmi.errors import BayesmiError, quoted
from bayesmi.formula.model_matrix import Design
from bayesmi.pooling.congeniality import warn_if_outside
from bayesmi.pooling.data_sets import DataSets


class Levels(NamedTuple):
    labels: tuple[Hashable, ...]
    members: list[Bools]  # (levels, rows) for each data set; one in all if none was imputed


def read_levels(sets: DataSets, by: str | None) -> Levels:
    """The levels of ``by``, or one of all rows. Warns if the imputation did not compare them."""
    if by is None:
        return Levels(("all",), [np.ones((1, len(sets.cohort.frame)), bool)])
    variable = sets.cohort.variables[by]
    if not variable.levels:
        raise BayesmiError(
            f"{by!r} is continuous, so it defines no groups. If its values are levels, write "
            f"C({quoted(by)}) in the formula."
        )
    warn_if_not_compared(sets, variable)
    m = sets.m if by in sets.cells else 1
    return Levels(
        variable.levels, [sets.values(i)[by] == variable.points[:, None] for i in range(m)]
    )


def warn_if_not_compared(sets: DataSets, variable: Variable) -> None:
    """Unless the imputation let each level have a hazard of its own."""
    warn_if_outside(sets, [Design.constant(predictor_columns(variable))] * len(sets.cohort.designs))


def levels_for_curves(sets: DataSets, by: str | None) -> Levels:
    """The same, after the checks that every curve and its test must pass."""
    if sets.cohort.outcome.has_repeats:
        raise BayesmiError(
            "This analysis is of a first event, but patients here have several. Keep each "
            "patient's rows up to the first."
        )
    sets.study.sampling_in(sets.origin.sets.cohort if sets.origin else sets.cohort).warn_of_risks()
    sets.warn_of_few_clusters()
    return read_levels(sets, by)
