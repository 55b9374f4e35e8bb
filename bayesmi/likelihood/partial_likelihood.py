"""The Cox partial likelihood of one cause, and its maximum."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.errors import BayesmiError
from bayesmi.formula.collinearity import better_basis, dependencies, not_identified
from bayesmi.likelihood.exact_ties import exact_correction
from bayesmi.likelihood.risk_sets import RiskSets, RiskWeights

PRECISION = 1e-14
BORROWED_STEPS = 4  # at most
MAX_ITERATIONS = 60


class Derivatives(NamedTuple):
    score: Floats
    information: Floats


class PartialLikelihood:
    """The partial likelihood at ``coef``, with each derived quantity computed on request.

    ``matrix`` should be centred. Under Efron's rule the j-th of d tied events (j = 0 … d − 1)
    sees a risk set from which j / d of each tied row has gone; under Breslow's, none has. With
    sampling weights, each of those d terms ``counts`` as the mean weight of the tied events.
    ``offset`` is added to each row's log hazard, besides that of the formula. The exact rule
    changes only the likelihood, the score and the information; all else is Breslow's.
    """

    def __init__(
        self, risk: RiskSets, matrix: Floats, coef: Floats, ties: str, offset: Floats | None = None
    ) -> None:
        self.risk, self.matrix, self.coef, self.ties = risk, matrix, coef, ties
        slot = risk.event_slot
        self.x = matrix[risk.events]
        self.weights = RiskWeights(risk, matrix, coef, offset)
        eta = self._expand(self.x, risk.functions[slot]) @ coef
        for added in (offset, risk.offset):
            if added is not None:
                eta += added[risk.events]
        self.own = np.exp(eta)
        self.event_weight: Floats = np.ones(len(slot))
        self.counts = self.event_weight
        if risk.event_weight is not None:
            self.event_weight = risk.event_weight
            self.counts = (self._by_slot(risk.event_weight) / risk.ties)[slot]
        if risk.weight is not None:
            self.own *= risk.weight[risk.events]
        self.gone: Floats = np.zeros(len(slot))
        if ties == "efron":
            self.gone = (np.arange(len(slot)) - risk.first_event[slot]) / risk.ties[slot]
        sums = self._sums(np.column_stack([np.ones(len(matrix)), matrix]))
        self.total = sums[:, 0]
        self.mean = sums[:, 1:] / sums[:, :1]
        self.log_likelihood = float(
            np.sum(self.event_weight * eta - self.counts * np.log(self.total))
        )
        self._exact = None
        if ties == "exact":
            every = matrix @ coef if risk.offset is None else matrix @ coef + risk.offset
            self._exact = exact_correction(risk, matrix, every)
            self.log_likelihood += self._exact.log_likelihood

    @property
    def ceiling(self) -> float:
        """A bound on the log likelihood, which only a sum that has lost its digits can pass."""
        risk = self.risk
        if risk.weight is None or risk.event_weight is None:
            return 0.0
        own = self.event_weight @ np.log(risk.weight[risk.events])
        return -float(own + self.counts @ np.log1p(-self.gone))

    def _by_slot(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.risk.first_event, axis=0)

    def _sums(self, by_row: Floats) -> Floats:
        slot = self.risk.event_slot
        sums = self.weights.over_rows(by_row)[slot]
        if self.gone.any():
            tied = self._by_slot(self.own[:, None] * by_row[self.risk.events])
            sums -= self.gone[:, None] * tied[slot]
        return sums

    def means(self, by_row: Floats) -> Floats:
        """The risk-weighted means of (rows, columns) at each event."""
        return self._sums(by_row) / self.total[:, None]

    def expected(self, by_event: Floats) -> Floats:
        """For each row, the sum of (events, columns) times its share of each event's risk set."""
        terms = by_event * (self.counts / self.total)[:, None]
        found = self.weights.over_time(self._by_slot(terms))
        if self.gone.any():
            spared = self._by_slot(self.gone[:, None] * terms)[self.risk.event_slot]
            found[self.risk.events] -= self.own[:, None] * spared
        return found

    def _expand(self, x: Floats, functions: Floats) -> Floats:
        """Columns times their functions of time: one column per coefficient."""
        design = self.risk.design
        if not design.distinct_bases:
            return x
        return x[:, design.column_of] * functions[:, design.function_of]

    @functools.cached_property
    def hazard(self) -> Floats:
        """The baseline hazard's jump in each slot, at the centre of the covariates."""
        return self._by_slot(self.counts / self.total)

    @property
    def hazard_variance(self) -> Floats:
        """The variance of each jump, were the coefficients known."""
        return self._by_slot(self.total**-2.0)

    @property
    def hazard_slope(self) -> Floats:
        """Minus the derivative of each jump in the coefficients."""
        return self._expand(self._mean_by_hazard, self.risk.functions)

    @property
    def _mean_by_hazard(self) -> Floats:
        return self._by_slot(self.mean * self.counts[:, None] / self.total[:, None])

    def hazard_residuals(self, slopes: Floats) -> Floats:
        """Each row's effect on Σ_s slopes[s] · hazard[s], at a fixed β: (rows, columns)."""
        risk, slot = self.risk, self.risk.event_slot
        squares = self.counts / self.total**2
        residuals = -self.weights.over_time(slopes * self._by_slot(squares)[:, None])
        own = self.event_weight * (self._by_slot(1 / self.total) / risk.ties)[slot]
        own += self.own * self._by_slot(self.gone * squares)[slot]
        residuals[risk.events] += own[:, None] * slopes[slot]
        return residuals

    def derivatives(self, functions: Floats, column: Ints, function: Ints) -> Derivatives:
        """Score and information for coefficients of X[column[j]] · functions[function[j]].

        These need not be the fitted model's own, which gives the score test for adding them.
        """
        risk = self.risk
        at_events = functions[risk.event_slot][:, function]
        mean = self.mean[:, column] * at_events
        counted = self.counts[:, None] * mean
        score = (self.event_weight[:, None] * self.x[:, column] * at_events - counted).sum(axis=0)
        n_functions, n_columns = functions.shape[1], self.matrix.shape[1]
        blocks = np.empty((n_functions, n_functions, n_columns, n_columns))
        # The sums over risk sets cost most, so they are taken of whichever has fewer products.
        if n_columns < n_functions:
            self._by_products_of_columns(functions, blocks)
        else:
            self._by_products_of_functions(functions, blocks)
        second = blocks[function[:, None], function, column[:, None], column]
        return Derivatives(score, second - counted.T @ mean)

    def _by_products_of_functions(self, functions: Floats, blocks: Floats) -> None:
        """Fill ``blocks[a, b, j, k]`` with Σ_events f_a f_b · the risk set's mean of X_j X_k."""
        risk, matrix = self.risk, self.matrix
        left, right = np.triu_indices(functions.shape[1])
        products = functions[:, left] * functions[:, right]
        exposure = self.weights.over_time(products * self.hazard[:, None])
        spared = products * self._by_slot(self.counts * self.gone / self.total)[:, None]
        exposure[risk.events] -= self.own[:, None] * spared[risk.event_slot]
        for a, b, weight in zip(left, right, exposure.T, strict=True):
            blocks[a, b] = blocks[b, a] = (matrix.T * weight) @ matrix

    def _by_products_of_columns(self, functions: Floats, blocks: Floats) -> None:
        left, right = np.triu_indices(self.matrix.shape[1])
        means = self.means(self.matrix[:, left] * self.matrix[:, right])
        by_slot = self._by_slot(self.counts[:, None] * means)
        for j, k, weight in zip(left, right, by_slot.T, strict=True):
            blocks[..., j, k] = blocks[..., k, j] = (functions.T * weight) @ functions

    @functools.cached_property
    def score_and_information(self) -> Derivatives:
        design = self.risk.design
        found = self.derivatives(self.risk.functions, design.column_of, design.function_of)
        if self._exact is None:
            return found
        _, score, information = self._exact
        return Derivatives(found.score + score, found.information + information)

    @property
    def score(self) -> Floats:
        """The score alone, which costs far less than the information."""
        if self._exact is not None:
            return self.score_and_information.score
        residuals = self.event_weight[:, None] * self.x - self.counts[:, None] * self.mean
        return self._expand(residuals, self.risk.functions[self.risk.event_slot]).sum(axis=0)

    def score_residuals(self) -> Floats:
        """Each row's share of the score: (rows, coefficients)."""
        design = self.risk.design
        return self.residuals(self.risk.functions, design.column_of, design.function_of)

    def exposure_residuals(self) -> Floats:
        """The part of :meth:`score_residuals` that comes of being at risk, by Breslow's rule."""
        design = self.risk.design
        return self._exposed(self.risk.functions, design.column_of, design.function_of)

    def residuals(self, functions: Floats, column: Ints, function: Ints) -> Floats:
        """Each row's share of the score in :meth:`derivatives`."""
        risk, slot = self.risk, self.risk.event_slot
        residuals = self._exposed(functions, column, function)
        share = (self.counts * self.gone / self.total)[:, None]
        spared = self.x * self._by_slot(share)[slot] - self._by_slot(share * self.mean)[slot]
        average = (self._by_slot(self.mean) / risk.ties[:, None])[slot]
        own = self.event_weight[:, None] * (self.x - average) + self.own[:, None] * spared
        residuals[risk.events] += own[:, column] * functions[slot][:, function]
        return residuals

    def _exposed(self, functions: Floats, column: Ints, function: Ints) -> Floats:
        exposure = self.weights.over_time(functions * self.hazard[:, None])
        expected = self.weights.over_time(self._mean_by_hazard[:, column] * functions[:, function])
        return expected - self.matrix[:, column] * exposure[:, function]


