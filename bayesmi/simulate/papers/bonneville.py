"""Bonneville et al. (2022), section 3.5."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from bayesmi.simulate.hazards import (
    Hazard,
    Weibull,
    correlated_normals,
    event_times,
    true_incidence,
)
from bayesmi.simulate.missingness import make_missing
from bayesmi.simulate.scenarios import (
    JOINT,
    REFERENCE,
    Coefficient,
    Incidence,
    Method,
    Sample,
    Scenario,
)

FIRST_BASELINE = {"similar": Weibull(0.19, 0.58), "different": Weibull(0.04, 1.5)}
MECHANISMS = {"mcar": ("z", 0.0)} | {
    f"{name}-{strength}": (term, weight)
    for name, term in (("mar", "z"), ("mar-t", "log(time)"), ("mnar", "x"))
    for strength, weight in (("weak", -1.0), ("strong", -2.0))
}


def _generate(
    binary: bool,
    causes: list[Hazard],
    mechanism: str,
    share: float,
    rng: np.random.Generator,
    n: int,
) -> Sample:
    # Splitting a normal at its median multiplies its correlations by sqrt(2 / π).
    x, z = correlated_normals(rng, n, 0.5 * np.sqrt(np.pi / 2) if binary else 0.5)
    if binary:
        x = (x > 0).astype(float)
    covariates = {"x": x, "z": z}
    full = event_times(covariates, causes, censoring=Hazard(Weibull(0.14)), end=10, seed=rng)
    term, weight = MECHANISMS[mechanism]
    if term == "log(time)":
        weight /= np.log(full["time"]).std()
    return Sample(make_missing(full, "x", share, on={term: weight}, seed=rng), full)


def scenarios() -> Iterator[Scenario]:
    methods = {form: Method("fcs", {"outcome": form}) for form in ("ch1", "ch12", "ch12-int")}
    methods["smc"] = Method("smc", {"iterations": 20})
    patients = [{"x": 0, "z": 0}, {"x": 1, "z": 1}]
    for beta, shapes in itertools.product((0, 0.5, 1), FIRST_BASELINE):
        causes = [
            Hazard(FIRST_BASELINE[shapes], {"x": beta, "z": 1.0}),
            Hazard(Weibull(0.21, 0.53), {"x": 0.5, "z": 0.5}),
        ]
        coefficients = [Coefficient("x", beta), Coefficient("z", 1.0)]
        coefficients += [Coefficient("x", 0.5, 2), Coefficient("z", 0.5, 2)]
        risks = [
            Incidence(patient, 5, float(truth), k)
            for patient in patients
            for k, truth in enumerate(true_incidence(patient, causes, 5)[0], 1)
        ]
        for kind, mechanism, percent in itertools.product(
            ("continuous", "binary"), MECHANISMS, (10, 50)
        ):
            yield Scenario(
                f"bonneville/{kind}-beta{beta}-{shapes}-{mechanism}-{percent}",
                "Surv(time, status) ~ x + z",
                functools.partial(_generate, kind == "binary", causes, mechanism, percent / 100),
                2000,
                [*coefficients, *risks],
                REFERENCE | methods | JOINT,
            )
