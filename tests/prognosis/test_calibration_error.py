import numpy as np
import pytest

from bayesmi.prognosis.calibration import CalibrationCurve
from bayesmi.prognosis.calibration_error import error_limits

RISKS = np.linspace(0.1, 0.7, 1001)
X = np.log(-np.log(1 - RISKS))


def distances(coef):
    log_hazard = coef[..., :1] + coef[..., 1:] * (X - X.mean())
    return np.abs(1 - np.exp(-np.exp(log_hazard)) - RISKS)


@pytest.mark.parametrize(("name", "share"), [("e50", 0.5), ("e90", 0.9)])
def test_a_clear_error_has_an_upper_limit_of_two_standard_errors_or_more(name, share):
    """A line that is too flat errs at both ends, so that noise seems to add to its distances."""
    coef, covariance = np.array([X.mean() + 0.1, 0.5]), np.diag([0.06, 0.08]) ** 2
    curve = CalibrationCurve(X[:0], np.array([X.mean()]), coef, covariance)
    lower, upper = error_limits([curve], [RISKS], np.ones(len(RISKS)), 0.95)[name]
    draws = np.random.default_rng(1).multivariate_normal(coef, covariance, 4000)
    estimate = np.quantile(distances(coef), share)
    se = np.quantile(distances(draws), share, axis=1).std()
    assert 0 < lower < estimate
    # An SD from 1,000 draws has a relative error of 2.2%, and ours of 1.1%.
    assert 1.96 * (1 - 3 * 0.025) < (upper - estimate) / se < 3
