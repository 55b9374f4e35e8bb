"""Like covariates' models, stacked so that one piece of code serves them all.

Arrays have a row for each covariate. What one lacks and another has is padded with values that
change nothing: a coefficient of 0, an identity T, a normal residual, and limits far away.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace, Values
from bayesmi.columns.families import Family
from bayesmi.columns.measurement import How
from bayesmi.joint.covariates.continuous import Conditional, Interval
from bayesmi.joint.covariates.readings import Readings
from bayesmi.joint.covariates.recorded import Patients, Recorded
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.covariates.skewed_residual import Skew
from bayesmi.joint.covariates.transformation import FAR, Transformation
from bayesmi.joint.pytrees import static, unsaved_pytree
from bayesmi.joint.random_effects import EffectStack
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.site_tables import SiteTables
from bayesmi.joint.terms import Matrix, pick_rows

# At this log κ a skewed residual is normal, to the last digit.
_NO_TAILS = -20.0


@unsaved_pytree
class ContinuousStack:
    sites: tuple[str, ...] = static()  # of their densities
    how: How = static()  # they were measured
    rows: Ints | None  # their places among the continuous covariates; None for all
    tables: SiteTables
    transformation: Transformation | None
    tails_offset: Floats | None  # added to each log κ
    limits: Interval | None
    truncates: bool = static()
    readings: Readings | None  # a covariate with readings stands alone
    effects: EffectStack

    @classmethod
    def build(
        cls,
        members: Sequence[CovariateModel],
        among: Sequence[CovariateModel],
        how: How,
        places: Values,
        n_columns: int,
    ) -> "ContinuousStack":
        """``places`` is from ``site_places``. They use only the first ``n_columns`` predictors."""
        coef = np.zeros((len(members), 1 + any(c.spread for c in members), n_columns))
        pieces = max(len(c.transformation.shares) if c.transformation else 0 for c in members)
        shape, skew = np.zeros((len(members), pieces)), np.zeros((len(members), 2))
        for j, c in enumerate(members):
            coef[j, 0, list(c.predictors)] = places[c.coef_site][0]
            if c.spread is not None:
                coef[j, 1, list(c.spread.predictors)] = places[c.spread_site][0]
            if c.transformation is not None:
                shape[j, : len(c.transformation.shares)] = places[c.shape_site]
            if c.tails is not None:
                skew[j] = places[c.shape_site]
        log_sd = np.array([places[c.extra_site] for c in members])
        tables = {"coef": coef, "log_sd": log_sd}
        tables |= {name: x for name, x in {"shape": shape, "skew": skew}.items() if x.any()}
        ends = np.array([c.support.score_limits if c.support else [-FAR, FAR] for c in members])
        effects = [(effect, [j]) for j, c in enumerate(members) for effect in c.effects]
        return cls(
            sites=tuple(c.observed_site for c in members),
            how=how,
            rows=_rows(members, among),
            tables=SiteTables.build(tables),
            transformation=_transformations(members, pieces) if pieces else None,
            tails_offset=_NO_TAILS * (skew[:, :1] == 0) if skew.any() else None,
            limits=Interval(ends[:, :1], ends[:, 1:]) if np.abs(ends).min() < FAR else None,
            truncates=all(c.support is not None and c.support.truncates for c in members),
            readings=members[0].readings,
            effects=EffectStack.build(effects, len(members)),
        )

    def recorded(self, patients: Patients) -> Recorded:
        return cast(Recorded, jax.tree.map(lambda x: pick_rows(x, self.rows), patients.continuous))

    def given(
        self, tables: Values, x: Matrix, parameters: Parameters, patients: Patients, xp: Namespace
    ) -> Conditional:
        """Their distributions, given the predictors ``x``."""
        lines = skew = None
        if self.transformation is not None:
            lines = self.transformation.lines(tables["shape"], xp)
        if self.tails_offset is not None:
            log_kappa, log_odds = xp.split(tables["skew"], 2, axis=1)
            skew = Skew(log_kappa + self.tails_offset, log_odds)
        offsets = self.effects.at(parameters, patients.values, xp), self.recorded(patients).shift
        eta = sum((own for own in offsets if own is not None), np.zeros((len(self.sites), 1)))
        truncation = self.limits if self.truncates else None
        at_zero = Conditional(eta, tables["log_sd"], lines, self.limits, skew, truncation)
        count, width, n_columns = tables["coef"].shape
        linear = x.times(tables["coef"].reshape(count * width, n_columns), xp)
        return at_zero.moved(linear.reshape(count, width, -1))


def _rows(members: Sequence[CovariateModel], among: Sequence[CovariateModel]) -> Ints | None:
    rows = [among.index(c) for c in members]
    return None if rows == list(range(len(among))) else np.array(rows)


def _transformations(members: Sequence[CovariateModel], pieces: int) -> Transformation:
    """The spare pieces lie beyond every score."""
    knots = np.full((len(members), pieces - 1), FAR)
    log_slopes, shares = np.zeros((2, len(members), pieces))
    for j, own in enumerate(c.transformation for c in members):
        if own is not None:
            size = len(own.shares)
            knots[j, : size - 1], shares[j, :size] = own.knots, own.shares
            log_slopes[j, :size] = own.log_slopes
    return Transformation(knots, log_slopes, shares, Prior(np.zeros(0), np.zeros(0)))


class _Alike(NamedTuple):
    """The covariates of one family, with as many levels."""

    rows: Ints | None  # their places among the discrete covariates
    of_eta: Ints  # for each of their linear predictors, the place of its covariate


@unsaved_pytree
class DiscreteStack:
    """One product gives every linear predictor, family by family."""

    sites: tuple[str, ...] = static()  # of the densities, in that order too
    families: tuple[Family, ...] = static()
    groups: tuple[_Alike, ...]
    tables: SiteTables
    points: Floats  # (covariates, levels): the value that stands for each level
    effects: EffectStack

    @classmethod
    def build(
        cls,
        members: Sequence[CovariateModel],
        among: Sequence[CovariateModel],
        places: Values,
        columns: list[int],
    ) -> "DiscreteStack":
        """``places`` is from ``site_places``. It takes the predictors that ``columns`` lists."""
        by_family: dict[Family, list[CovariateModel]] = {}
        for c in members:
            by_family.setdefault(c.variable.family, []).append(c)
        ordered = [c for alike in by_family.values() for c in alike]
        owners = np.array([among.index(c) for c in ordered for _ in places[c.coef_site]])
        coef, effects = np.zeros((len(owners), len(columns))), []
        for c in members:
            rows = np.flatnonzero(owners == among.index(c))
            coef[rows[:, None], list(map(columns.index, c.predictors))] = places[c.coef_site]
            effects += [(effect, rows.tolist()) for effect in c.effects]
        tables, groups = {"coef": coef}, []
        for family, alike in by_family.items():
            tables[repr(family)] = np.array([c.extra(places) for c in alike])
            of_eta = np.repeat([among.index(c) for c in alike], family.width)
            groups.append(_Alike(_rows(alike, among), of_eta))
        points = np.zeros((len(among), max(len(c.variable.levels) for c in among)))
        for j, c in enumerate(among):
            points[j, : len(c.variable.levels)] = c.variable.points
        return cls(
            sites=tuple(c.observed_site for c in ordered),
            families=tuple(by_family),
            groups=tuple(groups),
            tables=SiteTables.build(tables),
            points=points,
            effects=EffectStack.build(effects, len(owners)),
        )

    def values(self, levels: Floats, xp: Namespace) -> Floats:
        """The values that the positions of levels stand for."""
        return xp.take_along_axis(self.points, levels.astype(np.int32), axis=1)

    def log_probs(
        self,
        tables: Values,
        eta: Floats,
        levels: Floats,
        shift: Floats | None,
        counted: Floats | None,
        xp: Namespace,
    ) -> Floats:
        """(sites, completions). The last three arrays have a row for each covariate."""
        ends = np.cumsum([len(group.of_eta) for group in self.groups])
        found = []
        for family, (rows, of_eta), own in zip(
            self.families, self.groups, xp.split(eta, ends[:-1]), strict=True
        ):
            y = pick_rows(levels, rows)
            shifted = own if shift is None else own + pick_rows(shift, of_eta)
            shifted = shifted.reshape(len(y), family.width, -1)
            log_prob = family.log_prob(shifted, tables[repr(family)], y, xp)
            found.append(log_prob if counted is None else log_prob * pick_rows(counted, rows))
        return xp.concatenate(found)
