import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from tests.cohorts import FORMULA, cohort
from tests.joint.points import parts

SKEWED = "Surv(time, status) ~ x"


def skewed(n):
    """A steeply rising baseline, and an exposure whose highest values fail long before the rest."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.7, n)
    event = (rng.exponential(size=n) / (3e-7 * np.exp(x))) ** 0.25
    return pd.DataFrame({"time": np.minimum(event, 15), "status": 1 * (event < 15), "x": x})


def cuts(*arguments, **options):
    model, _ = parts(bmi.JointModel(*arguments, **options))
    return model.causes.hazards[0].baseline.edges


def test_cuts_are_added_only_where_a_few_patients_carry_the_risk():
    data = skewed(4000)
    added = np.setdiff1d(cuts(SKEWED, data), cuts(SKEWED, data, flexible=False))
    assert added.min() == data.time.min()
    assert np.array_equal(cuts(FORMULA, cohort()), cuts(FORMULA, cohort(), flexible=False))


@pytest.mark.slow
def test_the_posterior_then_agrees_with_the_cox_fit():
    data = skewed(20_000)
    (cox,) = bmi.cox(SKEWED, data).summary().itertuples()
    (joint,) = bmi.JointModel(SKEWED, data).fit(seed=1, progress=False).summary().itertuples()
    assert abs(joint.coef - cox.coef) < cox.se
