"""Scaled Schoenfeld residuals (Grambsch and Therneau, 1994)."""

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.errors import unknown
from bayesmi.machine import serial_blas
from bayesmi.pooling.congeniality import warn_if_imputed_as_proportional
from bayesmi.survival.cox.fit import CauseFit, Fits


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
