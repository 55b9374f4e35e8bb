"""Curves from one data set's Cox fits, with the Aalen (delta-method) variance.

A state probability P(t) depends on cause l's hazard increment at a time s ≤ t through
∂P(t)/∂dH_l(s) = a_l(s) − P(t). For survival a is 0; for an incidence it is the incidence at s
plus the direct effect of the increment. Each increment is a relative risk times a baseline jump,
so its error has two independent sources: that jump, and the coefficients.

Under weights, clusters or a subdistribution hazard they are not independent. The variance is then
the sum over patients or clusters of each one's squared effect on P(t), through both.

Frailties are further coefficients, whose errors are split in two: a part that follows the error
in β, and an independent rest.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.data.groups import GROUP
from bayesmi.survival.cox.fit import Fits
from bayesmi.survival.probabilities import exit_rate, state_probabilities

CHUNK = 400_000


@dataclass(frozen=True)
class _Chunk:
    """Rows that share strata. Lists run over causes, and cover each cause's own slots."""

    rows: Ints
    states: Floats  # (rows, states, times)
    slots: list[Ints]
    a: list[Floats]  # (rows, states, slots)
    relative: list[Floats]  # (rows, slots)
    by_coefficient: Floats  # (rows, states, times, coefficients)
    groups: Ints  # of the frailty; −1 for a typical one, or if there is none


