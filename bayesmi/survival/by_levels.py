"""The groups that a covariate defines, in each completed data set."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools
from bayesmi.data.predictors import predictor_columns
from bayesmi.design.sampling import warn_if_matched, warn_of_few_clusters
from bayesmi.errors import BayesmiError
from bayesmi.formula.model_matrix import Design
from bayesmi.pooling.congeniality import warn_if_outside
from bayesmi.pooling.data_sets import DataSets


class Groups(NamedTuple):
    labels: tuple[Hashable, ...]
    members: list[Bools]  # (groups, rows) for each data set; one in all if none was imputed


def read_groups(sets: DataSets, by: str | None) -> Groups:
    """The levels of ``by``, or one group of all. Warns if the imputation did not compare them."""
    outcome = sets.cohort.outcome
    if by is None:
        return Groups(("all",), [np.ones((1, len(outcome.exit)), bool)])
    variable = sets.cohort.variables[by]
    if not variable.levels:
        raise BayesmiError(
            f"{by!r} is continuous, so it defines no groups. If its values are levels, write "
            f"C({by}) in the formula."
        )
    dummies = tuple(predictor_columns(variable))
    warn_if_outside(sets, [Design(dummies, (None,) * len(dummies), (), {})] * len(outcome.causes))
    m = sets.m if by in sets.cells else 1
    members = [sets.values(i)[by] == variable.points[:, None] for i in range(m)]
    return Groups(variable.levels, members)


def check_first_events(sets: DataSets) -> None:
    """What every curve and its test must pass."""
    if sets.cohort.outcome.has_repeats:
        raise BayesmiError(
            "This analysis is of a first event, but patients here have several. Keep each "
            "patient's rows up to the first."
        )
    warn_if_matched(sets.origin.sets.cohort if sets.origin else sets.cohort, sets.study)
    warn_of_few_clusters(sets.cohort, sets.sampling)
