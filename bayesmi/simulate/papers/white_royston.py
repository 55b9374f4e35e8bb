"""White and Royston (2009), section 4."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from bayesmi.simulate.hazards import Hazard, Weibull, correlated_normals, event_times
from bayesmi.simulate.missingness import make_missing
from bayesmi.simulate.scenarios import JOINT, REFERENCE, Coefficient, Method, Sample, Scenario

RATE = 0.002
VARIANTS = ("", "-high-censoring", "-low-missing", "-shape2", "-administrative")


def _size(effect: float) -> int:
    """The paper's rule: 90% power at an effect of 1 SD takes 84. A null effect counts as 0.5."""
    return round(84 / (effect or 0.5) ** 2)


def _one(binary: bool, beta: float, variant: str, rng: np.random.Generator, n: int) -> Sample:
    x = rng.integers(2, size=n).astype(float) if binary else rng.standard_normal(n)
    shape = 2 if variant == "-shape2" else 1
    dropout = Hazard(Weibull(0.01 if variant == "-high-censoring" else RATE, shape))
    death = Hazard(Weibull(RATE, shape), {"x": beta})
    if variant == "-administrative":
        full = event_times({"x": x}, death, end=np.log(2) / RATE, seed=rng)
    else:
        full = event_times({"x": x}, death, censoring=dropout, seed=rng)
    share = 0.2 if variant == "-low-missing" else 0.5
    return Sample(make_missing(full, "x", share, seed=rng), full)


def _two(
    rho: float, effects: dict[str, float], mar: bool, rng: np.random.Generator, n: int
) -> Sample:
    x, z = correlated_normals(rng, n, rho)
    death, dropout = Hazard(Weibull(RATE), effects), Hazard(Weibull(RATE))
    full = event_times({"x": x, "z": z}, death, censoring=dropout, seed=rng)
    chance = special.expit(z) if mar else 0.5
    return Sample(full.assign(x=full["x"].mask(rng.random(n) < chance)), full)


def _methods(*forms: str) -> dict[str, Method]:
    return REFERENCE | {form: Method("fcs", {"outcome": form}) for form in forms} | JOINT


def scenarios() -> Iterator[Scenario]:
    for kind, effect, variant in itertools.product(("binary", "normal"), (0, 0.5, 1), VARIANTS):
        beta = effect * (2 if kind == "binary" else 1)
        yield Scenario(
            f"white-royston/{kind}-beta{effect}{variant}",
            "Surv(time, status) ~ x",
            functools.partial(_one, kind == "binary", beta, variant),
            _size(effect),
            [Coefficient("x", beta)],
            _methods("no-t", "logt", "t", "t2", "na", "cox", "cox*"),
        )
    sizes = (0, 0.25, 0.5)
    for rho, (x, z) in itertools.product((0, 0.5), [*itertools.product(sizes, sizes), (1, 1)]):
        effects = {"x": x, "z": z}
        mar = x == 1
        yield Scenario(
            f"white-royston/mar-rho{rho}" if mar else f"white-royston/mcar-rho{rho}-x{x}-z{z}",
            "Surv(time, status) ~ x + z",
            functools.partial(_two, rho, effects, mar),
            _size(x),
            [Coefficient(term, truth) for term, truth in effects.items()],
            _methods("logt", "t", "t2", "na", "na-int", "cox*"),
        )
