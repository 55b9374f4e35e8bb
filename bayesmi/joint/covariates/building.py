"""From what was chosen for each covariate to its model, with its priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.columns.measurement import How
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.data.predictors import (
    SUBJECT,
    TIME,
    complete_variables,
    plain_columns,
    predictor_values,
    score,
)
from bayesmi.errors import DataWarning, warn
from bayesmi.formula.model_matrix import Column, evaluate_columns
from bayesmi.joint.covariates.readings import Readings
from bayesmi.joint.covariates.regression import CovariateModel, Spread
from bayesmi.joint.covariates.skewed_residual import Tails
from bayesmi.joint.covariates.support import Support
from bayesmi.joint.covariates.transformation import FAR, Transformation
from bayesmi.joint.priors import Priors
from bayesmi.joint.random_effects import RandomEffect, random_effect
from bayesmi.joint.site_priors import Prior
from bayesmi.joint.terms import Terms

SPREAD_SD = 0.5
# σ is held here for a covariate that the others determine, since its estimate would run to 0.
EXACT_SD = 0.01
# The difference of a level in which the covariate was never measured.
BORROWED_SD = 0.25
MOST_DELTA_SDS = 5.0  # a larger shift of a logarithm was probably meant for the value itself
LEAST_UNMEASURED = 5
# The prior scale of σ in a covariate's model, as a multiple of a frailty's.
IN_LOG_ODDS = 2.0
FOR_A_SLOPE = 0.5
# What one observed value says about its linear predictor.
CONTINUOUS_INFORMATION = 2.0
DISCRETE_INFORMATION = 0.15


@dataclass(frozen=True, eq=False)
class Choice:
    """The form of one covariate's model. Its first column is the intercept."""

    variable: Variable
    columns: Sequence[Column]
    knots: Values = field(default_factory=dict)
    spread: Sequence[Column] = ()
    transformation: Transformation | None = None
    support: Support | None = None
    exact: bool = False  # whether its predictors determine it
    tails: Tails | None = None


def build_covariates(
    cohort: Cohort, choices: Sequence[Choice], priors: Priors, delta: Mapping[str, float]
) -> tuple[Terms, tuple[CovariateModel, ...]]:
    columns = list(
        dict.fromkeys(c for choice in choices for c in (*choice.columns, *choice.spread))
    )
    knots = {name: own for choice in choices for name, own in choice.knots.items()}
    typical = _typical_columns(cohort, columns, knots)
    # Scores and dummies need no centre or scale of their own.
    plain = plain_columns(cohort)
    centres = {c: 0.0 if c in plain else float(typical[c].mean()) for c in columns}
    terms = Terms.build(centres, knots, cohort.incomplete)

    def prior(own: Sequence[Column], rows: int, sd: float) -> Prior:
        table = np.tile(sd / _scales(own, typical, plain), (rows, 1))
        return Prior(np.zeros_like(table), table)

    def places(own: Sequence[Column]) -> tuple[int, ...]:
        return tuple(terms.columns.index(column) for column in own)

    models = []
    for choice in choices:
        variable, family = choice.variable, choice.variable.family
        coef_prior = prior(choice.columns, family.width, priors.slope)
        coef_prior.sd[:, 0] = priors.intercept
        unmeasured = _unmeasured(cohort, variable, choice.columns, typical)
        coef_prior.sd[:, unmeasured] = np.minimum(coef_prior.sd[:, unmeasured], BORROWED_SD)
        extra_prior = Prior(np.zeros(family.n_extra), np.full(family.n_extra, float(priors.scale)))
        if choice.exact:
            extra_prior = Prior(np.log([EXACT_SD]), np.array([1e-4]))
        spread = None
        if choice.spread:
            spread = Spread(places(choice.spread), prior(choice.spread, 1, SPREAD_SD))
        # A learnt transformation has no units, so its delta is in SDs of the latent normal.
        unit = variable.scale if choice.transformation is None else 1.0
        if family.name == "lognormal" and choice.transformation is None:
            _check_delta_in_logs(variable, delta.get(variable.name, 0.0))
        model = CovariateModel(
            variable,
            places(choice.columns),
            coef_prior,
            extra_prior,
            delta=delta[variable.name] / unit if delta.get(variable.name) else None,
            spread=spread,
            transformation=choice.transformation,
            support=choice.support,
            exact=choice.exact,
            measurement=cohort.measurement(variable.name),
            tails=choice.tails,
        )
        if variable.name in cohort.readings:
            model = replace(model, readings=Readings.build(cohort, variable, priors))
        models.append(with_effects(_with_intervals(model, cohort), cohort, priors))
    return terms, tuple(models)


def _check_delta_in_logs(variable: Variable, delta: float) -> None:
    if abs(delta) > MOST_DELTA_SDS * variable.scale:
        warn(
            f"{variable.name!r} is log-normal, so its delta of {delta:g} is in natural logs, and "
            f"not in its own unit. That is {abs(delta) / variable.scale:.0f} SDs. A delta of 0.69 "
            "doubles the missing values, and -0.69 halves them.",
            DataWarning,
        )


