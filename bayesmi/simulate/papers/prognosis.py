"""Cohorts for risk models. Our own designs.

There are six correlated covariates, of which four matter and x2 is binary. x1, x2 and x3 are each
30% missing, depending on x4.
"""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.simulate.scenarios import Coefficient, Sample, Scenario

EFFECTS = {"x1": 0.5, "x2": 0.5, "x3": 0.4, "x4": -0.3, "x5": 0.0, "x6": 0.0}
STRENGTHS = {"signal": 1.0, "weaker": 0.6, "noise": 0.0}
CORRELATION = 0.3


def _generate(strength: float, competing: bool, rng: np.random.Generator, n: int) -> Sample:
    shared, own = rng.normal(size=(n, 1)), rng.normal(size=(n, len(EFFECTS)))
    full = pd.DataFrame(np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * own)
    full = full.set_axis(list(EFFECTS), axis=1).assign(x2=lambda data: 1.0 * (data["x2"] > 0))
    log_hazard = strength * full.dot([*EFFECTS.values()])
    times = [rng.uniform(1, 12, n), rng.exponential(7 / np.exp(log_hazard))]
    if competing:
        times.append(rng.exponential(12 / np.exp(0.4 * full["x4"])))
    full = full.assign(time=np.min(times, axis=0), status=np.argmin(times, axis=0))
    chance = special.expit(-0.9 + 0.5 * full["x4"])
    gaps = {name: full[name].mask(rng.random(n) < chance) for name in ("x1", "x2", "x3")}
    return Sample(full.assign(**gaps), full)


def scenarios() -> Iterator[Scenario]:
    for name, strength in STRENGTHS.items():
        for suffix in ("", "-competing"):
            yield Scenario(
                f"prognosis/{name}{suffix}",
                f"Surv(time, status) ~ {' + '.join(EFFECTS)}",
                functools.partial(_generate, strength, bool(suffix)),
                300,
                [Coefficient(term, strength * truth) for term, truth in EFFECTS.items()],
            )
