import numpy as np
import pytest

import bayesmi as bmi
from tests.cohorts import cohort


@pytest.mark.parametrize("shift", [0.0, 30.0], ids=["alike", "far apart"])
def test_large_data_sets_that_share_the_cores_give_the_same_fits(shift, monkeypatch):
    data = cohort(1500).dropna(subset="b")
    draws = np.random.default_rng(0).normal(size=(4, data.x.isna().sum()))
    draws[2] *= 1 + shift
    imputations = bmi.Imputations.from_draws("Surv(time, status) ~ x + tve(z)", data, {"x": draws})
    one_by_one = imputations.cox().summary()
    monkeypatch.setattr("bayesmi.survival.cox.fit.LARGE", 0)
    together = imputations.cox().summary()
    assert together.coef.to_numpy() == pytest.approx(one_by_one.coef, rel=1e-6)
    assert together.se.to_numpy() == pytest.approx(one_by_one.se, rel=1e-6)
