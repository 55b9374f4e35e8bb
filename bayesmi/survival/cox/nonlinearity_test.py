"""The test that a covariate's effect is a straight line."""

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.errors import BayesmiError, check_choice, quoted
from bayesmi.formula.expression import STEPWISE, evaluate
from bayesmi.formula.model_matrix import Design
from bayesmi.survival.contrasts import covariates
from bayesmi.survival.cox.fit import Fits

ROUNDING = 1e-9


def nonlinearity_test(fits: Fits, variable: str) -> pd.DataFrame:
    check_choice("covariate", variable, covariates(fits.designs))
    values, rows = fits.sets.values(0), []
    for cause, fit, rubin in fits:
        chosen = curved_coefficients(fit.design, values, variable)
        if len(chosen):
            rows.append({"cause": cause, "term": variable, **rubin.wald(chosen)})
    if not rows:
        raise BayesmiError(
            f"The model has no curve in {variable!r} to test against a straight line. For a "
            f"continuous covariate, impute and fit with rcs({quoted(variable)})."
        )
    return pd.DataFrame(rows)


def curved_coefficients(design: Design, values: Values, variable: str) -> Ints:
    """The coefficients of every column that bends as the variable moves and the others stay.

    This is judged on the data, so it finds the cubic terms of a spline, powers, steps, and their
    products with other covariates or with time, however they are spelt.
    """
    scale = _straight_scale(design, values, variable)
    if scale is None:
        return np.zeros(0, int)
    x = values[variable]
    low = design.matrix({**values, variable: np.full(len(x), x[scale.argmin()])})
    high = design.matrix({**values, variable: np.full(len(x), x[scale.argmax()])})
    share = (scale - scale.min()) / np.ptp(scale)
    matrix = design.matrix(values)
    with np.errstate(invalid="ignore"):
        chord = low + share[:, None] * (high - low)
        straight = np.abs(matrix - chord) <= ROUNDING * np.abs(matrix).max(axis=0)
    return np.flatnonzero(~straight.all(axis=0)[design.column_of])


def _straight_scale(design: Design, values: Values, variable: str) -> Floats | None:
    """The variable if the model has it as a line, or else its simplest form, such as log(x)."""
    trees = [
        part.tree
        for column in design.columns
        for part in column.parts
        if part.tree.columns == (variable,)
        and part.equals is None
        and not any(node.calls(*STEPWISE) for node in part.tree.walk())
    ]
    trees.sort(key=lambda tree: len(list(tree.walk())))
    forms = [evaluate(tree, values, np) for tree in trees]
    lines = [f for f in forms if 1 - abs(np.corrcoef(f, values[variable])[0, 1]) < 1e-12]
    return next(iter(lines + forms), None)
