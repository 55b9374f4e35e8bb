"""The posterior draws, with the model and the cohort that give them their meaning."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.data.cohort import Cohort
from bayesmi.design.recast import Recast
from bayesmi.joint.gaps import Gaps
from bayesmi.joint.mcmc.convergence import diagnose
from bayesmi.joint.mcmc.running import Draws
from bayesmi.joint.model import Model
from bayesmi.joint.site_priors import Parameters
from bayesmi.pooling.data_sets import DataSets, gather

BLOCK = 500_000


class Completed(NamedTuple):
    """One draw of every unknown."""

    parameters: Parameters
    fills: Values


@dataclass(frozen=True, eq=False)
class Posterior:
    model: Model
    cohort: Cohort  # the working one
    draws: Draws
    seed: int
    recast: Recast

    @functools.cached_property
    def represented(self) -> Floats | None:
        """How many people each working patient stands for; None if all stand for as many."""
        return self.recast.represented(self.cohort)

    @functools.cached_property
    def parameters(self) -> dict[str, Floats]:
        """Every site, with the chains end to end."""
        return {site: np.concatenate(x) for site, x in self.draws.parameters.items()}

    @functools.cached_property
    def with_effects(self) -> dict[str, Floats]:
        """The same with every random effect. Many groups' are known only at the kept draws."""
        if not self._latent_effects:
            return self.parameters
        kept = {site: x[:, self.draws.kept] for site, x in self.draws.parameters.items()}
        kept |= {site: self.draws.latents[site] for site in self._latent_effects}
        return {site: np.concatenate(x) for site, x in kept.items()}

    @property
    def _latent_effects(self) -> list[str]:
        return [effect.site for effect in self.model.effects if effect.latent]

    @functools.cached_property
    def coefficients(self) -> Floats:
        """(chains, draws, the coefficients of every cause in turn)."""
        return self.model.causes.coefficients(self.draws.parameters)

    @functools.cached_property
    def diagnostics(self) -> tuple[Floats, Floats]:
        """The R-hat and the bulk ESS of each of those."""
        return diagnose(self.coefficients)

    @property
    def n_kept(self) -> int:
        """The number of draws whose gaps are known."""
        chains, _ = self.draws.shape
        return chains * len(self.draws.kept)

    def completed(self, count: int) -> Iterator[Completed]:
        """``count`` evenly spread draws, chain by chain. A draw always has the same fills."""
        for place in (np.arange(count) * 2 + 1) * self.n_kept // (2 * count):
            chain, k = divmod(int(place), len(self.draws.kept))
            yield Completed(self.parameters_at(chain, k), self.fills(chain, k))

    def parameters_at(self, chain: int, k: int) -> Parameters:
        """Every site at a chain's k-th kept draw, with any random effects."""
        draws = self.draws
        parameters = {site: x[chain, draws.kept[k]] for site, x in draws.parameters.items()}
        return parameters | {s: 1.0 * draws.latents[s][chain, k] for s in self._latent_effects}

    def fills(self, chain: int, k: int) -> Values:
        latents = {site: x[chain, k] for site, x in self.draws.latents.items()}
        rng = np.random.default_rng([self.seed, chain, k, 1])
        return self._gaps.draw(self.parameters_at(chain, k), latents, rng)

    def gather(self, fills: Iterable[Values]) -> DataSets:
        """The user's own patients' data sets."""
        sets = gather(self.recast, self.cohort, fills)
        return replace(sets, added_terms=tuple(self.model.added_terms))

    @functools.cached_property
    def _gaps(self) -> Gaps:
        return Gaps(self.model, self.cohort)


def take(parameters: Parameters, draws: slice | int | None) -> dict[str, Floats]:
    """Some of the draws. None gives a single draw its axis."""
    return {site: x[draws] for site, x in parameters.items()}


def count_draws(parameters: Parameters) -> int:
    return len(next(iter(parameters.values())))


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of ``count`` items, small enough that (items, width) stays in the cache."""
    step = max(1, BLOCK // width)
    return (slice(start, start + step) for start in range(0, count, step))
