"""A BFGS search that compiles as one loop, for thousands of small problems in whitened coordinates.

SciPy's spends longer on each call than such a problem's gradient takes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from bayesmi.arrays import Floats, Namespace

Objective: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""Its value and its gradient."""


class BfgsState(NamedTuple):
    point: Floats
    value: Floats
    gradient: Floats
    inverse: Floats  # of the Hessian, as far as it is known
    length: Floats  # of the next step, as a share of Newton's
    evaluations: Floats


def minimise(
    objective: Objective, start: Floats, precision: float, most_evaluations: Floats, xp: Namespace
) -> BfgsState:
    """Until no element of the gradient is above ``precision``. The Hessian should be near I."""
    identity = np.eye(len(start))

    def goes_on(now: BfgsState) -> Floats:
        is_far = (now.evaluations == 0) | (xp.abs(now.gradient).max() > precision)
        return is_far & (now.evaluations < most_evaluations)

    def step(now: BfgsState) -> BfgsState:
        """The first stands still, so that the objective is compiled once."""
        move = -now.length * (now.inverse * now.gradient).sum(axis=1)
        value, gradient = objective(now.point + move)
        is_better = value < now.value + 1e-4 * (move * now.gradient).sum()
        change = gradient - now.gradient
        bend = (move * change).sum()
        weight = (bend > 0) / xp.where(bend > 0, bend, 1.0)
        left = identity - weight * xp.outer(move, change)
        inverse = left @ now.inverse @ left.T + weight * xp.outer(move, move)
        taken = BfgsState(now.point + move, value, gradient, inverse, xp.ones(()), now.evaluations)
        shorter = now._replace(length=now.length / 3)
        found = BfgsState(
            *(xp.where(is_better, *pair) for pair in zip(taken, shorter, strict=True))
        )
        return found._replace(evaluations=now.evaluations + 1)

    now = BfgsState(start, np.array(np.inf), 0 * start, identity, np.ones(()), np.zeros(()))
    if xp is not np:
        return jax.lax.while_loop(goes_on, step, now)
    while goes_on(now):
        now = step(now)
    return now
