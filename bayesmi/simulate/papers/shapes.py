"""The formula is true, but x is not normal and linear in z. Our own designs."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.simulate.papers.three_covariates import (
    complete_covariates,
    followed,
    scenario_of,
    with_gaps,
)
from bayesmi.simulate.scenarios import Sample, Scenario


class CovariateShape(NamedTuple):
    effect: float
    draw: Callable[[np.random.Generator, Floats, Floats], Floats]  # x, given z and w


def _bimodal(rng: np.random.Generator, z: Floats, _: Floats) -> Floats:
    is_upper = rng.random(len(z)) < 0.25
    return rng.normal(0.3 * z + 2 * is_upper, 0.4)


def _zeros(rng: np.random.Generator, z: Floats, _: Floats) -> Floats:
    is_exposed = rng.random(len(z)) < special.expit(0.6 * z - 0.3)
    return np.where(is_exposed, rng.gamma(2, size=len(z)), 0.0)


def _count(rng: np.random.Generator, z: Floats, _: Floats) -> Floats:
    size, mean = 0.7, np.exp(1 + 0.4 * z)
    return np.asarray(rng.negative_binomial(size, size / (size + mean)), float)


def _bounded(rng: np.random.Generator, z: Floats, _: Floats) -> Floats:
    log_odds = 1.5 + 0.6 * z
    return 4 * rng.beta(4 * special.expit(log_odds), 4 * special.expit(-log_odds))


SHAPES = {
    "normal": CovariateShape(0.7, lambda rng, z, w: rng.normal(0.5 * z)),
    "skewed": CovariateShape(0.5, lambda rng, z, w: rng.lognormal(0.3 * z, 0.7)),
    "heavy": CovariateShape(0.7, lambda rng, z, w: 0.5 * z + 0.6 * rng.standard_t(3, len(z))),
    "bimodal": CovariateShape(0.7, _bimodal),
    "zeros": CovariateShape(0.5, _zeros),
    "count": CovariateShape(0.12, _count),
    "bounded": CovariateShape(-0.8, _bounded),
    "spread": CovariateShape(0.7, lambda rng, z, w: rng.normal(0.4 * z, 0.8 * np.exp(0.45 * z))),
    "curved": CovariateShape(0.7, lambda rng, z, w: rng.normal(0.6 * (z**2 - 1), 0.6)),
    "interaction": CovariateShape(0.7, lambda rng, z, w: rng.normal(0.8 * z * (2 * w - 1), 0.6)),
}
OTHER_EFFECTS = {"z": 0.5, "w": -0.4}


def _generate(name: str, rng: np.random.Generator, n: int) -> Sample:
    data, (effect, draw) = complete_covariates(rng, n), SHAPES[name]
    x = data["x"] = draw(rng, data["z"].to_numpy(), data["w"].to_numpy())
    log_hazard = effect * (x - x.mean()) + data[list(OTHER_EFFECTS)].dot([*OTHER_EFFECTS.values()])
    return with_gaps(followed(data, 8 / np.exp(log_hazard), rng), rng)


def scenarios() -> Iterator[Scenario]:
    for name, shape in SHAPES.items():
        effects = {"x": shape.effect} | OTHER_EFFECTS
        yield scenario_of(f"shapes/{name}", functools.partial(_generate, name), 10_000, effects)
