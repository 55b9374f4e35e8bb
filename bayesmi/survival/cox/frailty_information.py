"""The penalised information of coefficients β and frailties b, with no groups-by-groups matrix.

It is [[A, Bᵀ], [B, C + I / θ]]. Here C = D − Σ p pᵀ: D is diagonal, with each group's expected
events, and p holds the groups' shares of the risk set at one event. A product with C is two sums
over risk sets, so conjugate gradients solve with it in time linear in the rows.

The shares change slowly. Averaging them within a few periods of each stratum leaves a diagonal
matrix less one of low rank, which Woodbury's identity inverts. That inverse guides the conjugate
gradients, and stands for the true one in the variances of the frailties. The covariance of β is
exact.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesmi.arrays import Floats, Ints
from bayesmi.data.groups import Groups
from bayesmi.likelihood.partial_likelihood import PartialLikelihood

FEW_ROWS = 1000  # Below this, risk sets are small and their shares change faster.
FEW_PERIODS = 128  # Up to this many in all strata, dense products are the quicker.
MOST_GRADIENT_STEPS = 100


def _count_periods(rows: int, slots: Ints) -> int:
    """How many in each stratum, given the slots of each. Their total decides the cost."""
    most = 64 if rows < FEW_ROWS else 16
    return min(most, int(slots.max()), max(4, 256 // len(slots)))


class GroupInformation:
    """The blocks B and C at one point. They do not depend on θ."""

    def __init__(self, at: PartialLikelihood, groups: Groups) -> None:
        self.at, self.groups = at, groups
        risk, design = at.risk, at.risk.design
        self.cross = self.cross_with(risk.functions, design.column_of, design.function_of)
        _, first, stratum, count = np.unique(
            risk.stratum, return_index=True, return_inverse=True, return_counts=True
        )
        periods = _count_periods(len(groups.index), count)
        period = (np.arange(len(stratum)) - first[stratum]) * periods // count[stratum]
        expected = at.expected(np.eye(periods)[period[risk.event_slot]])
        self.expected = groups.sums(expected.sum(axis=1))
        # A row that is at risk at any event is in the stratum of its last slot.
        columns = stratum[risk.leave - 1, None] * periods + np.arange(periods)
        events = np.bincount(stratum * periods + period, risk.ties, len(count) * periods)
        cells = (np.repeat(groups.index, periods), columns.ravel())
        scaled = expected / np.sqrt(np.maximum(events, 1))[columns]
        shares = sparse.coo_array((scaled.ravel(), cells), shape=(len(groups), len(events)))
        self.shares = shares.toarray() if len(events) <= FEW_PERIODS else shares.tocsr()

    def cross_with(self, functions: Floats, column: Ints, function: Ints) -> Floats:
        """B, for any coefficients as in ``PartialLikelihood.derivatives``."""
        at = self.at
        at_events = functions[at.risk.event_slot]
        exposed = at.matrix[:, column] * at.expected(at_events)[:, function]
        return self.groups.sums(exposed - at.expected(at.mean[:, column] * at_events[:, function]))

    def times(self, vectors: Floats) -> Floats:
        """C times (groups, columns)."""
        means = self.at.means(vectors[self.groups.index])
        return self.expected[:, None] * vectors - self.groups.sums(self.at.expected(means))


class PenalisedInformation:
    """The inverse at a variance θ, by blocks. Q stands for (C + I / θ)⁻¹."""

    def __init__(self, blocks: GroupInformation, variance: float) -> None:
        self.blocks, self.variance = blocks, variance
        # Q is nearly diag(own) + shared @ shared.T.
        self._own = variance / (1 + variance * blocks.expected)
        scaled = blocks.shares * self._own[:, None]
        self._shared = scaled @ _inverse_root(blocks.shares.T @ scaled).T

    def nearly_solve(self, vectors: Floats) -> Floats:
        return self._own[:, None] * vectors + self._shared @ (self._shared.T @ vectors)

    def solve(self, vectors: Floats) -> Floats:
        """Q times (groups, columns), by preconditioned conjugate gradients."""
        found, residual = np.zeros_like(vectors), vectors
        direction = self.nearly_solve(residual)
        size = start = np.sum(residual * direction, axis=0)
        for _ in range(MOST_GRADIENT_STEPS):
            if (size <= 1e-12 * start).all():
                break
            image = self.blocks.times(direction) + direction / self.variance
            length = size / np.maximum(np.sum(direction * image, axis=0), 1e-300)
            found, residual = found + length * direction, residual - length * image
            guided = self.nearly_solve(residual)
            last, size = size, np.sum(residual * guided, axis=0)
            direction = guided + size / np.maximum(last, 1e-300) * direction
        return found

    @functools.cached_property
    def response(self) -> Floats:
        """Q B: how far each frailty falls as each coefficient rises."""
        return self.solve(self.blocks.cross)

    @functools.cached_property
    def covariance(self) -> Floats:
        """Of β: (A − Bᵀ Q B)⁻¹."""
        at = self.blocks.at
        whole = at.score_and_information.information
        unit = np.sqrt(np.maximum(np.abs(np.diag(whole)), 1e-16))
        scale = np.outer(unit, unit)
        values, vectors = np.linalg.eigh((whole - self.blocks.cross.T @ self.response) / scale)
        return (vectors / np.maximum(values, 1e-14)) @ vectors.T / scale

    @functools.cached_property
    def _joint_variances(self) -> Floats:
        """What the other frailties and β add to each frailty's variance."""
        through_coefficients = np.sum(self.response @ self.covariance * self.response, axis=1)
        return (self._shared * self._shared).sum(axis=1) + through_coefficients

    @property
    def frailty_variances(self) -> Floats:
        return self._own + self._joint_variances

    @property
    def degrees_of_freedom(self) -> float:
        """Σ (1 − Var(b) / θ), in a form that keeps its digits as θ falls to 0."""
        return float(self._own @ self.blocks.expected - self._joint_variances.sum() / self.variance)

    def errors(self, slopes: Floats) -> Floats:
        """Independent errors, were β known, of estimates with these derivatives in b."""
        return np.vstack([np.sqrt(self._own)[:, None] * slopes, self._shared.T @ slopes])


def _inverse_root(overlap: Floats | sparse.csr_array) -> Floats | sparse.csr_array:
    """R with Rᵀ R = (I − overlap)⁻¹. Strata that share no group are separate blocks of it."""
    if isinstance(overlap, np.ndarray):
        return np.linalg.inv(np.linalg.cholesky(np.eye(len(overlap)) - overlap))
    overlap = overlap.tocsr()
    _, block = csgraph.connected_components(overlap, directed=False)
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)[block]
    root = sparse.csr_array(overlap.shape)
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size), np.tile(members, size).ravel()
        blocks = np.eye(size) - overlap[rows, columns].reshape(-1, size, size)
        roots = np.linalg.inv(np.linalg.cholesky(blocks))
        root += sparse.csr_array((roots.ravel(), (rows, columns)), shape=overlap.shape)
    return root