def _typical_columns(
    cohort: Cohort, columns: Sequence[Column], knots: Values
) -> dict[Column, Floats]:
    values = predictor_values(cohort)
    for name, fills in cohort.typical_fills.items():
        values[name] = values[name].copy()
        values[name][cohort.gaps[name]] = fills
        values[score(name)] = cohort.variables[name].to_model(values[name])
    return dict(zip(columns, evaluate_columns(columns, values, knots, np), strict=True))


def _scales(
    columns: Sequence[Column], typical: Mapping[Column, Floats], plain: set[Column]
) -> Floats:
    """The unit of each column's prior: 1 for a score or a dummy, else what it adds to the rest.

    The coefficients of splines and products can be large and cancel.
    """
    scales = np.ones(len(columns))
    numeric = [
        j
        for j, column in enumerate(columns)
        if column not in plain and any(part.equals is None for part in column.parts)
    ]
    if numeric:
        matrix = np.array([typical[column] for column in columns])
        sd = matrix.std(axis=1)
        standard = (matrix - matrix.mean(axis=1, keepdims=True)) / np.where(sd > 0, sd, 1.0)[
            :, None
        ]
        correlation = standard @ standard.T / matrix.shape[1] + 1e-3 * np.eye(len(columns))
        added = sd / np.sqrt(np.diag(np.linalg.inv(correlation)))
        scales[numeric] = np.where(sd > 0, added, 1.0)[numeric]
    return scales


def _unmeasured(
    cohort: Cohort, variable: Variable, columns: Sequence[Column], typical: Mapping[Column, Floats]
) -> list[int]:
    """The places of the dummies that the observed values cannot tell from the intercept.

    With a wide prior, the fills in a centre that never measured a covariate would wander.
    """
    seen = ~np.isnan(cohort.approximate[variable.name]) | np.isfinite(
        cohort.bracket(variable.name)
    ).any(axis=0)
    places = []
    for factor in (v for v in complete_variables(cohort) if v.levels):
        own = [j for j, c in enumerate(columns) if c.variables == {factor.name}]
        for point in factor.points:
            members = cohort.baseline[factor.name] == point
            if members.sum() >= LEAST_UNMEASURED and not seen[members].any():
                # The reference level has no dummy: it is the intercept, which all the others share.
                places += [j for j in own if typical[columns[j]][members].any()] or own
    return places


def _with_intervals(model: CovariateModel, cohort: Cohort) -> CovariateModel:
    """The measurement, with what the covariate's possible values add to it."""
    if model.support is None or model.measurement.how != "exact":
        return model
    y = model.variable.to_model(cohort.seen(model.name))
    lower, upper = model.intervals(y, rounded=np.ones(len(y), bool))
    open_ended = ((lower == y) | (lower == -FAR)) & ((upper == y) | (upper == FAR))
    how: How = "exact"
    if model.support.truncates:
        how = "brackets"
    elif (lower < upper).any():
        how = "limits" if open_ended.all() else "intervals"
    return replace(model, measurement=replace(model.measurement, how=how))


def with_effects(covariate: CovariateModel, cohort: Cohort, priors: Priors) -> CovariateModel:
    """An intercept for each centre; and if it changes, a level and a slope for each subject."""
    if cohort.groups is None and cohort.outcome.subject is None:
        return covariate
    name, variable, values = covariate.name, covariate.variable, predictor_values(cohort)
    seen = ~np.isnan(cohort.approximate[name]) & cohort.measures(name)
    each = seen * (DISCRETE_INFORMATION if variable.levels else CONTINUOUS_INFORMATION)
    scale = priors.group * (IN_LOG_ODDS if variable.levels else 1.0)

    def effect(suffix: str, groups: str, times: str | None = None) -> RandomEffect:
        index, multiplier = values[groups].astype(int), 1.0 if times is None else values[times]
        size = index.max() + 1
        if groups == GROUP and cohort.groups is not None:
            size = len(cohort.groups.labels)
        information = np.bincount(index, each * multiplier**2, size).astype(float)
        table = np.tile(information, (variable.family.width, 1))
        own = scale if times is None else FOR_A_SLOPE * scale
        return random_effect(f"{name}_{suffix}", groups, times, table, own)

    effects = []
    if _groups_hold_several(cohort) and not covariate.exact:
        effects.append(effect("centre", GROUP))
    if covariate.measurement.when == "by visit" and not covariate.exact:
        effects.append(effect("level", SUBJECT))
        if TIME in values:
            effects.append(effect("slope", SUBJECT, TIME))
    return replace(covariate, effects=tuple(effects))


def _groups_hold_several(cohort: Cohort) -> bool:
    """Under frailty(patient) they do not, and an intercept would only repeat the residual."""
    if cohort.groups is None:
        return False
    groups = cohort.groups.index[cohort.outcome.entering]
    return len(np.unique(groups)) < len(groups)
