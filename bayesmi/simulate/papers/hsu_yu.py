"""Hsu and Yu (2019), Tables 4 to 7. Censoring depends strongly on the incomplete covariate."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from bayesmi.simulate.hazards import Hazard, Weibull, event_times
from bayesmi.simulate.scenarios import JOINT, REFERENCE, Coefficient, Method, Sample, Scenario

EFFECTS = {"x": float(np.log(2)), "z": float(-np.log(2))}
# The paper's subscripts: the first is 2 if the covariate's model is wrong, the second likewise.
WORKING_MODELS: dict[str, dict[str, tuple[str, ...]]] = {
    "11": {"missing_model": ("covariates", "time")},
    "12": {"missing_model": ("covariates",)},
    "21": {"missing_model": ("covariates", "time"), "covariate_model": ("covariates", "event")},
}


def _generate(table: int, rng: np.random.Generator, n: int) -> Sample:
    z = rng.random(n)
    chance = np.exp(-np.exp(-1 + 1.5 * z)) if table == 6 else special.expit(0.5 * z - 0.25)
    x = rng.normal(0.15 + z) if table == 5 else (rng.random(n) < chance).astype(float)
    event = Hazard(Weibull(1, 1.5 if table == 7 else 1), EFFECTS)
    dropout = Hazard(Weibull(1, 1.4 if table == 7 else 1), {"x": -2.0, "z": 0.1})
    full = event_times({"x": x, "z": z}, event, censoring=dropout, seed=rng)
    y = full["time"].to_numpy()
    if table == 6:
        seen = np.exp(-np.exp(-0.15 + 0.25 * z - y))
    else:
        seen = special.expit(2 * y - 1.5 - z / 2)
    return Sample(full.assign(x=full["x"].mask(rng.random(n) >= seen)), full)


def scenarios() -> Iterator[Scenario]:
    methods = {"pmm": Method("pmm")}
    for label, models in WORKING_MODELS.items():
        methods[f"aipw{label}"] = Method("aipw", {**models, "bootstrap": 30})
        methods[f"nnmi{label}"] = Method("nnmi", models)
    for table, n in itertools.product((4, 5, 6, 7), (200, 400)):
        yield Scenario(
            f"hsu-yu/table{table}-n{n}",
            "Surv(time, status) ~ x + z",
            functools.partial(_generate, table),
            n,
            [Coefficient(term, truth) for term, truth in EFFECTS.items()],
            REFERENCE | methods | JOINT,
        )
