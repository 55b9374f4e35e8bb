import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

from bayesmi.columns.families import Binary, Nominal, Normal, Ordinal
from bayesmi.imputation.regression import fit_regression
from tests.cohorts import assert_within

RNG = np.random.default_rng(0)
X = np.vstack([np.ones(600), RNG.normal(size=(2, 600))])
Y = np.digitize(X[1] + RNG.logistic(size=600), [-1, 0.5, 1.5]) * 1.0


def test_ordinal_probabilities_are_differences_of_logistics():
    above = special.expit(X[1] - np.array([-np.inf, 0, 0.5, 2.5, np.inf])[:, None])
    assert_allclose(np.exp(Ordinal(4).log_probs(X[1:2], np.log([0.5, 2]))), -np.diff(above, axis=0))


@pytest.mark.parametrize("family", [Binary(2), Nominal(4), Ordinal(4)])
def test_regressions_equal_statsmodels(family):
    y = np.minimum(Y, family.n_levels - 1)
    found = fit_regression(family, X, y, slope_sd=1e3)
    se = np.sqrt(np.diag(found.root @ found.root.T))
    if family.name == "ordinal":
        theirs = OrderedModel(y, X[1:].T, distr="logit").fit(method="newton", disp=False)
        order, sign = [2, 0, 1, 3, 4], np.array([-1, 1, 1, 1, 1])
        coef, expected = theirs.params[order] * sign, theirs.bse[order]
    else:
        theirs = sm.MNLogit(y, X.T).fit(disp=False)
        coef, expected = theirs.params.T.ravel(), theirs.bse.T.ravel()
    assert_within(found.mode, coef, expected, 0.02)
    assert_allclose(se, expected, rtol=0.02)


def test_linear_draws_have_the_posterior_spread():
    rng, found, theirs = (
        np.random.default_rng(1),
        fit_regression(Normal(), X, Y),
        sm.OLS(Y, X.T).fit(),
    )
    draws = np.array([found.draw(rng) for _ in range(4000)])
    assert_within(draws[:, :3].mean(axis=0), theirs.params, theirs.bse / 4000**0.5)
    assert_allclose(draws.std(axis=0), [*theirs.bse, (2 * 597) ** -0.5], rtol=3 / 8000**0.5)
