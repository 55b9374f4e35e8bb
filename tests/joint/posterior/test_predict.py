import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesmi as bmi
from bayesmi.joint.posterior.draws import take
from bayesmi.joint.posterior.log_likelihood import pointwise_log_likelihood
from bayesmi.simulate import scenario
from tests.cohorts import FORMULA, TRUTH, assert_within, cohort, mixed
from tests.joint import oracle
from tests.joint.points import parts, random_point

NEW = pd.DataFrame(
    {"x": [1, np.nan, 1, np.nan, 1.5, np.nan], "b": [0, 1, np.nan, np.nan, 1, np.nan]}
).assign(z=[0.5, -1, 0, 1, np.nan, np.nan])


def true_survival(row, time):
    """By quadrature over the generator of tests.cohorts.cohort."""
    grid = np.linspace(-6, 6, 241)
    axes = zip(row, [grid, [0, 1], grid], strict=True)
    x, b, z = np.meshgrid(*[axis if np.isnan(value) else [value] for value, axis in axes])
    weight = stats.norm.pdf(z) * stats.norm.pdf(x, 0.6 * z, 0.8) * special.expit((b - 0.5) * x)
    return np.average(np.exp(-time / 5 * np.exp(np.tensordot(TRUTH, [x, b, z], 1))), weights=weight)


def width_as_se(table):
    return (table.upper - table.lower) / 3.92


def test_predictions_for_incomplete_rows_match_the_true_conditional_risk():
    fit = bmi.JointModel(FORMULA, cohort(6000)).fit(seed=1, chains=2, progress=False)
    table = fit.survival(NEW, [2, 5])
    truth = [true_survival(row, time) for row in NEW.to_numpy() for time in (2, 5)]
    assert width_as_se(table).max() < 0.02
    assert_within(table.estimate, truth, width_as_se(table))
    assert_allclose(fit.cumulative_incidence(NEW[:3], [2, 5]).estimate, 1 - table.estimate[:6])


def test_posterior_and_pooled_curves_agree(fit, imputations):
    pooled = imputations.cox()
    for name, arguments in {
        "survival": (NEW[:1], [1, 4]),
        "standardised_incidence": ("b", [1, 4]),
        "log_hazard_ratio": ("x", [1, 4]),
    }.items():
        ours, theirs = getattr(fit, name)(*arguments), getattr(pooled, name)(*arguments)
        assert list(ours) == list(theirs)
        assert_within(ours.estimate, theirs.estimate, width_as_se(theirs), 0.75)
        assert_allclose(width_as_se(ours), width_as_se(theirs), rtol=0.25)
    difference = fit.standardised_survival("x", 3, values=[0, 1], difference=True)
    assert difference.group.tolist() == ["1 - 0"]
    assert difference.upper[0] < 0


def test_pointwise_log_likelihood_equals_brute_force():
    formula = "Surv(entry, time, status, id=id) ~ tve(x, form='linear') + g + z + strata(s)"
    data = mixed(40, episodes=True)
    model, patients = parts(
        bmi.JointModel(formula, data, intervals=2, censoring="independent", flexible=False)
    )
    parameters = model.site_values(random_point(model, patients, spread=0.1)[0])
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)

    def integral(outcome):
        terms = []
        for node in nodes:
            latents = {"x_gaps": np.full(len(patients.gaps["x"]), node)}
            found = oracle.completions(model, patients, parameters, latents, outcome)
            terms.append([special.logsumexp([*own.values()]) for own in found])
        return np.log(weights @ np.exp(terms))

    (found,) = pointwise_log_likelihood(model, patients, take(parameters, None))
    assert_allclose(found, integral(True) - integral(False), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The formula fits clearly worse.*tve:bayesmi.ModelWarning")
@pytest.mark.long
def test_loo_prefers_the_true_time_varying_effect():
    data = scenario("keogh-morris/2-continuous").generate(seed=1).data
    data = data.assign(x2=scenario("keogh-morris/2-continuous").generate(seed=1).full.x2)
    found = {}
    for terms in ("x1 + x2", "tve(x1, knots=3) + x2"):
        # From a few hundred draws, the largest of 2,000 estimates of k is mostly noise.
        fit = bmi.JointModel(f"Surv(time, status) ~ {terms}", data).fit(
            seed=1, chains=2, draws=2000, progress=False
        )
        found[terms] = az.loo(fit.to_idata(log_likelihood=True), pointwise=True)
        assert found[terms].pareto_k.max() < 0.7
    assert az.compare(found).index[0] == "tve(x1, knots=3) + x2"


def test_replicated_outcomes_resemble_the_data(fit):
    idata = fit.to_idata(posterior_predictive=True, prior=True)
    replicated, data = idata.posterior_predictive, cohort()
    for name in ("time", "status"):
        means = replicated[name].mean("patient")
        assert_within(data[name].mean(), means.mean(), float(means.std()), 2)
    assert replicated["time"].max() == data.time.max()
    assert float(idata.prior["beta"].sel(term="b").std()) == pytest.approx(2.5, rel=3 / 400**0.5)
    assert idata.prior_predictive["time"].notnull().all()


def test_delta_zero_is_the_main_analysis():
    found = bmi.sensitivity(FORMULA, cohort(), {"x": [0, 1]}, m=20, seed=1, progress=False)
    main = bmi.impute(FORMULA, cohort(), m=20, seed=1, progress=False)
    table = found.summary()
    ordinary = table[table.delta_x == 0].drop(columns="delta_x")
    pd.testing.assert_frame_equal(ordinary, main.cox().summary())
    assert abs(table.coef[3] - table.coef[0]) > 0.02
    assert found.plot("x").get_xlabel().endswith("of x (delta)")


def test_a_row_with_many_gaps_gets_the_true_conditional_risk_in_any_batch():
    def patients(n, rng, z):
        x = 0.5 * z + 0.6 * rng.normal(size=n) + 0.6 * rng.normal(size=(4, n))
        b = 1.0 * (rng.logistic(size=(3, n)) < x[0])
        names = ["x1", "x2", "x3", "x4", "b1", "b2", "b3"]
        hazard = 0.2 * np.exp(0.3 * x.sum(axis=0) - 0.4 * b.sum(axis=0))
        return pd.DataFrame(dict(zip(names, [*x, *b], strict=True))), hazard

    rng, n = np.random.default_rng(0), 3000
    z = rng.normal(size=n)
    data, hazard = patients(n, rng, z)
    data = data.mask(rng.random(data.shape) < 0.05).assign(z=z)
    data = data.assign(time=rng.exponential(1 / hazard), status=1)
    fit = bmi.JointModel("Surv(time, status) ~ .", data).fit(seed=1, chains=2, progress=False)

    new = (np.nan * data[:3]).assign(z=[-1.0, 0.0, 1.5])
    truth = [np.exp(-5 * patients(400_000, rng, own)[1]).mean() for own in new.z]
    table = fit.survival(new, 5)
    assert width_as_se(table).max() < 0.02
    assert_within(table.estimate, truth, width_as_se(table))
    among_others = fit.survival(pd.concat([data[5:25], new[1:]]), 5)[-2:]
    limits = ["estimate", "lower", "upper"]
    assert_allclose(among_others[limits], table[limits][1:], rtol=1e-9)
