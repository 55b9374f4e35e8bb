"""Keogh and Morris (2018), section 5.

The effect of x1 in scenario 4 is confirmed by the authors' public example. The other four are
recalled from their Figure 1, not confirmed. The rates give 10% events and 50% drop-out.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Floats
from bayesmi.simulate.hazards import Hazard, Weibull, correlated_normals, event_times
from bayesmi.simulate.scenarios import (
    JOINT,
    REFERENCE,
    LogHazardRatio,
    Method,
    PhTest,
    Sample,
    Scenario,
)


class Rates(NamedTuple):
    event: float
    dropout: float


EFFECTS: dict[int, Callable[[Floats], Floats]] = {
    1: lambda t: 0.5 + 0 * t,
    2: lambda t: 0.1 + 0.2 * t,
    3: lambda t: 0.1 + 0.8 * t**0.3,
    4: lambda t: 0.32 + 1.42 * np.exp(-t) - 0.02 * t**0.7,
    5: lambda t: 4 / (1 + np.exp(1.2 * (t + 0.5))) + 4 / (3 * (1.1 + np.exp(10 - t))) + 0.02,
}
RATES = {
    "1-binary": Rates(event=0.0099, dropout=0.0759),
    "2-binary": Rates(event=0.0080, dropout=0.0752),
    "3-binary": Rates(event=0.0075, dropout=0.0756),
    "4-binary": Rates(event=0.0098, dropout=0.0764),
    "5-binary": Rates(event=0.0104, dropout=0.0761),
    "1-continuous": Rates(event=0.0113, dropout=0.0761),
    "2-continuous": Rates(event=0.0071, dropout=0.0747),
    "3-continuous": Rates(event=0.0062, dropout=0.0757),
    "4-continuous": Rates(event=0.0104, dropout=0.0770),
    "5-continuous": Rates(event=0.0115, dropout=0.0766),
    "4-binary-outcome-dependent": Rates(event=0.0098, dropout=0.0764),
    "2-continuous-low-missing": Rates(event=0.0071, dropout=0.0747),
    # Half have the event. The paper gives no drop-out for this one; its rate is kept.
    "4-binary-many-events": Rates(event=0.0725, dropout=0.0764),
}


def _effect_of_x1(name: str) -> Callable[[Floats], Floats]:
    number, _, _ = name.partition("-")
    return EFFECTS[int(number)]


def _generate(name: str, rng: np.random.Generator, n: int) -> Sample:
    if "binary" in name:
        x1 = (rng.random(n) < 0.2).astype(float)
        x2 = (rng.random(n) < special.expit(x1)).astype(float)
    else:
        x1, x2 = correlated_normals(rng, n, 0.5)
    event = Hazard(Weibull(RATES[name].event), {"x1": _effect_of_x1(name), "x2": 0.5})
    dropout = Hazard(Weibull(RATES[name].dropout))
    full = event_times({"x1": x1, "x2": x2}, event, censoring=dropout, end=10, seed=rng)

    # A third of the cohort can lose x1, a third x2, and a third both at once.
    group = rng.integers(3, size=n)
    loses_x1, loses_x2, loses_both = group == 0, group == 1, group == 2
    other = np.select([loses_x1, loses_x2], [x2, x1], default=0.0)
    d = full["status"].to_numpy()
    if name.endswith("outcome-dependent"):
        chance = special.expit(-0.4 + 0.5 * (other + d + other * d))
    else:
        intercept, both = (-1.2, 0.1) if name.endswith("low-missing") else (0.4, 0.3)
        chance = np.where(loses_both, both, special.expit(intercept + 0.5 * other))
    lost = rng.random(n) < chance
    gaps = {
        "x1": full["x1"].mask(lost & (loses_x1 | loses_both)),
        "x2": full["x2"].mask(lost & (loses_x2 | loses_both)),
    }
    return Sample(full.assign(**gaps), full)


def scenarios() -> Iterator[Scenario]:
    proportional = Method("fcs", formula="Surv(time, status) ~ x1 + x2")
    methods = {"approx": proportional, "smc": Method("smc", formula=proportional.formula)}
    methods |= {"tve-approx": Method("fcs"), "tve-smc": Method("smc")}
    for name in RATES:
        effect = _effect_of_x1(name)
        curve = [LogHazardRatio("x1", t, float(effect(np.asarray(t)))) for t in (1, 5, 9)]
        curve += [LogHazardRatio("x2", t, 0.5) for t in (1, 5, 9)]
        yield Scenario(
            f"keogh-morris/{name}",
            "Surv(time, status) ~ tve(x1) + tve(x2)",
            functools.partial(_generate, name),
            2000,
            [*curve, PhTest("x1"), PhTest("x2")],
            REFERENCE | methods | JOINT,
        )
