"""Columns that measure a covariate with error."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Values
from bayesmi.columns.families import LogNormal, Normal
from bayesmi.columns.frame import get_column, refuse_rows
from bayesmi.columns.variables import Variable
from bayesmi.data.outcome import Outcome
from bayesmi.data.reading_pairs import LEAST_PAIRED, critical_t, is_copy
from bayesmi.data.reading_scales import ReadingScale, converted, find_scales
from bayesmi.errors import BayesmiError, DataWarning, warn

MOST_INSTRUMENT_LEVELS = 12
# A ratio of SDs past the first is a change of unit only if that of the IQRs is within the second.
OTHER_UNIT, SAME_SHAPE = 5.0, 3.0
# The gain in log likelihood, for each patient and overall, that prefers the log scale.
LOG_MARGIN = (0.01, 5.0)


def numbers_of(frame: pd.DataFrame, columns: Sequence[str]) -> Floats:
    """(columns, rows), with NaN in the gaps."""
    return np.array([Variable(name, Normal()).encode(get_column(frame, name)) for name in columns])


def reading_keys(column: str) -> tuple[str, str]:
    """Among new rows' ``Values``: a reading's score, which is 0 in a gap, and whether it is one."""
    return f"`{column}`read", f"`{column}`taken"


def encode_readings(
    frame: pd.DataFrame, variable: Variable, columns: Sequence[str], scales: Sequence[ReadingScale]
) -> dict[str, Floats]:
    """The readings of new rows, by ``reading_keys``. An absent column counts as gaps."""
    values, recorded = {}, numbers_of(frame.reindex(columns=columns), columns)
    for column, x in zip(columns, converted(recorded, scales), strict=True):
        if not variable.allows(x):
            raise BayesmiError(f"newdata has a reading {column!r} too low to have a logarithm.")
        scores, taken = reading_keys(column)
        values[scores], values[taken] = np.nan_to_num(variable.to_model(x)), 1.0 * ~np.isnan(x)
    return values


def by_patient(by_row: Floats, outcome: Outcome) -> Floats:
    """Each patient's readings, from whichever rows have them."""
    return pd.DataFrame(by_row.T).groupby(outcome.patient).first().to_numpy().T


def instruments_of(outcome: Outcome, variables: Mapping[str, Variable], values: Values) -> Floats:
    """(columns, patients): the outcome and the complete covariates, which errors do not follow."""
    event, time = outcome.event[outcome.last], pd.Series(outcome.exit[outcome.last])
    columns = [event == k + 1 for k in range(len(outcome.causes))]
    columns.append(time.rank(pct=True).to_numpy())
    for name, x in values.items():
        if len(variables[name].levels) <= MOST_INSTRUMENT_LEVELS and not np.isnan(x).any():
            columns.extend(variables[name].predictors(x[outcome.first]))
    return np.array(columns, float)


def rough_values(
    frame: pd.DataFrame, name: str, columns: Sequence[str], scales: Sequence[ReadingScale]
) -> pd.Series:
    """The true value where it is known, and otherwise the mean reading, in its unit."""
    (true,) = numbers_of(frame, [name])
    mean = pd.DataFrame(converted(numbers_of(frame, columns), scales)).mean().to_numpy()
    return pd.Series(np.where(np.isnan(true), mean, true), frame.index, name=name)


def check_readings(
    frame: pd.DataFrame, outcome: Outcome, variable: Variable, columns: Sequence[str]
) -> None:
    """Require a design that tells the error from the true variation."""
    name, by_row = variable.name, numbers_of(frame, [variable.name, *columns])
    measured = by_patient(by_row, outcome)
    changes = (~np.isnan(by_row) & (measured[:, outcome.patient] != by_row)).any(axis=0)
    advice = "They must measure one value at baseline, with a column for each reading."
    refuse_rows(frame, changes, f"The readings of {name!r} change within a patient", advice)
    if variable.levels or len(np.unique(measured[~np.isnan(measured)])) <= 2:
        raise BayesmiError(
            f"{name!r} is not continuous, and readings= does not model misclassification. If its "
            "true value is known for some patients, name the readings in auxiliary= instead."
        )
    if not np.isnan(measured[0]).any():
        raise BayesmiError(
            f"The column {name!r} is taken for the true value, and every patient has it, so its "
            "readings would change nothing. If it is a reading itself, rename it and list it in "
            "readings=."
        )
    for column, own in zip(columns, measured[1:], strict=True):
        if np.isnan(own).all():
            raise BayesmiError(f"The reading {column!r} is wholly missing. Leave it out.")
        if not variable.allows(own):
            raise BayesmiError(
                f"{name!r} needs a logarithm, but its reading {column!r} is too low to have one."
            )
    paired = measured[:, (~np.isnan(measured)).sum(axis=0) > 1]
    if paired.shape[1] < LEAST_PAIRED:
        raise BayesmiError(
            f"The error in the readings of {name!r} cannot be estimated: {paired.shape[1]} "
            f"patients have two readings, or a reading and {name!r} itself, and {LEAST_PAIRED} are "
            "needed."
        )
    for j, column in enumerate(columns, 1):
        for other, earlier in zip(measured[:j], [name, *columns], strict=False):
            both = ~np.isnan(measured[j] + other)
            if both.sum() >= LEAST_PAIRED:
                _check_pairs(measured[j, both], other[both], column, earlier, variable)


