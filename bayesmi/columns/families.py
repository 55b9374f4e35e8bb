"""The covariate families: one definition each, for NumPy and JAX.

A family turns linear predictors ``eta`` of shape (..., width, n) and unconstrained parameters
``extra`` of shape (..., n_extra) into a distribution for ``y`` of shape (..., n). A discrete ``y``
is the position of its level; a continuous ``y`` is on the transformed, standardised scale.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace
from bayesmi.errors import check_choice, read_mapping

# Log odds are cut off here, so that odds never overflow and each family needs one logarithm.
_MOST = 300.0


def _expit(x: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


@dataclass(frozen=True)
class Family:
    name: ClassVar[str]
    description: ClassVar[str]
    extra_name: ClassVar[str] = "extra"
    n_levels: int = 0

    @property
    def width(self) -> int:
        return 1

    @property
    def n_extra(self) -> int:
        return 0

    def log_prob(self, eta: Floats, extra: Floats, y: Floats, xp: Namespace) -> Floats:
        raise NotImplementedError

    def transform(self, x: Floats, xp: Namespace) -> Floats:
        """A continuous covariate on the scale on which it is modelled."""
        return x

    def untransform(self, y: Floats, xp: Namespace) -> Floats:
        return y

    def label(self, name: str) -> str:
        """What ``transform`` makes of a column, as a formula would write it."""
        return name

    def start(self, y: Floats) -> tuple[Floats, Floats]:
        """Intercepts and extra parameters that fit the marginal distribution of ``y``."""
        return np.zeros(self.width), np.zeros(self.n_extra)

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(Family):
    """y ~ N(eta, σ²), with extra = log σ."""

    name = "normal"
    description = "linear regression"
    extra_name = "log_sd"

    @property
    def n_extra(self) -> int:
        return 1

    def log_prob(self, eta: Floats, extra: Floats, y: Floats, xp: Namespace) -> Floats:
        residual = (y - eta[..., 0, :]) * xp.exp(-extra)
        return -0.5 * residual**2 - extra - 0.5 * np.log(2 * np.pi)

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        return eta[0] + np.exp(extra[0]) * rng.standard_normal(eta.shape[1:])


@dataclass(frozen=True)
class LogNormal(Normal):
    """log(x + shift) is normal."""

    name = "lognormal"
    description = "linear regression of the logarithm"
    shift: float = 0.0

    def transform(self, x: Floats, xp: Namespace) -> Floats:
        return xp.log(x + self.shift)

    def untransform(self, y: Floats, xp: Namespace) -> Floats:
        return xp.exp(y) - self.shift

    def label(self, name: str) -> str:
        if self.shift == 0:
            return f"log({name})"
        return f"log({name} {'+' if self.shift > 0 else '-'} {abs(self.shift):g})"


@dataclass(frozen=True)
class Discrete(Family):
    def score(self, eta: Floats, extra: Floats, y: Floats) -> Floats:
        """The derivative of ``log_prob`` in eta and extra: (width + n_extra, n)."""
        raise NotImplementedError

    def log_probs(self, eta: Floats, extra: Floats) -> Floats:
        """The log probability of every level: (n_levels, n)."""
        levels = np.arange(self.n_levels)[:, None] + np.zeros(eta.shape[-1])
        return self.log_prob(eta, extra, levels, np)

    def information(self, eta: Floats, extra: Floats) -> Floats:
        """The expected outer product of the score: (width + n_extra, width + n_extra, n)."""
        ones = np.ones(eta.shape[-1])
        scores = np.array([self.score(eta, extra, y * ones) for y in range(self.n_levels)])
        return np.einsum("ln,lan,lbn->abn", np.exp(self.log_probs(eta, extra)), scores, scores)

    def draw(self, eta: Floats, extra: Floats, rng: np.random.Generator) -> Floats:
        return draw_category(self.log_probs(eta, extra), rng).astype(float)

    def _shares(self, y: Floats) -> Floats:
        counts = np.bincount(y.astype(int), minlength=self.n_levels) + 0.5
        return counts / counts.sum()

    def start(self, y: Floats) -> tuple[Floats, Floats]:
        shares = self._shares(y)
        return np.log(shares[1:] / shares[0]), np.zeros(0)


@dataclass(frozen=True)
class Binary(Discrete):
    """logit P(y = 1) = eta."""

    name = "binary"
    description = "logistic regression"

    def log_prob(self, eta: Floats, extra: Floats, y: Floats, xp: Namespace) -> Floats:
        return -xp.log(1 + xp.exp(xp.minimum((1 - 2 * y) * eta[..., 0, :], _MOST)))

    def score(self, eta: Floats, extra: Floats, y: Floats) -> Floats:
        return y - _expit(eta)

    def information(self, eta: Floats, extra: Floats) -> Floats:
        chance = _expit(eta)
        return (chance * (1 - chance))[None]


@dataclass(frozen=True)
class Ordinal(Discrete):
    """logit P(y > l) = eta − c_l, with c_0 = 0 and extra = log(c_l − c_(l−1))."""

    name = "ordinal"
    description = "proportional-odds regression"
    extra_name = "log_steps"

    @property
    def n_extra(self) -> int:
        return self.n_levels - 2

    def log_prob(self, eta: Floats, extra: Floats, y: Floats, xp: Namespace) -> Floats:
        # P(y) = expit(eta - lower) * expit(upper - eta) * (1 - exp(lower - upper)), which
        # takes no difference of probabilities. Open ends drop their factors.
        gaps, zero = xp.exp(extra), xp.zeros((*extra.shape[:-1], 1))
        by_level = [
            (gaps[..., None, :] * np.tri(self.n_levels, self.n_extra, k=-2)).sum(axis=-1),
            xp.concatenate([zero + 1, xp.exp(-gaps), zero], axis=-1),
            xp.concatenate([zero, xp.log(-xp.expm1(-gaps)), zero], axis=-1),
        ]
        is_level = 1.0 * (y[..., None, :] == np.arange(self.n_levels)[:, None])
        lower, ratio, inner = xp.unstack(xp.stack(by_level, axis=-2) @ is_level, axis=-2)
        past = eta[..., 0, :] - lower
        odds = xp.exp(xp.clip(past, -_MOST, _MOST))
        return inner - xp.log((1 + (y > 0) / odds) * (1 + ratio * odds))

    def score(self, eta: Floats, extra: Floats, y: Floats) -> Floats:
        gaps = np.exp(extra)[:, None]
        level = np.arange(1, self.n_levels - 1)[:, None]
        below = (y > 0) * _expit(((y > level) * gaps).sum(0) - eta[0])
        above = (y < self.n_levels - 1) * _expit(eta[0] - ((y >= level) * gaps).sum(0))
        by_gap = (y >= level) * above - (y > level) * below + (y == level) / np.expm1(gaps)
        return np.vstack([below - above, gaps * by_gap])

    def start(self, y: Floats) -> tuple[Floats, Floats]:
        below = np.cumsum(self._shares(y))[:-1]
        cuts = np.log(below / (1 - below))
        return -cuts[:1], np.log(np.diff(cuts))


@dataclass(frozen=True)
class Nominal(Discrete):
    """log P(y = l) / P(y = 0) = eta_l."""

    name = "nominal"
    description = "multinomial logistic regression"

    @property
    def width(self) -> int:
        return self.n_levels - 1

    def log_prob(self, eta: Floats, extra: Floats, y: Floats, xp: Namespace) -> Floats:
        logits = xp.unstack(xp.minimum(eta, _MOST), axis=-2)
        own = sum((y == level + 1) * logit for level, logit in enumerate(logits))
        return own - xp.log(1 + sum(xp.exp(logit) for logit in logits))

    def score(self, eta: Floats, extra: Floats, y: Floats) -> Floats:
        return (y == np.arange(1, self.n_levels)[:, None]) - self._chances(eta)

    def information(self, eta: Floats, extra: Floats) -> Floats:
        chances = self._chances(eta)
        return chances * (np.eye(self.width)[:, :, None] - chances[:, None])

    def _chances(self, eta: Floats) -> Floats:
        top = np.maximum(eta.max(axis=0), 0)
        odds = np.exp(eta - top)
        return odds / (np.exp(-top) + odds.sum(axis=0))


FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Normal, LogNormal, Binary, Ordinal, Nominal)
}

FLEXIBLE = "flexible"
"""A normal family under a learnt transformation. It needs the joint model; see its ``choosing``."""


def draw_category(log_weights: Floats, rng: np.random.Generator) -> Ints:
    """Draw a row for each column of unnormalised log weights."""
    total = np.cumsum(np.exp(log_weights - log_weights.max(axis=0)), axis=0)
    return (total[:-1] <= rng.random(total.shape[1]) * total[-1]).sum(axis=0)


def read_families(families: object) -> dict[str, str]:
    found = read_mapping(
        "families", families or None, "columns to families, as in {'bili': 'lognormal'}"
    )
    for name, family in found.items():
        check_choice(f"family for {name!r}", family, [None, FLEXIBLE, *FAMILIES])
    return dict(found)


def draw_one_each(log_weights: Floats, group: Ints, rng: np.random.Generator) -> Ints:
    """A place in each of the sorted groups. The largest log weight plus Gumbel noise is a draw."""
    noisy = log_weights + rng.gumbel(size=len(group))
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    best = np.flatnonzero(noisy == np.maximum.reduceat(noisy, starts)[group - group[0]])
    return best[np.searchsorted(best, starts)]
