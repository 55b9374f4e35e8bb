import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmi as bmi
from bayesmi.joint.covariates.continuous import Conditional, Interval
from bayesmi.joint.covariates.skewed_residual import Skew
from tests.joint.points import parts


@pytest.mark.parametrize(("kappa", "log_odds"), [(0.7, 4.0), (0.3, 0.0), (1.1, -1.5)])
def test_the_skewed_residual_is_johnsons(kappa, log_odds):
    mean, sd, y = 0.3, 0.8, np.linspace(-1, 3, 9)
    ours = Conditional(mean, np.log(sd), None, None, Skew(np.log(kappa), log_odds))
    scale = sd / kappa / np.cosh(log_odds / 2)
    centre = mean - scale * np.sinh(log_odds / 2)
    theirs = stats.johnsonsu(-log_odds / 2 / kappa, 1 / kappa, centre, scale)
    assert ours.log_prob(y, None, np) == pytest.approx(theirs.logpdf(y))
    assert ours.draw(y, None, np) == pytest.approx(theirs.ppf(special.ndtr(y)))
    chances = np.exp(ours.log_prob(y, Interval(y, y + 0.5), np))
    assert chances == pytest.approx(theirs.cdf(y + 0.5) - theirs.cdf(y))


def test_it_is_chosen_when_predictors_shift_a_skewed_covariate_and_not_when_they_stretch_it():
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(2, 1500))
    data = pd.DataFrame({"time": rng.exponential(size=1500), "status": 1, "z": z})
    for x, expected in [(0.5 * z + np.exp(0.7 * u), True), (np.exp(0.5 * z + 0.7 * u) - 2, False)]:
        gaps = data.assign(x=np.where(np.arange(1500) % 3, x, np.nan))
        model, _ = parts(bmi.JointModel("Surv(time, status) ~ x + z", gaps))
        assert (model.covariates[0].tails is not None) == expected
        assert model.covariates[0].family == "flexible"
