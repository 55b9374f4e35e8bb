"""The values that a continuous covariate can be given."""

import numpy as np

from bayesmi.arrays import Bools, Floats
from bayesmi.columns.variables import Variable
from bayesmi.joint.covariates.transformation import FAR
from bayesmi.joint.pytrees import pytree, static

PILE_WIDTH = 1e-6
"""Half the width of the scores that count as a pile's value."""


@pytree
class Support:
    """A draw beyond a limit is that limit, so a limit can hold a pile of values.

    If ``truncates``, the distribution is instead cut off at its limits.
    """

    limits: Floats  # lowest and highest, in the data's units; they may be infinite
    score_limits: Floats
    step: float  # between possible values, as 1 for whole numbers; 0 if there is none
    piles: Floats  # values inside the limits that many patients share
    coarse: bool = static()  # whether the step is large enough for the likelihood to allow for it
    truncates: bool = static()

    def snap(self, x: Floats, variable: Variable) -> Floats:
        """The possible value that a draw stands for."""
        y, x = variable.to_model(x), x.copy()
        for pile in self.piles:
            x[np.abs(y - variable.to_model(pile)) <= 1.001 * PILE_WIDTH] = pile
        for limit, score in zip(self.limits, self.score_limits, strict=True):
            x[np.abs(y - score) <= PILE_WIDTH] = limit
        if self.step:
            x = np.round(np.round(x / self.step) * self.step, 1) + 0.0
        return np.clip(x, *self.limits)

    def intervals(self, y: Floats, variable: Variable, rounded: Bools) -> tuple[Floats, Floats]:
        """The scores that each score stands for. The ends are equal where it is exact."""
        lower, upper, (low, high) = y.copy(), y.copy(), self.score_limits
        for pile in variable.to_model(self.piles):
            own = np.abs(y - pile) <= 1.001 * PILE_WIDTH
            lower[own], upper[own] = pile - PILE_WIDTH, pile + PILE_WIDTH
        if self.coarse:
            x = variable.from_model(y[rounded])
            lower[rounded] = as_score(x - self.step / 2, variable)
            upper[rounded] = as_score(x + self.step / 2, variable)
        if not self.truncates:
            lower[y <= low + PILE_WIDTH], upper[y >= high - PILE_WIDTH] = -FAR, FAR
        return lower, upper


def as_score(x: Floats, variable: Variable) -> Floats:
    """The scores of limits, which may be infinite or beyond what the family can give."""
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num(variable.to_model(x), nan=-FAR), -FAR, FAR)