@dataclass(frozen=True, eq=False)
class Maximum:
    """``unbounded`` names the coefficients that were still moving when the likelihood stopped."""

    likelihood: PartialLikelihood
    coef: Floats
    covariance: Floats
    unbounded: list[str]


def maximise(
    risk: RiskSets,
    matrix: Floats,
    ties: str,
    start: Floats | None = None,
    precision: float = PRECISION,
) -> Maximum:
    """Newton–Raphson with step halving, on a centred design matrix.

    The last step is the first short one whose squared length, in standard errors, is below
    ``precision``. A ``start`` must come from a fit that did not run to infinity.
    """
    if not risk.design.columns:
        none = np.zeros(0)
        return Maximum(PartialLikelihood(risk, matrix, none, ties), none, np.zeros((0, 0)), [])
    basis = better_basis(risk.design, matrix)
    if basis is None:
        return _newton(risk, matrix, ties, start, precision)
    back = basis.coefficients
    start = None if start is None else np.linalg.solve(back, start)
    found = _newton(risk, matrix @ basis.columns, ties, start, precision)
    coef = back @ found.coef
    with np.errstate(all="ignore"):
        at = PartialLikelihood(found.likelihood.risk, matrix, back @ found.likelihood.coef, ties)
    return Maximum(at, coef, back @ found.covariance @ back.T, found.unbounded)


