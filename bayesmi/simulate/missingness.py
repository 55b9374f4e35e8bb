"""Make gaps in a column by a logistic mechanism."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.columns.frame import as_frame, get_column, numeric_column
from bayesmi.errors import BayesmiError, check_number
from bayesmi.formula import expression
from bayesmi.simulate.hazards import Seed


def make_missing(
    data: object,
    column: str,
    share: float,
    *,
    on: Mapping[str, float] | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """A copy of the data in which ``column`` is missing with logit P = a + Σ on[term] · term.

    The intercept a is solved so that the mean chance is ``share``. The terms are columns or
    expressions, and they set the mechanism: none for MCAR; other covariates for MAR; ``"status"``
    or ``"log(time)"`` for dependence on the outcome; and the column itself for MNAR.

    Examples
    --------
    >>> data = pd.DataFrame({"x": np.arange(1000.0), "z": np.linspace(-2, 2, 1000)})
    >>> gaps = make_missing(data, "x", 0.3, on={"z": 2.0}, seed=1)["x"].isna()
    >>> bool(gaps[:500].mean() < 0.3 < gaps[500:].mean())
    True
    """
    from scipy import optimize

    check_number("share", share, 0, 1)
    frame = as_frame(data)
    target = get_column(frame, column)
    score = np.zeros(len(frame))
    for term, weight in (on or {}).items():
        tree = expression.parse(f"`{term}`" if term in frame.columns else term)
        expression.check_functions(tree)
        values = {name: numeric_column(frame, name) for name in tree.columns}
        with np.errstate(all="ignore"):
            score += weight * expression.evaluate(tree, values, np)
    if not np.isfinite(score).all():
        raise BayesmiError(f"The terms {list(on or ())} must be finite in every row, with no gaps.")
    reach = np.abs(score).max() + 50
    shift = optimize.brentq(lambda a: special.expit(a + score).mean() - share, -reach, reach)
    gaps = np.random.default_rng(seed).random(len(frame)) < special.expit(shift + score)
    if target.dtype == bool:
        target = target.astype("boolean")
    frame[column] = target.mask(gaps)
    return frame
