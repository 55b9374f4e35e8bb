"""Small cohorts with centres, readings or visits, and their models worked out from the names."""

import numpy as np
import pandas as pd

from bayesmi.data.predictors import VISIT_TIME
from tests.joint import oracle

CENTRES = "Surv(time, status) ~ x + b + z + frailty(centre)"
READINGS = "Surv(time, status) ~ x + z"
VISITS = "Surv(start, stop, status, id=id) ~ x + b + z + v + s"
N_VISITS = 4


def _outcome(rng, eta):
    event, end = rng.exponential(2 / np.exp(eta)), rng.exponential(4, len(eta)).clip(max=3)
    return {"time": np.minimum(event, end), "status": 1 * (event < end)}


def centres(n_centres=6, size=15, seed=0):
    """The first centre never measured x."""
    rng, centre = np.random.default_rng(seed), np.arange(n_centres * size) // size
    z, n = rng.normal(size=len(centre)), len(centre)
    x = rng.normal(0.4 * z + rng.normal(0, 0.7, n_centres)[centre], 0.8)
    b, frailty = 1.0 * (rng.random(n) < 0.5), rng.normal(0, 0.6, n_centres)[centre]
    data = pd.DataFrame(_outcome(rng, 0.7 * x + 0.5 * z + frailty)).assign(z=z, centre=centre)
    x[(rng.random(n) < 0.25) | (centre == 0)], b[rng.random(n) < 0.2] = np.nan, np.nan
    return data.assign(x=x, b=b)


def readings(n=80, seed=0):
    """Reliability 0.5. Half have a second reading, which runs low, and a fifth the true value."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.normal(0.6 * z, 0.8)
    data = pd.DataFrame(_outcome(rng, 0.7 * x + 0.5 * z)).assign(z=z, w1=rng.normal(x))
    data["w2"] = np.where(rng.random(n) < 0.5, rng.normal(x - 0.3), np.nan)
    return data.assign(x=np.where(np.arange(n) % 5 == 0, x, np.nan))


def visits(n=70, seed=0, rate=0.15):
    """x and b change from visit to visit, and v and s do not. All four have gaps."""
    rng, patient = np.random.default_rng(seed), np.arange(n * N_VISITS) // N_VISITS
    z, v, level = rng.normal(size=(3, n))[:, patient]
    s, start = 1.0 * (rng.random(n) < 0.5)[patient], 1.0 * (np.arange(len(patient)) % N_VISITS)
    x, b = rng.normal(0.8 * level + 0.1 * start, 0.6), 1.0 * (rng.random(len(s)) < 0.4)
    wait = rng.exponential(1 / (np.exp(0.7 * x) * rate)) if rate else np.ones(len(s))
    data = pd.DataFrame({"id": patient, "start": start, "stop": start + np.minimum(wait, 1)})
    data = data.assign(status=1 * (wait < 1), x=x, b=b, z=z, v=v, s=s)
    for name in "xb":
        data.loc[rng.random(len(s)) < 0.25, name] = np.nan
    for name in "vs":
        data.loc[(rng.random(n) < 0.25)[patient], name] = np.nan
    return data[data.groupby("id").status.cumsum() == data.status].reset_index(drop=True)


def effect_values(effect, parameters):
    """b = e / √(1 / σ² + I), for a model with one linear predictor."""
    return parameters[effect.site] / np.sqrt(
        parameters[effect.sd_site] ** -2 + effect.information[0]
    )


def assays(n=300, seed=0, *, slope=1.0, error=0.7, shift=0.0, known=0.0, repeated=1.0, related=0.6):
    """The full data, and those observed. w1 is x with an error of SD 0.7, and w2 another assay.

    x has variance 1 and the correlation ``related`` with z. ``error`` is in the unit of x.
    """
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.normal(related * z, np.sqrt(1 - related**2))
    full = pd.DataFrame(_outcome(rng, 0.7 * x + 0.5 * z)).assign(z=z, x=x, w1=rng.normal(x, 0.7))
    full["w2"] = shift + slope * rng.normal(x, error)
    seen = {"x": rng.random(n) < known, "w2": rng.random(n) < repeated}
    return full, full.assign(**{name: full[name].where(rows) for name, rows in seen.items()})


def measurement(cohort, parameters):
    """The shifts, slopes and error SDs of w1 and w2."""
    b, tau = parameters.get("x_reading_slope"), np.exp(parameters["x_log_error_sd"])
    match [scale.basis for scale in cohort.scales("x")]:
        case ["reference", "replicate"]:
            slopes, errors = [1, 1], [tau[0], tau[0]]
        case ["reference", "linked"]:
            slopes, errors = [1, b[0]], tau
        case ["reference", "equally reliable"]:
            slopes, errors = [1, b[0]], [tau[0], tau[0] * abs(b[0])]
        case ["validated", "replicate"]:
            slopes, errors = [b[0], b[0]], [tau[0], tau[0]]
        case ["validated", "validated"]:
            slopes, errors = b, tau
    return np.r_[0, parameters["x_shift"]][-2:], np.array(slopes), np.array(errors)


def units(cohort):
    """The offsets and factors that take the unit of x to those of w1 and w2."""
    return np.array([(scale.offset, scale.factor) for scale in cohort.scales("x")]).T


def prior_factor(model, theta):
    """The cube of the first reading's reliability, if x has readings."""
    if "x_log_error_sd" not in model.priors:
        return 1.0
    true, error = (np.exp(2 * theta[site][0]) for site in ("x_log_sd", "x_log_error_sd"))
    return (true / (true + error)) ** 3


def linear_predictor(model, covariate, cohort, parameters, values):
    known = {"Intercept": np.ones(len(cohort.frame)), **cohort.entry_terms}
    for name, x in values.items():
        known |= oracle.linear_columns(cohort.variables[name], x)
    eta = parameters[covariate.coef_site][0] @ oracle.predictors(model, covariate.predictors, known)
    for effect in covariate.effects:
        kind = effect.name.split("_")[1]
        b = effect_values(effect, parameters)[cohort.frame["centre" if kind == "centre" else "id"]]
        eta = eta + b * (cohort.entry_terms[VISIT_TIME] if kind == "slope" else 1)
    return eta


def hazards(model, template, parameters, values):
    """For each hazard: its edges, its rates, and each row's relative risk."""
    found = zip(oracle.hazards_of(model, template, parameters), model.outcomes, strict=True)
    for (hazard, design, beta, log_rate), part in found:
        eta = oracle.centred(design, template, values) @ beta
        if part.frailty is not None:
            eta = eta + effect_values(part.frailty, parameters)[template.frame["centre"]]
        yield hazard.baseline.edges, np.exp(log_rate[hazard.baseline.index[0]]), np.exp(eta)


def cumulative(edges, rates, t):
    return np.interp(t, edges, np.r_[0, np.cumsum(rates * np.diff(edges))])
