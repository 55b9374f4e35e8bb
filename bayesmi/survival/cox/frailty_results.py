"""What a Cox result says of its frailties."""

import numpy as np
import pandas as pd

from bayesmi.data.groups import Groups
from bayesmi.errors import BayesmiError, ConvergenceWarning, DataWarning, quoted, warn
from bayesmi.survival.cox.fit import CauseFit, Fits
from bayesmi.survival.cox.frailty import LEAST_VARIANCE
from bayesmi.survival.probabilities import pool_linear, tidy


def _groups(fits: Fits) -> Groups:
    if fits.sets.cohort.groups is None:
        raise BayesmiError("The formula has no frailty().")
    return fits.sets.cohort.groups


def frailty_variance(fits: Fits) -> pd.DataFrame:
    _groups(fits)
    rows = []
    for cause, fit, _ in fits:
        variances = np.array([own.variance for own in fit.frailties])
        variances[variances <= LEAST_VARIANCE] = 0
        rows.append({"cause": cause, "estimate": variances.mean()})
    return pd.DataFrame(rows)


def frailties(fits: Fits, level: float) -> pd.DataFrame:
    labels = _groups(fits).labels
    limits = []
    for fit in fits.causes:
        varies = np.array([[own.variance > LEAST_VARIANCE] for own in fit.frailties])
        values = np.where(varies, [own.values for own in fit.frailties], 0.0)
        variances = np.where(varies, [own.value_variances for own in fit.frailties], 0.0)
        limits.append(pool_linear(values, variances, fit.rubin.df_complete, level))
    return tidy(np.stack(limits, axis=1), cause=fits.sets.cohort.outcome.causes, group=labels)


def describe_frailty(fits: Fits) -> list[str]:
    """A sentence on the frailty and its variance, if there is one."""
    groups = fits.sets.cohort.groups
    if groups is None:
        return []
    table = frailty_variance(fits)
    variances = [f"{variance:.3g}" for variance in table["estimate"]]
    if len(table) > 1:
        variances = [f"{v} for cause {c}" for v, c in zip(variances, table["cause"], strict=True)]
    return [
        f"A normal frailty for {len(groups.labels)} groups of {groups.name} has variance "
        f"{' and '.join(variances)}; hazard ratios are within a group."
    ]


def warn_of_frailty(fits: Fits) -> None:
    groups, outcome = fits.sets.cohort.groups, fits.sets.cohort.outcome
    if groups is None:
        return
    for fit in fits.causes:
        warn_if_unsettled(fit)
    if outcome.has_repeats and len(groups.labels) < len(outcome.first):
        warn(
            f"Patients have several events, which frailty({quoted(groups.name)}) takes as "
            "independent within a group, so standard errors may be too small. Give the frailty to "
            f"the patient, or use cluster({quoted(groups.name)}).",
            DataWarning,
        )


def warn_if_unsettled(fit: CauseFit) -> None:
    cohort = fit.sets.cohort
    if cohort.groups is not None and not all(own.settled for own in fit.frailties):
        name, cause = cohort.groups.name, cohort.outcome.causes[fit.k]
        warn(
            f"The variance of frailty({quoted(name)}) for cause {cause} did not converge, as when "
            "the groups' events do not overlap in time. Do not rely on this fit; use "
            f"strata({quoted(name)}).",
            ConvergenceWarning,
        )
