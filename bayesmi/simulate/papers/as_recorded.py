"""The formula is true, but the data are coarse, selected or in other units. Our own designs."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.data.covariate import Covariate
from bayesmi.simulate.papers.three_covariates import (
    METHODS,
    complete_covariates,
    followed,
    observed,
    scenario_of,
    without_x,
)
from bayesmi.simulate.scenarios import Method, Sample, Scenario

EFFECTS = {"x": 0.7, "z": -0.5, "w": 0.0}
STRONG_EFFECTS = {"x": 1.2, "z": 0.8, "w": -0.5}
DETECTION_LIMIT = -0.5  # about 30% are under it
READING_SLOPES = (0.5, 1, 2)


def _plain(rng: np.random.Generator, n: int) -> pd.DataFrame:
    data = complete_covariates(rng, n)
    data["x"] = 0.5 * data["z"] + 0.87 * rng.normal(size=n)
    log_hazard = data[list(EFFECTS)].dot([*EFFECTS.values()])
    return followed(data, 1 / (0.15 * np.exp(log_hazard)), rng, end=10)


def _whole_years(competing: bool, rng: np.random.Generator, n: int) -> Sample:
    full = _plain(rng, n)
    if competing:
        other = rng.exponential(15 / np.exp(-0.4 * full["x"]))
        full["status"] = full["status"].mask(other < full["time"], 2)
        full["time"] = np.minimum(full["time"], other)
    return without_x(full.assign(time=np.ceil(full["time"])), 0.5, rng)


def _delayed_entry(rng: np.random.Generator, n: int) -> Sample:
    """Most of the n die before they would enter, and are never seen."""
    data = complete_covariates(rng, n)
    data = data.assign(x=rng.normal(0.4 * data["z"]), entry=rng.uniform(0, 8, n))
    log_hazard = data[list(STRONG_EFFECTS)].dot([*STRONG_EFFECTS.values()])
    everyone = observed(data, rng.exponential(1 / (0.3 * np.exp(log_hazard))), data["entry"] + 5)
    # The margin keeps a row from being so short that the tie rule would close it.
    full = everyone[everyone["time"] > everyone["entry"] + 1e-6].reset_index(drop=True)
    return without_x(full, special.expit(0.3 + 0.8 * full["z"] - 0.6 * full["status"]), rng)


def _under_a_limit(rng: np.random.Generator, n: int) -> Sample:
    full = _plain(rng, n)
    return Sample(full.assign(x=full["x"].mask(full["x"] < DETECTION_LIMIT)), full)


def _rescaled(slope: float, rng: np.random.Generator, n: int) -> Sample:
    """Everyone has a reading of ``slope`` times x, with error, and a quarter have x."""
    full = _plain(rng, n)
    reading = slope * (full["x"] + rng.normal(0, 0.7, n))
    return Sample(full.assign(reading=reading, x=full["x"].where(rng.random(n) < 0.25)), full)


def scenarios() -> Iterator[Scenario]:
    with_smc = METHODS | {"smc": Method("smc")}
    for name, competing in {"whole-years": False, "whole-years-two-causes": True}.items():
        generator = functools.partial(_whole_years, competing)
        yield scenario_of(f"as-recorded/{name}", generator, 1200, EFFECTS, methods=with_smc)
    yield scenario_of(
        "as-recorded/delayed-entry",
        _delayed_entry,
        30_000,
        STRONG_EFFECTS,
        formula="Surv(entry, time, status) ~ x + z + w",
    )
    under = {"covariates": {"x": Covariate(between=(None, DETECTION_LIMIT))}}
    yield scenario_of(
        "as-recorded/detection-limit", _under_a_limit, 3000, EFFECTS, imputation=under
    )
    for slope in READING_SLOPES:
        yield scenario_of(
            f"as-recorded/reading-slope-{slope}",
            functools.partial(_rescaled, slope),
            2000,
            EFFECTS,
            methods={name: METHODS[name] for name in ("full", "bayes")},
            imputation={"covariates": {"x": Covariate(readings=["reading"])}},
        )