def rough_coefficients(risk: RiskSets, matrix: Floats) -> Floats:
    """No effects if they cannot be estimated, for uses that need only a rough risk score."""
    none = np.zeros(matrix.shape[1])
    if len(none) == 0:
        return none
    try:
        return maximise(risk, matrix, "efron").coef
    except BayesmiError:
        return none


def maximise_near(earlier: Maximum, matrix: Floats, ties: str) -> Maximum:
    """``maximise`` for a large data set that differs little from one already fitted.

    The information is most of a step's cost, and hardly changes, so the first steps borrow it. The
    last is short enough to leave the standard errors right to about seven digits.
    """
    risk, coef, last = earlier.likelihood.risk, earlier.coef, np.inf
    precision = PRECISION * len(risk.events)
    with np.errstate(all="ignore"):
        for _ in range(BORROWED_STEPS):
            score = PartialLikelihood(risk, matrix, coef, ties).score
            step = earlier.covariance @ score
            if not score @ step < last / 10:
                return maximise(risk, matrix, ties)
            # The distance falls by about the same factor at each step.
            likely_next = (score @ step) ** 2 / last if last < np.inf else np.inf
            coef, last = coef + step, float(score @ step)
            if likely_next < precision:
                break
    return maximise(risk, matrix, ties, coef, precision)


