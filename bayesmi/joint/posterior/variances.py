"""Tables of the random effects, and of the error in readings."""

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.data.reading_scales import slope_owner
from bayesmi.errors import BayesmiError
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.posterior.predict import limits
from bayesmi.survival.probabilities import tidy

_LIMITS = ("estimate", "lower", "upper")
MOST_DRAWS = 400


def frailty_variance(posterior: Posterior, level: float) -> pd.DataFrame:
    frailty = posterior.model.causes.frailty
    if frailty is None:
        raise BayesmiError("The formula has no frailty().")
    variances = posterior.parameters[frailty.sd_site] ** 2
    return pd.DataFrame({"cause": posterior.cohort.outcome.causes} | _median(variances, level))


def frailties(posterior: Posterior, level: float) -> pd.DataFrame:
    frailty, cohort = posterior.model.causes.frailty, posterior.cohort
    if frailty is None or cohort.groups is None:
        raise BayesmiError("The formula has no frailty().")
    found = limits(frailty.values(posterior.with_effects, np), level)
    return tidy(found, cause=cohort.outcome.causes, group=cohort.groups.labels)


def reliability(posterior: Posterior, level: float) -> pd.DataFrame:
    model, cohort = posterior.model, posterior.cohort
    if not cohort.readings:
        raise BayesmiError("No covariate has readings. Give them with Covariate(readings=...).")
    draws, rows = list(posterior.completed(min(MOST_DRAWS, posterior.n_kept))), []
    rng, first = np.random.default_rng([posterior.seed, 7]), cohort.outcome.first
    for covariate in model.covariates:
        if covariate.readings is None:
            continue
        variable, readings = covariate.variable, covariate.readings
        values = (cohort.completed(draw.fills)[variable.name][first] for draw in draws)
        true = np.array([_variance(variable.to_model(x), rng) for x in values])
        slopes = np.array([readings.slopes(draw.parameters, np) for draw in draws])
        errors = np.exp([readings.log_errors(draw.parameters, np) for draw in draws])
        scales = cohort.scales(variable.name)
        replicates: dict[int | None, list[int]] = {}
        for j in range(len(scales)):
            replicates.setdefault(slope_owner(scales, j), []).append(j)
        for own in replicates.values():
            j = own[0]
            signal, factor = slopes[:, j] ** 2 * true, scales[j].factor
            share = _median(signal / (signal + errors[:, j] ** 2), level)
            slope = _median(slopes[:, j] * factor, level)
            rows.append(
                {
                    "variable": variable.family.label(variable.name),
                    **{key: float(x) for key, x in share.items()},
                    "error_sd": np.median(errors[:, j]) * variable.scale * abs(factor),
                    "readings": tuple(readings.columns[k] for k in own),
                    "slope": float(slope["estimate"]),
                    "slope_lower": float(slope["lower"]),
                    "slope_upper": float(slope["upper"]),
                }
            )
    return pd.DataFrame(rows)


def _variance(y: Floats, rng: np.random.Generator) -> float:
    """A Bayesian-bootstrap draw of the variance in the population."""
    return float(np.cov(y, aweights=rng.standard_exponential(len(y))))


def _median(draws: Floats, level: float) -> dict[str, Floats]:
    found = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return dict(zip(_LIMITS, found, strict=True))
