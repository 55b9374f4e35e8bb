"""A normal random intercept, by penalised partial likelihood (Ripatti and Palmgren, 2000).

Given the variance θ, the coefficients β and the frailties b maximise l(β, b) − bᵀb / 2θ. The
variance solves the REML equation θ · df = bᵀb, where df = Σ (1 − Var(b) / θ) counts the frailties
that the data have determined (McGilchrist, 1993).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.data.groups import Groups, tells_apart
from bayesmi.errors import BayesmiError
from bayesmi.formula.collinearity import better_basis
from bayesmi.likelihood.partial_likelihood import MAX_ITERATIONS, Maximum, PartialLikelihood
from bayesmi.survival.cox.frailty_information import GroupInformation, PenalisedInformation

LEAST_VARIANCE = 1e-10  # stands for 0
MOST_VARIANCE = 50.0
FIRST_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class Frailties:
    """One cause's frailties in one data set."""

    variance: float
    values: Floats
    value_variances: Floats
    shift: Floats  # of β, from the fit without frailties
    settled: bool


class _Point(NamedTuple):
    at: PartialLikelihood
    frailties: Floats

    def penalised(self, variance: float) -> float:
        return self.at.log_likelihood - float(self.frailties @ self.frailties) / (2 * variance)


def check_identified(groups: Groups, matrix: Floats, stratum: Ints) -> None:
    if tells_apart(groups, matrix, stratum):
        raise BayesmiError(
            f"The terms and strata already tell every {groups.name!r} apart, which leaves nothing "
            "for its frailty to explain. Keep them or the frailty."
        )


def add_frailties(
    plain: Maximum, groups: Groups, earlier: Frailties | None
) -> tuple[Maximum, Frailties]:
    """From the fit without frailties, and those of another data set, to the fit with them.

    The penalty keeps b finite, so the same coefficients run to infinity with it as without.
    """
    risk, matrix, ties = plain.likelihood.risk, plain.likelihood.matrix, plain.likelihood.ties
    coef, variance = plain.coef, FIRST_VARIANCE
    values: Floats = np.zeros(len(groups))
    if earlier is not None and earlier.settled and not plain.unbounded:
        coef, values, variance = coef + earlier.shift, earlier.values, earlier.variance
    basis = better_basis(risk.design, matrix)
    back = np.eye(len(coef)) if basis is None else basis.coefficients
    columns = matrix if basis is None else matrix @ basis.columns
    with np.errstate(all="ignore"):
        at = PartialLikelihood(
            risk, columns, np.linalg.solve(back, coef), ties, values[groups.index]
        )
        point, information, settled = _solve_reml(_Point(at, values), groups, variance)
    coef, covariance = back @ point.at.coef, back @ information.covariance @ back.T
    at = point.at
    if basis is not None:
        at = PartialLikelihood(at.risk, matrix, coef, ties, point.frailties[groups.index])
    found = Frailties(
        information.variance,
        point.frailties,
        information.frailty_variances,
        coef - plain.coef,
        settled,
    )
    return replace(plain, likelihood=at, coef=coef, covariance=covariance), found


def _solve_reml(
    point: _Point, groups: Groups, variance: float
) -> tuple[_Point, PenalisedInformation, bool]:
    """The secant method on θ · df / bᵀb − 1, which is linear in θ for equal normal groups."""
    blocks = GroupInformation(point.at, groups)
    low, high, before = 0.0, np.inf, None
    for _ in range(MAX_ITERATIONS):
        point, information, arrived = _maximise(point, PenalisedInformation(blocks, variance))
        blocks = information.blocks
        squares = max(float(point.frailties @ point.frailties), 1e-100)
        excess = variance * information.degrees_of_freedom / squares - 1
        if excess > 0:
            high = variance
        else:
            low = variance
        if abs(excess) < 1e-5 or high == LEAST_VARIANCE or high - low < 1e-5 * low:
            return point, information, arrived
        if low == MOST_VARIANCE:
            break
        if before is None:
            # Equal normal groups give the slope 1 / (θ + 1 / events), near the root.
            slope = 1 / (variance + 1 / blocks.expected.mean())
        else:
            last_variance, last_excess = before
            slope = (excess - last_excess) / (variance - last_variance)
        before = variance, excess
        variance = _next_variance(variance - excess / slope if slope > 0 else np.nan, low, high)
    return point, information, False


def _next_variance(proposal: float, low: float, high: float) -> float:
    """The proposal, if it lies where the root is known to be."""
    if high == np.inf:
        most = min(4 * low + FIRST_VARIANCE, MOST_VARIANCE)
        return proposal if low < proposal < most else most
    if low < proposal < high:
        return max(proposal, LEAST_VARIANCE)
    return (low + high) / 2 if low else LEAST_VARIANCE


def _maximise(
    point: _Point, information: PenalisedInformation
) -> tuple[_Point, PenalisedInformation, bool]:
    """Newton's method at one variance. The information is renewed only after long steps."""
    groups, variance = information.blocks.groups, information.variance
    arrived, last = False, np.inf
    for _ in range(MAX_ITERATIONS):
        coef_step, frailty_step, distance = _step(point, information)
        # Near θ = 0 the frailties are tiny, and the REML equation needs their leading digits.
        arrived = distance < 1e-11 * min(1.0, information.blocks.expected.sum() * variance)
        better = None if arrived else _line_search(point, coef_step, frailty_step, information)
        if better is not None:
            point = better
            if distance > last / 10:
                information = PenalisedInformation(GroupInformation(point.at, groups), variance)
            last = distance
            continue
        arrived, at = distance < 1e-6, point.at
        finer = at.risk.refined(at.weights)
        if finer is None:
            break
        offset = point.frailties[groups.index]
        point = point._replace(at=PartialLikelihood(finer, at.matrix, at.coef, at.ties, offset))
    if information.blocks.at is not point.at:
        information = PenalisedInformation(GroupInformation(point.at, groups), variance)
    return point, information, arrived


def _step(point: _Point, information: PenalisedInformation) -> tuple[Floats, Floats, float]:
    """The steps in β and in b, and their squared length in standard errors."""
    at = point.at
    residuals = -at.expected(np.ones((len(at.x), 1)))[:, 0]
    residuals[at.risk.events] += 1
    by_frailty = information.blocks.groups.sums(residuals) - point.frailties / information.variance
    by_coefficient = at.score - by_frailty @ information.response
    coef_step = information.covariance @ by_coefficient
    alone = information.nearly_solve(by_frailty[:, None])[:, 0]
    distance = by_coefficient @ coef_step + by_frailty @ alone
    return coef_step, alone - information.response @ coef_step, float(distance)


def _line_search(
    point: _Point, coef_step: Floats, frailty_step: Floats, information: PenalisedInformation
) -> _Point | None:
    at, variance, index = point.at, information.variance, information.blocks.groups.index
    least = point.penalised(variance) - 1e-13 * (1 + abs(at.log_likelihood))
    # A longer step could lose the digits of the sums over risk sets.
    longest = 3 / max(3, np.abs(frailty_step).max())
    for halving in range(30):
        length = longest / 2**halving
        values, coef = point.frailties + length * frailty_step, at.coef + length * coef_step
        trial = _Point(PartialLikelihood(at.risk, at.matrix, coef, at.ties, values[index]), values)
        if least <= trial.penalised(variance) <= 0:
            return trial
    return None