def _newton(
    risk: RiskSets, matrix: Floats, ties: str, start: Floats | None, precision: float
) -> Maximum:
    design = risk.design
    spread = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))
    unit = spread[design.column_of] * np.sqrt((risk.functions**2).mean(axis=0))[design.function_of]
    unit = np.where(unit > 0, unit, 1.0)
    scale = np.outer(unit, unit)
    with np.errstate(all="ignore"):
        at = PartialLikelihood(risk, matrix, np.zeros(len(unit)) if start is None else start, ties)
        gram = at.score_and_information.information / scale / len(risk.events)
        if not np.isfinite(gram).all() or np.linalg.eigvalsh(gram)[0] < 1e-13:
            if start is not None:
                return _newton(risk, matrix, ties, None, precision)
            for chosen in dependencies(gram, 1e-13):
                where = " among the patients at risk at the events, within strata"
                raise not_identified([design.names[j] for j in chosen], where)
        last = np.inf
        for _ in range(MAX_ITERATIONS):
            score, information = at.score_and_information
            values, vectors = np.linalg.eigh(information / scale)
            values = np.maximum(values, 1e-16 * len(risk.events))
            covariance = (vectors / values) @ vectors.T / scale
            step = covariance @ score
            distance = score @ step
            # Steps in a spline's coefficients can be long and cancel, so measure their net effect.
            length = np.abs(design.effects(step, risk.functions) * spread).max()
            arrived = distance < precision and length < 0.05
            better = None if arrived or last < 1e-8 else _line_search(at, step)
            if better is not None:
                at, last = better, distance
            elif finer := at.risk.refined(at.weights):
                at, last = PartialLikelihood(finer, matrix, at.coef, ties), np.inf
            else:
                break
    unbounded = _unbounded(risk, spread, unit, step, covariance, arrived)
    coef = at.coef + step if arrived else at.coef
    return Maximum(at, coef, covariance, unbounded)


def _unbounded(
    risk: RiskSets, spread: Floats, unit: Floats, step: Floats, covariance: Floats, arrived: bool
) -> list[str]:
    """The coefficients that run to infinity, judged by the last step and by their variance."""
    design = risk.design
    vast = 1e7 / len(risk.events) ** 0.5
    moving = np.diag(covariance) * unit**2 > vast
    if not arrived:
        # At a finite maximum the last step is tiny. Towards infinity each step is about 1.
        moving |= np.abs(step * unit) > 1e-3
    for j in np.unique(design.column_of[moving]):
        # Close knots make a spline's coefficients vague even where the curve itself is not.
        own = design.column_of == j
        basis = risk.functions[:, design.function_of[own]] * spread[j]
        variance = np.einsum("sa,ab,sb->s", basis, covariance[np.ix_(own, own)], basis)
        settled = arrived or np.abs(basis @ step[own]).max() <= 1e-3
        if settled and variance.max() <= vast:
            moving[own] = False
    return [design.names[j] for j in np.flatnonzero(moving)]


def _line_search(at: PartialLikelihood, step: Floats) -> PartialLikelihood | None:
    noise = 1e-13 * (1 + abs(at.log_likelihood))
    for halving in range(30):
        trial = PartialLikelihood(at.risk, at.matrix, at.coef + step / 2**halving, at.ties)
        rises = at.log_likelihood - noise <= trial.log_likelihood <= at.ceiling + noise
        if rises and np.isfinite(trial.score_and_information.information).all():
            return trial
    return None