class CoxCurves:
    """Predictions from data set ``i``, at increasing ``times``."""

    def __init__(self, fits: Fits, i: int, times: Floats) -> None:
        self.fits, self.times, self.sets = fits, times, fits.sets.as_weighted(i)
        self.covariance = fits.stacked.covariances[i]
        maxima = [fit.likelihood(i, fit.cohort_risk) for fit in fits.causes]
        self.likelihoods = [likelihood for likelihood, _ in maxima]
        self.centres = [centre for _, centre in maxima]
        self.jump_variances = [likelihood.hazard_variance for likelihood in self.likelihoods]
        self.slopes = [likelihood.hazard_slope for likelihood in self.likelihoods]
        pairs = zip(fits.causes, self.likelihoods, strict=True)
        penalised = [fit.penalised(i, likelihood) for fit, likelihood in pairs]
        self.penalised = [own for own in penalised if own is not None]
        # A typical group's frailty of 0 comes last, at the place −1.
        self.frailties = [
            np.append(fit.frailties[i].values if fit.frailties else [], 0.0) for fit in fits.causes
        ]
        self.influence = None
        if not fits.sets.is_plain:
            self.influence = np.vstack([fit.influence(i) for fit in fits.causes])

    def each_row(self, values: Values) -> tuple[Floats, Floats]:
        """States and their variances: (rows, states, times)."""
        n = len(next(iter(values.values())))
        states, variances = np.zeros((2, n, len(self.likelihoods) + 1, len(self.times)))
        for chunk in self._chunks(values):
            q, p = chunk.by_coefficient, chunk.states
            if self.influence is not None:
                states[chunk.rows] = p
                for row in chunk.rows:
                    alone = (chunk.rows == row).astype(float)
                    errors = self._by_unit(*self._slopes(chunk, alone))
                    variances[row] = np.sum(errors**2, axis=0)
                continue
            variance = np.zeros(p.shape)
            if self.penalised:
                for j, alone in enumerate(np.eye(len(chunk.rows))):
                    _, by_jump, _ = self._slopes(chunk, alone)
                    own = self._by_own_frailty(chunk, alone)
                    following, errors = self._frailty_errors(chunk.slots, by_jump, own)
                    q[j] += following
                    variance[j] = np.sum(errors**2, axis=0)
            variance += np.sum(q @ self.covariance * q, axis=-1)
            for k, (slots, a) in enumerate(zip(chunk.slots, chunk.a, strict=True)):
                weight = (chunk.relative[k] ** 2 * self.jump_variances[k][slots])[:, None]
                # Σ weight · (a − P)², expanded so that each sum runs over the slots alone.
                squares = self._sum(k, slots, weight * a**2)[..., 0]
                cross = self._sum(k, slots, weight * a)[..., 0]
                total = self._sum(k, slots, weight * np.ones_like(a))[..., 0]
                variance += squares - 2 * p * cross + p**2 * total
            states[chunk.rows], variances[chunk.rows] = p, np.maximum(variance, 0)
        return states, variances

    def average(self, values: Values) -> tuple[Floats, Floats]:
        """The mean over starting rows, (states, times), and its independent errors, (sources, …).

        The sum of squares over sources is the variance, and differences of errors give that of a
        difference. The sources are the jumps, the coefficients and the sampling of the patients;
        or under weights and clusters, the units.
        """
        sets, starting = self.sets, self.sets.cohort.outcome.starting
        shares = sets.weights[starting] / sets.weights[starting].sum()
        shape = (len(self.likelihoods) + 1, len(self.times))
        states = np.zeros((len(starting), *shape))
        by_coefficient = np.zeros((*shape, len(self.covariance)))
        by_jump: list[Floats] = [np.zeros((len(own), *shape)) for own in self.jump_variances]
        by_own: Floats = np.zeros((len(by_jump), len(self.frailties[0]), *shape))
        for chunk in self._chunks(values):
            states[chunk.rows] = chunk.states
            if self.penalised:
                by_own += self._by_own_frailty(chunk, shares[chunk.rows])
            slots, jumps, coefficients = self._slopes(chunk, shares[chunk.rows])
            by_coefficient += coefficients
            for total, own, slope in zip(by_jump, slots, jumps, strict=True):
                total[own] += slope
        mean = np.tensordot(shares, states, 1)
        by_patient = shares[:, None, None] * (states - mean)
        every_slot = [np.arange(len(own)) for own in by_jump]
        if self.influence is not None:
            errors = self._by_unit(every_slot, by_jump, by_coefficient)
            np.add.at(errors, sets.cohort.units.index[starting], by_patient)
            return mean, errors
        unit = np.sqrt(np.diag(self.covariance))
        spectrum, vectors = np.linalg.eigh(self.covariance / np.outer(unit, unit))
        root = unit[:, None] * vectors * np.sqrt(np.maximum(spectrum, 0))
        pairs = zip(by_jump, self.jump_variances, strict=True)
        sources = [slope * np.sqrt(variance)[:, None, None] for slope, variance in pairs]
        if self.penalised:
            following, errors = self._frailty_errors(every_slot, by_jump, by_own)
            by_coefficient += following
            sources.append(errors)
        sources += [np.moveaxis(by_coefficient @ root, -1, 0), by_patient]
        return mean, np.concatenate(sources)

    def _slopes(self, chunk: _Chunk, shares: Floats) -> tuple[list[Ints], list[Floats], Floats]:
        """The derivatives of Σ shares · states, in the jumps of each cause's slots and in β."""
        used = np.flatnonzero(shares)
        by_jump = []
        for k, slots in enumerate(chunk.slots):
            relative = chunk.relative[k][used] * shares[used, None]
            slope = np.einsum("rks,rs->sk", chunk.a[k][used], relative)[..., None]
            slope = slope - np.tensordot(relative.T, chunk.states[used], 1)
            by_jump.append(slope * (self.likelihoods[k].risk.time[slots, None, None] <= self.times))
        return chunk.slots, by_jump, np.tensordot(shares[used], chunk.by_coefficient[used], 1)

    def _by_own_frailty(self, chunk: _Chunk, shares: Floats) -> Floats:
        """The derivatives of Σ shares · states at fixed jumps: (causes, groups + 1, …)."""
        used = np.flatnonzero(shares)
        states = chunk.states[used]
        found = np.zeros((len(chunk.slots), len(self.frailties[0]), *states.shape[1:]))
        for k, slots in enumerate(chunk.slots):
            jumps = (chunk.relative[k][used] * self.likelihoods[k].hazard[slots])[:, None]
            slope = self._sum(k, slots, chunk.a[k][used] * jumps)[..., 0]
            slope -= states * self._sum(k, slots, jumps)[..., 0]
            np.add.at(found[k], chunk.groups[used], shares[used, None, None] * slope)
        return found

    def _frailty_errors(
        self, slots: list[Ints], by_jump: list[Floats], by_own: Floats
    ) -> tuple[Floats, Floats]:
        """What frailties add to an estimate's derivatives in β, and their independent errors."""
        shape = by_own.shape[2:]
        following, errors = [], []
        for k, information in enumerate(self.penalised):
            at = self.likelihoods[k]
            slopes = np.zeros((len(at.risk.time), *shape))
            slopes[slots[k]] = by_jump[k]
            by_event = slopes.reshape(len(slopes), -1)[at.risk.event_slot] / at.total[:, None]
            # A higher frailty lowers the baseline jumps at which its group is at risk.
            lowered = information.blocks.groups.sums(at.expected(by_event))
            by_frailty = by_own[k, :-1].reshape(lowered.shape) - lowered
            following.append(-by_frailty.T @ information.response)
            errors.append(information.errors(by_frailty))
        return np.hstack(following).reshape(*shape, -1), np.vstack(errors).reshape(-1, *shape)

    def _by_unit(self, slots: list[Ints], by_jump: list[Floats], by_coefficient: Floats) -> Floats:
        """Each unit's effect on an estimate with these derivatives: (units, states, times)."""
        assert self.influence is not None
        errors = np.moveaxis(by_coefficient @ self.influence, -1, 0)
        for likelihood, own, slope in zip(self.likelihoods, slots, by_jump, strict=True):
            slopes = np.zeros((len(likelihood.risk.time), *errors.shape[1:]))
            slopes[own] = slope
            residuals = likelihood.hazard_residuals(slopes.reshape(len(slopes), -1))
            errors += self.fits.sets.cohort.units.sums(residuals).reshape(errors.shape)
        return errors

    def _sum(self, k: int, slots: Ints, terms: Floats, columns: Floats | None = None) -> Floats:
        """Σ_s terms[..., s] · columns[s], over the slots up to each time: (..., times, columns)."""
        columns = np.ones((len(slots), 1)) if columns is None else columns
        slot_times = self.likelihoods[k].risk.time[slots]
        stops = np.searchsorted(slot_times, self.times, side="right")
        flat = terms.reshape(int(np.prod(terms.shape[:-1])), len(slots))
        parts = [flat[:, a:b] @ columns[a:b] for a, b in itertools.pairwise([0, *stops])]
        return np.cumsum(np.stack(parts, 1), 1).reshape(*terms.shape[:-1], len(stops), -1)

    def _chunks(self, values: Values) -> Iterator[_Chunk]:
        cohort, designs = self.fits.sets.cohort, [fit.design for fit in self.fits.causes]
        strata = np.array([cohort.stratum(design, values) for design in designs])
        matrices = [d.matrix(values) - c for d, c in zip(designs, self.centres, strict=True)]
        none = np.zeros(strata.shape[1])
        offsets = np.array([d.offset(values) if d.offsets else none for d in designs])
        frailty = values.get(GROUP, np.full(strata.shape[1], -1)).astype(int)
        groups, group = np.unique(strata, axis=1, return_inverse=True)
        for g, own in enumerate(groups.T):
            risks = [likelihood.risk for likelihood in self.likelihoods]
            slots = [
                np.flatnonzero((risk.stratum == stratum) & (risk.time <= self.times[-1]))
                for risk, stratum in zip(risks, own, strict=True)
            ]
            members = np.flatnonzero(group.ravel() == g)
            width = sum(map(len, slots)) + len(self.times) * len(self.covariance)
            step = max(1, CHUNK // width)
            for rows in np.split(members, np.arange(step, len(members), step)):
                theirs: list[Floats] = [matrix[rows] for matrix in matrices]
                yield self._chunk(rows, slots, theirs, offsets[:, rows], frailty[rows])

    def _chunk(
        self, rows: Ints, slots: list[Ints], matrices: list[Floats], offsets: Floats, groups: Ints
    ) -> _Chunk:
        event_times = [like.risk.time[s] for like, s in zip(self.likelihoods, slots, strict=True)]
        grid = np.unique(np.concatenate(event_times))
        places = [np.searchsorted(grid, t) for t in event_times]
        hazards, relative = np.zeros((len(rows), len(slots), len(grid))), []
        for k, like in enumerate(self.likelihoods):
            effects = like.risk.design.effects(like.coef, like.risk.functions[slots[k]])
            eta = matrices[k] @ effects.T + offsets[k, :, None]
            if self.penalised:
                eta += self.frailties[k][groups, None]
            relative.append(np.exp(np.minimum(eta, 150)))
            hazards[:, k, places[k]] = relative[k] * like.hazard[slots[k]]
        path = state_probabilities(hazards)
        states = path[..., np.searchsorted(grid, self.times, side="right")]

        total = hazards.sum(axis=1, keepdims=True)
        rate = exit_rate(total)
        rate_slope = np.where(total > 1e-6, (np.exp(-total) - rate) / np.maximum(total, 1e-6), -0.5)
        survival_before, incidence_after = path[:, :1, :-1], path[:, 1:, 1:]
        shared = incidence_after + survival_before * hazards * rate_slope
        direct = (survival_before * rate)[:, 0]
        a: list[Floats] = []
        by_coefficient = []
        for k, like in enumerate(self.likelihoods):
            design, own = like.risk.design, slots[k]
            a.append(np.pad(shared[..., places[k]], [(0, 0), (1, 0), (0, 0)]))
            a[k][:, k + 1] += direct[:, places[k]]
            jumps = like.risk.functions[own][:, design.function_of] * like.hazard[own, None]
            columns = np.hstack([jumps, self.slopes[k][own]])
            r = relative[k][:, None]
            sums = self._sum(k, own, a[k] * r, columns)
            sums -= states[..., None] * self._sum(k, own, r, columns)
            through_risk, through_jump = np.split(sums, 2, axis=-1)
            x = matrices[k][:, None, None, design.column_of]
            by_coefficient.append(x * through_risk - through_jump)
        return _Chunk(
            rows, states, slots, a, relative, np.concatenate(by_coefficient, axis=-1), groups
        )
