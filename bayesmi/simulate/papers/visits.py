"""Gaps in covariates that change from visit to visit. Both designs are our own.

A continuous x and a binary b are known at entry. Later, x is more often missing at the visit
before an event. In ``mixed`` each patient has a level and a slope. In ``hendry`` the times come
from Hendry's (2014) generator, with his effects, and each visit's values are drawn afresh.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.simulate.missingness import make_missing
from bayesmi.simulate.scenarios import JOINT, REFERENCE, Coefficient, Method, Sample, Scenario
from bayesmi.simulate.time_dependent import hendry

MIXED_EFFECTS = {"x": 0.7, "b": -0.5, "z": 0.4}
HENDRY_EFFECTS = {"x": 2.0, "b": -1.0}
VISITS = 6  # one unit of time apart
BASELINE_RATE = 0.07
# The generator draws each time given that it is under the upper bound, which would shrink the
# effects if many were not. At this rate and bound, under 1 in 1,000 are not.
HENDRY_RATE = 0.2
HENDRY_BOUNDS = (0, 60)


def _with_gaps(full: pd.DataFrame, rng: np.random.Generator) -> Sample:
    data = make_missing(full, "x", 0.33, on={"status": 1.0}, seed=rng)
    data = make_missing(data, "b", 0.25, seed=rng)
    for name in ("x", "b"):
        data[name] = data[name].mask(full["start"] == 0, full[name])
    return Sample(data, full)


def _mixed(rng: np.random.Generator, n: int) -> Sample:
    start, z = np.arange(VISITS), rng.standard_normal((n, 1))
    level, slope = 0.3 * z + rng.normal(0, 0.7, (n, 1)), rng.normal(0.1, 0.12, (n, 1))
    x = level + slope * start + rng.normal(0, 0.6, (n, VISITS))
    b = rng.binomial(1, special.expit(-0.3 + 0.3 * x + rng.standard_normal((n, 1))))
    covariates = {"x": x, "b": b, "z": z}
    log_ratio = sum(MIXED_EFFECTS[name] * own for name, own in covariates.items())
    # The floor keeps a row from being so short that the tie rule would close it.
    wait = np.maximum(rng.exponential(np.exp(-log_ratio) / BASELINE_RATE), 1e-6)
    status = (wait < 1).astype(int)
    attended = status.cumsum(axis=1) == status
    columns = {
        "id": np.arange(1, n + 1)[:, None],
        "start": start,
        "stop": start + np.minimum(wait, 1),
        "status": status,
        **covariates,
    }
    full = {name: np.broadcast_to(own, x.shape)[attended] for name, own in columns.items()}
    return _with_gaps(pd.DataFrame(full), rng)


def _hendry(rng: np.random.Generator, n: int) -> Sample:
    full = hendry(
        n,
        HENDRY_EFFECTS,
        covariates={"b": lambda rng, size: rng.integers(2, size=size)},
        g=lambda x: x / HENDRY_RATE,
        bounds=HENDRY_BOUNDS,
        corrected=False,
        censored=0.25,
        censoring="time",
        seed=rng,
    )
    return _with_gaps(full.drop(columns="episode"), rng)


def carry_forward(data: pd.DataFrame) -> pd.DataFrame:
    return data.fillna(data.groupby("id").ffill())


def scenarios() -> Iterator[Scenario]:
    naive = Method("complete-case", prepare=carry_forward)
    designs = {"mixed": (_mixed, MIXED_EFFECTS), "hendry": (_hendry, HENDRY_EFFECTS)}
    for name, (generator, effects) in designs.items():
        yield Scenario(
            f"visits/{name}",
            f"Surv(start, stop, status, id=id) ~ {' + '.join(effects)}",
            generator,
            400,
            [Coefficient(term, truth) for term, truth in effects.items()],
            REFERENCE | {"carried-forward": naive} | JOINT,
        )
