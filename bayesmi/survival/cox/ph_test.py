"""Tests of proportional hazards, and scaled Schoenfeld residuals (Grambsch and Therneau, 1994)."""

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints
from bayesmi.data.risk_table import RiskTable
from bayesmi.errors import BayesmiError, check_choice, unknown
from bayesmi.formula.model_matrix import Design
from bayesmi.machine import serial_blas
from bayesmi.pooling.congeniality import warn_if_imputed_as_proportional
from bayesmi.pooling.rubin import Rubin
from bayesmi.survival.cox.fit import CauseFit, Fits

OVERALL = "GLOBAL"
TRANSFORMS = ("km", "identity", "log")


def time_coefficients(design: Design, term: str) -> Ints:
    """A term's coefficients without its main effect."""
    own = np.array([column.term == term for column in design.columns])[design.column_of]
    return np.flatnonzero(own & (design.function_of > 0))


def wald_tests(design: Design, rubin: Rubin, overall: bool) -> dict[str, dict[str, float]]:
    chosen = {term: time_coefficients(design, term) for term in design.varying_terms}
    if overall:
        chosen[OVERALL] = np.flatnonzero(design.function_of)
    return {term: rubin.wald(coefficients) for term, coefficients in chosen.items()}


@serial_blas()
def schoenfeld_tests(
    fit: CauseFit, transform: str, overall: bool, approximate: bool
) -> dict[str, dict[str, float]]:
    """The score test for adding x · g(t) to the model, for each term.

    In each data set the score U and its efficient information I give the one-step estimate
    I⁻¹U with covariance I⁻¹. Its Wald test is the score test, and it can be pooled by D1.
    ``approximate`` gives every event the average information, and estimates all terms' trends
    together, as Grambsch and Therneau (1994) did. Where the model's variance does not hold, the
    estimate has the sandwich I⁻¹ V I⁻¹, with V from each unit's share of the efficient score.
    Frailties are further coefficients, with their penalty; ``approximate`` takes them as known.
    """
    if fit.ties == "exact" and fit.risk.ties.max() > 1:
        raise BayesmiError("The score test needs a fit with ties='efron' or 'breslow'.")
    design, size = fit.design, len(fit.design.columns)
    g = _transform(fit, transform)
    g = g - g[fit.risk.event_slot].mean()
    if np.ptp(g) == 0:
        raise BayesmiError("Proportional hazards cannot be tested: all events are at one time.")
    functions = np.column_stack([np.ones(len(g)), g])
    column, function = np.tile(np.arange(size), 2), np.repeat([0, 1], size)
    scores, informations, spreads = [], [], []
    for i in range(fit.sets.m):
        likelihood, _ = fit.likelihood(i)
        score, information = likelihood.derivatives(functions, column, function)
        penalised = None if approximate else fit.penalised(i, likelihood)
        if penalised is not None:
            with_frailties = penalised.blocks.cross_with(functions, column, function)
            information = information - with_frailties.T @ penalised.solve(with_frailties)
        cross = information[size:, :size]
        scores.append(score[size:])
        if approximate:
            informations.append(information[:size, :size] * np.mean(g[fit.risk.event_slot] ** 2))
        else:
            explained = cross @ fit.rubin.covariances[i] @ cross.T
            informations.append(information[size:, size:] - explained)
        if not fit.sets.is_plain:
            residuals = fit.sets.cohort.units.sums(
                likelihood.residuals(functions, column, function)
            )
            fitted = residuals[:, :size] @ fit.rubin.covariances[i] @ cross.T
            efficient = residuals[:, size:] - fitted
            spreads.append(efficient.T @ efficient)

    terms = np.array([column.term for column in design.columns])
    chosen = {term: np.flatnonzero(terms == term) for term in design.terms}
    if overall:
        chosen[OVERALL] = np.arange(size)
    tests = {}
    for term, own in chosen.items():
        free = np.arange(size) if approximate else own
        try:
            covariances = np.linalg.inv(np.array(informations)[:, free[:, None], free])
        except np.linalg.LinAlgError as error:
            raise BayesmiError(f"There are too few events to test {term!r} over time.") from error
        steps = np.einsum("mab,mb->ma", covariances, np.array(scores)[:, free])
        if spreads:
            covariances = covariances @ np.array(spreads)[:, free[:, None], free] @ covariances
        trends = Rubin(steps, covariances, fit.rubin.df_complete)
        tests[term] = trends.wald(np.searchsorted(free, own))
    return tests


def _transform(fit: CauseFit, transform: str) -> Floats:
    check_choice("transform", transform, TRANSFORMS)
    time = fit.risk.time
    if transform == "identity":
        return time
    if transform == "log":
        if time.min() == 0:
            raise BayesmiError("transform='log' is undefined: there is an event at time 0.")
        return np.log(time)
    table = RiskTable.build(fit.sets.cohort.outcome.of_event(fit.risk.has_event))
    return 1 - table.states[0, np.searchsorted(table.times, time)]


def scaled_residuals(fit: CauseFit, i: int) -> Floats:
    """β(t) + d I⁻¹ (x − x̄(t)) at each of the d events of data set i: (events, columns).

    x̄(t) is the risk-weighted mean of those at risk, and I the information on constant effects.
    Sampling weights, with a mean of 1 over the events, multiply x − x̄(t). Frailties are taken as
    known.
    """
    likelihood, _ = fit.likelihood(i)
    risk, size = fit.risk, len(fit.design.columns)
    # Under Efron's rule tied events see different risk sets, and share the mean of their means.
    mean = np.add.reduceat(likelihood.mean, risk.first_event) / risk.ties[:, None]
    residuals = likelihood.event_weight[:, None] * (likelihood.x - mean[risk.event_slot])
    constant = np.ones((len(risk.time), 1))
    _, information = likelihood.derivatives(constant, np.arange(size), np.zeros(size, int))
    unit = likelihood.matrix.std(axis=0)
    inverse = np.linalg.pinv(information / np.outer(unit, unit), hermitian=True, rtol=1e-15)
    effects = fit.design.effects(likelihood.coef, risk.functions)[risk.event_slot]
    return effects + len(residuals) * residuals @ (inverse / np.outer(unit, unit))


@serial_blas()
def schoenfeld_residuals(fits: Fits, term: str) -> pd.DataFrame:
    tables = []
    shown: list[list[str]] = [[] for _ in fits.designs]
    for cause, fit, _ in fits:
        design = fit.design
        chosen = np.unique(design.column_of[design.select(str(term))])
        shown[fit.k] = [design.columns[j].term for j in chosen]
        if not len(chosen):
            continue
        residuals = np.mean([scaled_residuals(fit, i) for i in range(fits.sets.m)], axis=0)
        time = fit.risk.time[fit.risk.event_slot]
        for j in chosen:
            name = design.columns[j].name
            table = {"cause": cause, "term": name, "time": time, "residual": residuals[:, j]}
            tables.append(pd.DataFrame(table).sort_values("time", kind="stable"))
    if not tables:
        known = dict.fromkeys(name for design in fits.designs for name in design.terms)
        raise unknown("term", term, known)
    warn_if_imputed_as_proportional(fits.sets, shown)
    return pd.concat(tables, ignore_index=True)
