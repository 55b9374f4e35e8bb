"""A treatment w that x and z confound. Our own designs.

x is 40% missing, depending on the treatment and the outcome. A randomised twin of each design
gives the true marginal effects.
"""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.simulate.papers.three_covariates import NO_TRUTH, observed, scenario_of, without_x
from bayesmi.simulate.scenarios import Sample, Scenario

EFFECTS = {"x": 0.6, "z": 0.3, "w": -0.7}
# How much the treatment's log hazard ratio grows with x.
MODIFIERS = {"constant": 0.0, "modified": 0.4}


def _generate(modifier: float, randomised: bool, rng: np.random.Generator, n: int) -> Sample:
    z = rng.normal(size=n)
    x = 0.4 * z + 0.9 * rng.normal(size=n)
    chance = 0.5 if randomised else special.expit(-0.3 + 0.7 * x + 0.4 * z)
    data = pd.DataFrame({"x": x, "z": z, "w": 1.0 * (rng.random(n) < chance)})
    log_hazard = data.dot([*EFFECTS.values()]) + modifier * x * data["w"]
    full = observed(data, rng.exponential(8 / np.exp(log_hazard)), rng.uniform(2, 12, n))
    return without_x(full, special.expit(-0.4 + 0.8 * full["w"] - 0.9 * full["status"]), rng)


def scenarios() -> Iterator[Scenario]:
    for name, modifier in MODIFIERS.items():
        for suffix in ("", "-randomised"):
            generator = functools.partial(_generate, modifier, bool(suffix))
            effects = NO_TRUTH if modifier else EFFECTS
            yield scenario_of(f"treatment/{name}{suffix}", generator, 1000, effects)
