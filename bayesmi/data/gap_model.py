"""What a risk model needs of the covariates' models, to predict for a patient with gaps."""

import abc
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort


class WeightedFills(NamedTuple):
    """Complete versions of some rows, in row order. A row's weights sum to 1."""

    row: Ints
    values: Values
    weight: Floats


class GapModel(abc.ABC):
    """The distribution of a patient's gaps given the other covariates, and not the outcome."""

    variables: Mapping[str, Variable]  # all that it can use

    @abc.abstractmethod
    def extended(self, cohort: Cohort, weights: Floats) -> "GapModel":
        """With a model too for each of the cohort's covariates that has none."""

    @abc.abstractmethod
    def fills(self, frame: pd.DataFrame, values: Values) -> Iterator[WeightedFills]:
        """For a few rows at a time. Whatever else it can use, it reads from the frame."""