def _check_pairs(own: Floats, other: Floats, column: str, name: str, variable: Variable) -> None:
    """A reading must be a separate measurement of the same thing, in whatever unit."""
    spreads = own.std(), other.std()
    is_far = max(spreads) > OTHER_UNIT * min(spreads)
    repeats = f"The reading {column!r} repeats {name!r}, so it shows no error. Readings must be "
    repeats += "separate measurements."
    if (own - other).std() <= 1e-8 * max(spreads):
        raise BayesmiError(repeats)
    if min(spreads) > 0 and is_copy(own, other):
        if is_far:
            raise BayesmiError(repeats)
        warn(repeats, DataWarning)
    elif is_far and not _differ_in_unit(*variable.to_model(np.array([own, other]))):
        raise BayesmiError(
            f"The reading {column!r} has an SD of {spreads[0]:.3g}, and {name!r} of "
            f"{spreads[1]:.3g}, and the {len(own)} patients who have both do not show a change of "
            "unit. Correct any wild value, and put them in the same unit."
        )
    elif np.corrcoef(own, other)[0, 1] <= 0:
        warn(
            f"The reading {column!r} does not rise with {name!r}, in the {len(own)} patients "
            "who have both. Check that they measure the same thing: if they share nothing, the "
            "data cannot tell the true value's effect.",
            DataWarning,
        )


def _differ_in_unit(own: Floats, other: Floats) -> bool:
    """Whether they are related at the 5% level, and neither owes its SD to a few wild values."""
    if np.ptp(own) == 0 or np.ptp(other) == 0:
        return False
    middles = [np.ptp(np.percentile(x, [25, 75])) / x.std() for x in (own, other)]
    r, df = np.corrcoef(own, other)[0, 1], len(own) - 2
    is_related = r**2 * df > (1 - r**2) * critical_t(df, 0.05) ** 2
    return bool(is_related and max(middles) <= SAME_SHAPE * min(middles))


def prefers_logarithms(measured: Floats) -> bool:
    """Whether (measurements, rows) are clearly more like normal values plus errors in logs."""
    measured = measured[:, ~np.isnan(measured).all(axis=0)]
    if measured.size == 0 or np.nanmin(measured) <= 0:
        return False

    def log_likelihood(family: Normal) -> float:
        scales = find_scales(measured, family, np.empty((0, measured.shape[1])))
        x = family.transform(np.vstack([measured[0], converted(measured[1:], scales)]), np)
        mean, repeats = np.nanmean(x, axis=0), np.sum(~np.isnan(x)) - x.shape[1]
        within = np.nansum((x - mean) ** 2) / max(repeats, 1)
        variances = np.maximum([mean.var(), within], 1e-300)
        # The Jacobian makes this a density of the measurements as they were recorded.
        jacobian = -np.nansum(x[0]) if isinstance(family, LogNormal) else 0.0
        for scale, own in zip(scales, measured[1:], strict=True):
            jacobian -= np.sum(~np.isnan(own)) * np.log(abs(scale.factor))
            jacobian -= 0.0 if scale.origin is None else np.nansum(scale.transform(own))
        return float(jacobian - np.dot([len(mean), repeats], np.log(variances)) / 2)

    gain = log_likelihood(LogNormal()) - log_likelihood(Normal())
    each, overall = LOG_MARGIN
    return bool(gain > each * measured.shape[1] + overall)
