"""The likelihood of all hazards at once. Arrays have a row for each hazard.

    log likelihood of a row = Σ_hazards [event] · log h(exit) − ∫ h(t) dt over (entry, exit]

Pooled matched sets have a logistic regression's instead: Σ [event] · log h − log(1 + Σ h).

A *period* is a run of cells in which no effect changes. A hazard with constant effects has one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace, Values
from bayesmi.data.cohort import Cohort
from bayesmi.imputation.grouped_times import log_interval_factor
from bayesmi.joint.hazards.follow_up import FollowUp, Place, cell_edges, follow_up
from bayesmi.joint.hazards.proportional import HazardModel, Hazards
from bayesmi.joint.layout import Layout
from bayesmi.joint.pytrees import static, unsaved_pytree
from bayesmi.joint.random_effects import EffectStack
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.terms import Matrix, pick, pick_rows

# Where λ is 0, log λ is so low that its exponential is too.
_NO_RATE = -1000.0
# Steps at four times make five periods. Fewer are padded to that, so that they share their code.
_FEW_PERIODS = 5


class _Accrued(NamedTuple):
    """Where each row stands at some time."""

    period: Ints
    baseline: Floats  # ∫ λ since that period began


@unsaved_pytree
class HazardStack:
    """Those with a changing effect come first. Tables of cells are (hazards, strata, cells)."""

    coefficient_sites: tuple[str, ...] = static()
    rate_sites: tuple[str, ...] = static()
    varying: tuple[int, ...] = static()  # the columns with an effect that changes
    logistic: bool = static()
    to_constant: Floats  # (hazards, columns, those sites' elements): to the constant part of β
    to_varying: Floats  # (such hazards, periods, such columns, the same): to the rest of β(t)
    rate_places: Ints  # of each cell's log λ; −1 where λ is 0
    widths: Floats  # of the cells, on the clock
    periods: Ints  # of the cells
    members: Floats  # (outcomes, hazards): 1 where a hazard is of that outcome
    frailties: EffectStack

    @classmethod
    def build(cls, outcomes: Sequence[Hazards], n_columns: int, cohort: Cohort) -> "HazardStack":
        listed = _in_order(outcomes)
        hazards = [part.hazards[k] for part, k in listed]
        varying = sorted({j for hazard in hazards for j in hazard.varying})
        rate_places, widths, periods = _cell_tables(outcomes, cohort)
        n_periods = _FEW_PERIODS if periods.max() < _FEW_PERIODS else periods.shape[-1]

        # The effects are linear in the sites, so each element in turn is set to 1 to find its part.
        shapes = {part.beta_site: part.beta_prior.weights.shape[:2] for part in outcomes}
        shapes |= {p.added_site: p.added.prior.mean.shape for p in outcomes if p.added is not None}
        layout = Layout.of(shapes)
        ones = layout.unravel(np.eye(layout.size))
        to_constant = np.zeros((len(hazards), n_columns, layout.size))
        n_varying = sum(bool(hazard.varying) for hazard in hazards)
        to_varying = np.zeros((n_varying, n_periods, len(varying), layout.size))
        for i, ((part, k), hazard) in enumerate(zip(listed, hazards, strict=True)):
            beta = part.with_added(ones, k, np)
            to_constant[i] = hazard.constant_effects(beta, n_columns).T
            if hazard.varying:
                own, first_cells = np.unique(periods[i, 0], return_index=True)
                effects = np.moveaxis(hazard.varying_effects(beta)[:, first_cells], 0, -1)
                to_varying[i, own[:, None], np.searchsorted(varying, hazard.varying)] = effects

        members = np.array([[part is own for own, _ in listed] for part in outcomes], float)
        frailties = [
            (part.frailty, [listed.index((part, k)) for k in range(len(part.hazards))])
            for part in outcomes
            if part.frailty is not None
        ]
        return cls(
            coefficient_sites=layout.sites,
            rate_sites=tuple(part.rate_site for part in outcomes),
            varying=tuple(varying),
            logistic=any(part.logistic for part in outcomes),
            to_constant=to_constant,
            to_varying=to_varying,
            rate_places=rate_places,
            widths=widths,
            periods=periods,
            members=members,
            frailties=EffectStack.build(frailties, len(hazards)),
        )

    def log_likelihood(
        self, parameters: Parameters, x: Matrix, values: Values, followed: FollowUp, xp: Namespace
    ) -> Floats:
        """(outcomes, rows of ``x``). ``values`` has the groups of any frailty."""
        beta = xp.concatenate([parameters[site].ravel() for site in self.coefficient_sites])
        frailties = self.frailties.at(parameters, values, xp)
        eta = x.times((self.to_constant * beta).sum(axis=-1), xp, frailties)

        # What the discrete gaps cannot change is worked out once for each row.
        changing, unit = x.rows(self.varying, xp)
        if unit is None:
            followed = jax.tree.map(lambda own: pick(own, x.unit), followed)
        log_baseline, cumulative = self._at_exit(parameters, beta, changing, followed, xp)
        log_hazard, event = pick(log_baseline, unit) + eta, pick(followed.event, unit)
        accrued = pick(cumulative, unit) * xp.exp(eta)
        found = self.members @ (event * log_hazard - accrued)
        if followed.interval is None:
            return found
        interval = pick(followed.interval, unit)
        if self.logistic:
            # A control has accrued its whole interval, and a case none of it.
            odds = self.members @ (accrued + interval * xp.exp(log_hazard))
            return self.members @ (event * log_hazard) - xp.log1p(odds)
        return found + log_interval_factor(log_hazard, event, interval, self.members, xp)

    def _at_exit(
        self, parameters: Parameters, beta: Floats, x: Floats, followed: FollowUp, xp: Namespace
    ) -> tuple[Floats, Floats]:
        """log h(exit) and H without the constant effects. ``x`` has the ``varying`` columns."""
        sites = [parameters[site] for site in self.rate_sites]
        log_rates = pick(xp.concatenate([np.array([_NO_RATE]), *sites]), 1 + self.rate_places)
        whole_cells, cells = xp.exp(log_rates) * self.widths, np.arange(self.widths.shape[-1])
        period = self.periods[:, 0]
        is_earlier = (cells[:, None] < cells) & (period[:, :, None] == period[:, None])
        table = xp.stack([log_rates, whole_cells @ (1.0 * is_earlier)]).reshape(2, -1)

        def reached(place: Place) -> tuple[Floats, _Accrued]:
            log_rate, before = pick(table, place.cell)
            own = pick(self.periods.ravel(), place.cell)
            return log_rate, _Accrued(own, before + xp.exp(log_rate) * place.elapsed)

        log_baseline, exit_ = reached(followed.exit)
        entry = None if followed.entry is None else reached(followed.entry)[1]
        cumulative = exit_.baseline if entry is None else exit_.baseline - entry.baseline
        if not self.varying:
            return log_baseline, cumulative

        # The arrays from here have a row only for each hazard with an effect that changes.
        n, n_periods, n_columns, _ = self.to_varying.shape
        effects, periods = (self.to_varying * beta).sum(axis=-1), np.arange(n_periods)[:, None]

        def log_ratio(end: _Accrued) -> Floats:
            place = end.period[:n] + n_periods * np.arange(n, dtype=np.int32)[:, None]
            return (pick(effects.reshape(-1, n_columns).T, place) * x[:, None]).sum(axis=0)

        at_exit, passed = log_ratio(exit_), periods < exit_.period[:n, None]
        total = exit_.baseline[:n] * xp.exp(at_exit)
        if entry is not None:
            total = total - entry.baseline[:n] * xp.exp(log_ratio(entry))
            passed &= periods >= entry.period[:n, None]
        ratios = xp.where(passed, xp.exp(effects @ x), 0.0)  # (hazards, periods, rows)
        whole = whole_cells[:n] @ (1.0 * (period[:n, :, None] == periods.T))  # by stratum
        if whole.shape[1] == 1:
            total = total + (whole @ ratios)[:, 0]
        else:
            own = pick_rows(whole.reshape(-1, n_periods), followed.exit.cell[:n] // len(cells))
            total = total + (own.mT * ratios).sum(axis=1)
        return (
            xp.concatenate([log_baseline[:n] + at_exit, log_baseline[n:]]),
            xp.concatenate([total, cumulative[n:]]),
        )


def _in_order(outcomes: Sequence[Hazards]) -> list[tuple[Hazards, int]]:
    listed = [(part, k) for part in outcomes for k in range(len(part.hazards))]
    return sorted(listed, key=lambda own: not own[0].hazards[own[1]].varying)


def _evened(outcomes: Sequence[Hazards]) -> tuple[list[HazardModel], tuple[int, int, int]]:
    """The hazards in order, with as many cells each; and the shape of a table of cells."""
    hazards = [part.hazards[k] for part, k in _in_order(outcomes)]
    strata, cells = np.max([hazard.baseline.index.shape for hazard in hazards], axis=0).tolist()
    evened = [replace(hazard, baseline=hazard.baseline.padded(cells)) for hazard in hazards]
    return evened, (len(hazards), strata, cells)


def _cell_tables(outcomes: Sequence[Hazards], cohort: Cohort) -> tuple[Ints, Floats, Ints]:
    hazards, shape = _evened(outcomes)
    places, widths, periods = np.full(shape, -1), np.zeros(shape), np.zeros(shape, int)
    sizes = [len(part.rate_prior.mean) for part in outcomes]
    for i, (hazard, (part, _)) in enumerate(zip(hazards, _in_order(outcomes), strict=True)):
        baseline, first = hazard.baseline, sum(sizes[: outcomes.index(part)])
        places[i, : len(baseline.index)] = np.where(baseline.index < 0, -1, first + baseline.index)
        widths[i, : len(baseline.index)] = np.diff(
            cell_edges(baseline, hazard.timing.clock(cohort))
        )
        functions = baseline.functions[:, list(hazard.functions)]
        is_used = baseline.index.max(axis=0) >= 0
        periods[i, :, 1:] = np.cumsum(np.diff(functions, axis=0).any(axis=1) & is_used[1:])
    return places, widths, periods


def stacked_follow_up(outcomes: Sequence[Hazards], cohort: Cohort, rows: Ints) -> FollowUp:
    """For the ``HazardStack`` of these outcomes. Its cells are places in a flattened table."""
    hazards, (_, strata, cells) = _evened(outcomes)
    each = [follow_up(hazard.timing, hazard.baseline, cohort, rows) for hazard in hazards]
    found = cast(FollowUp, jax.tree.map(lambda *own: np.stack(own), *each))
    for place in (found.exit, found.entry):
        if place is not None:
            place.cell[:] += strata * cells * np.arange(len(hazards))[:, None]
    return found
