"""The imputations of pbc that reference/estimates.R made with mice, and pooled by hand."""

import numpy as np

import bayesmi as bmi
from tests.datasets import pbc
from tests.reference import ESTIMATES
from tests.reference.cases import DEATH

POOLED = ESTIMATES["pooled"]


def from_mice(right="age * C(stage) + rcs(log(chol))"):
    data = pbc().astype({"stage": float})
    data.loc[3::4, "stage"] = np.nan
    return bmi.Imputations.from_draws(DEATH + right, data, ESTIMATES["draws"])


def assert_as_r(found, expected):
    """JSON's null, R's NA, is NaN here."""
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), rtol=1e-6)
