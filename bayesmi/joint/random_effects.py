"""A normal random effect for each group: a centre's frailty, or a patient's level or slope.

    η += b_group · (1, or the time),    b ~ N(0, σ²)

The site is not b but e = b · √(1 / σ² + I), where I is roughly what the group's data say about b.
Then e has a posterior SD near 1 whatever σ is. For a pair e is about b / σ, and for a large centre
it is about b in standard errors, which is the form that samples well in each case.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpyro import distributions

from bayesmi.arrays import Floats, Namespace, Values
from bayesmi.joint.pytrees import pytree, static, unsaved_pytree
from bayesmi.joint.site_priors import HalfNormalPrior, Parameters, Prior
from bayesmi.joint.terms import pick

# With more groups than this, the sampler moves the effects as it does the gaps.
MOST_DENSE_GROUPS = 60


@pytree
class RandomEffect:
    """It has a row for each linear predictor that it joins, each with its own σ."""

    name: str = static()
    groups: str = static()  # the key of the values that number the groups
    times: str | None = static()  # for a slope, the key of the values that it multiplies
    latent: bool = static()  # whether there are so many that they are kept only with the gaps
    information: Floats  # I, as (rows, groups)
    sd_prior: HalfNormalPrior

    @property
    def sd_site(self) -> str:
        return f"{self.name}_sd"

    @property
    def site(self) -> str:
        return f"{self.name}_scaled"

    @property
    def priors(self) -> dict[str, Prior]:
        return {self.sd_site: self.sd_prior}

    @property
    def start(self) -> dict[str, Floats]:
        sd = {self.sd_site: self.sd_prior.theta(self.sd_prior.sd / 3)}
        return sd if self.latent else sd | {self.site: np.zeros(self.information.size)}

    def widths(self, parameters: Parameters, xp: Namespace) -> Floats:
        """The prior SD of e, which is √(1 + I σ²): (..., rows, groups)."""
        return xp.sqrt(1 + self.information * parameters[self.sd_site][..., None] ** 2)

    def distribution(self, parameters: Parameters, xp: Namespace) -> distributions.Distribution:
        """That of the site, which lists each row's e in turn."""
        widths = self.widths(parameters, xp).ravel()
        return distributions.Normal(0.0, widths, validate_args=False).to_event(1)

    def values(self, parameters: Parameters, xp: Namespace) -> Floats:
        """b, as (..., rows, groups)."""
        widths, sd = self.widths(parameters, xp), parameters[self.sd_site][..., None]
        return parameters[self.site].reshape(widths.shape) * sd / widths

    def at(self, parameters: Parameters, values: Values, xp: Namespace) -> Floats:
        """What it adds to η, as (..., rows, units). It adds nothing in a typical group, −1."""
        group = values[self.groups]
        if xp is np and (group < 0).all():
            return np.zeros((*parameters[self.sd_site].shape, len(group)))
        added = pick(self.values(parameters, xp), xp.maximum(group, 0).astype(np.int32))
        return added * (group >= 0) * (1.0 if self.times is None else values[self.times])


def random_effect(
    name: str, groups: str, times: str | None, information: Floats, scale: float
) -> RandomEffect:
    rows, size = information.shape
    # A few groups leave log σ with the rounder posterior. Many tie their effects to σ itself, down
    # to the least σ that they can tell from 0.
    knee = np.maximum(3 / size, 2 / np.sqrt(1 + information.sum(axis=1)))
    prior = HalfNormalPrior(np.zeros(rows), np.full(rows, float(scale)), knee)
    return RandomEffect(name, groups, times, size > MOST_DENSE_GROUPS, information, prior)


@unsaved_pytree
class EffectStack:
    """The random effects that join some linear predictors. Those of the same groups go as one."""

    sites: tuple[tuple[tuple[str, str], ...], ...] = static()  # of each one's members: σ's, and e's
    merged: tuple[RandomEffect, ...]
    joins: tuple[Floats, ...]  # (linear predictors, its rows): 1 where a row is added

    @classmethod
    def build(cls, effects: Sequence[tuple[RandomEffect, list[int]]], size: int) -> "EffectStack":
        """Each effect comes with the linear predictor that each of its rows joins."""
        alike: dict[tuple[str, str | None], list[tuple[RandomEffect, list[int]]]] = {}
        for effect, rows in effects:
            alike.setdefault((effect.groups, effect.times), []).append((effect, rows))
        sites, merged, joins = [], [], []
        for members in alike.values():
            own = [effect for effect, _ in members]
            sites.append(tuple((effect.sd_site, effect.site) for effect in own))
            merged.append(replace(own[0], information=np.vstack([e.information for e in own])))
            joins.append(np.eye(size)[:, [j for _, rows in members for j in rows]])
        return cls(tuple(sites), tuple(merged), tuple(joins))

    def at(self, parameters: Parameters, values: Values, xp: Namespace) -> Floats | None:
        """What they add to the linear predictors, by unit; None if there are none."""
        found = []
        for sites, effect, joins in zip(self.sites, self.merged, self.joins, strict=True):
            sd, scaled = (
                xp.concatenate([parameters[s] for s in own]) for own in zip(*sites, strict=True)
            )
            added = effect.at({effect.sd_site: sd, effect.site: scaled}, values, xp)
            found.append(joins @ added)
        return sum(found[1:], found[0]) if found else None
