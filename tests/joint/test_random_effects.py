"""Frailties, readings and visits: their densities by brute force, and their fits."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import bayesmi as bmi
from tests.joint import grouped_cohorts as grouped
from tests.joint.points import parts, sampler_density

TWO_READINGS = {"x": bmi.Covariate(readings=["w1", "w2"])}


def with_readings(**design):
    _, data = grouped.assays(**design)
    return bmi.JointModel(grouped.READINGS, data, flexible=False, covariates=TWO_READINGS)


MODELS = {
    "centres": lambda: bmi.JointModel(grouped.CENTRES, grouped.centres(), flexible=False),
    "readings": lambda: bmi.JointModel(
        grouped.READINGS, grouped.readings(), flexible=False, covariates=TWO_READINGS
    ),
    "replicates": lambda: with_readings(repeated=0.5),
    "assays": lambda: with_readings(slope=3, error=0.4, shift=9),
    "validated-assays": lambda: with_readings(slope=0.5, known=0.3),
    "units": lambda: with_readings(slope=88.4, repeated=0.1),
    "visits": lambda: bmi.JointModel(grouped.VISITS, grouped.visits(), flexible=False),
}


def continuous_terms(model, cohort, point):
    """The values with their continuous gaps filled, and the density of all that was observed."""
    values, total = {"z": cohort.values["z"]}, 0.0
    for c in model.continuous:
        mean = grouped.linear_predictor(model, c, cohort, point, values)
        y, sd = c.variable.to_model(cohort.values[c.name]), np.exp(point[c.extra_site][0])
        lacking, sds = np.isnan(y), np.full(len(y), sd)
        counted = ~lacking & (cohort.outcome.start == 0 if c.name in cohort.steady else True)
        if c.readings is None:
            total += stats.norm.logpdf(y, mean, sd)[counted].sum()
        else:
            (offsets, factors), recorded = grouped.units(cohort), cohort.frame[["w1", "w2"]]
            shifts, slopes, errors = grouped.measurement(cohort, point)
            w = c.variable.to_model((recorded.to_numpy() - offsets) / factors) - shifts
            loadings = np.r_[1, slopes]
            covariance = sd**2 * np.outer(loadings, loadings) + np.diag(np.r_[0, errors**2])
            for i, own in enumerate(np.column_stack([y, w]) - np.outer(mean, loadings)):
                seen = ~np.isnan(own)
                block = covariance[np.ix_(seen, seen)]
                total += stats.multivariate_normal.logpdf(own[seen], cov=block)
                weights = np.linalg.solve(block, covariance[0, seen])
                mean[i] += weights @ own[seen]
                sds[i] = np.sqrt(abs(sd**2 - weights @ covariance[0, seen]))
        y[lacking] = mean[lacking] + sds[lacking] * point[c.gaps_site]
        if c.name in cohort.steady:
            y = pd.Series(y).groupby(cohort.frame["id"]).transform("first").to_numpy()
        values[c.name] = c.variable.from_model(y)
    return values, total


def row_terms(model, cohort, point, values):
    """Each row's log density, and whether it agrees with the observed levels."""
    outcome, total = cohort.outcome, np.zeros(len(cohort.frame))
    for c in model.discrete:
        chance = special.expit(grouped.linear_predictor(model, c, cohort, point, values))
        own = stats.bernoulli.logpmf(values[c.name], chance)
        total += own * (outcome.start == 0) if c.name in cohort.steady else own
        total[np.abs(values[c.name] - cohort.values[c.name]) > 0] = -np.inf
    events = (outcome.event > 0, outcome.dropout)
    found = zip(grouped.hazards(model, cohort, point, values), events, strict=False)
    for (edges, rates, relative), event in found:
        start, stop = grouped.cumulative(edges, rates, [outcome.start, outcome.exit])
        at_exit = rates[np.searchsorted(edges, outcome.exit) - 1] * relative
        total += event * np.log(at_exit) - (stop - start) * relative
    return total


def brute_force(model, cohort, point):
    values, total = continuous_terms(model, cohort, point)
    ones, names = np.ones(len(cohort.frame)), {c.name for c in model.discrete}
    person = cohort.frame["id"] if "id" in cohort.frame else np.arange(len(ones))
    by_case = []
    for s in (0, 1) if "s" in names else (None,):
        levels = [{"b": b, "s": s} for b in ((0, 1) if names else (None,))]
        filled = [values | {name: own[name] * ones for name in names} for own in levels]
        by_row = special.logsumexp([row_terms(model, cohort, point, x) for x in filled], axis=0)
        by_case.append(np.bincount(person, by_row))
    return total + special.logsumexp(by_case, axis=0).sum()


def log_prior(model, point, theta):
    half = {effect.sd_site for effect in model.effects}
    total = sum(stats.norm.logpdf(point[c.gaps_site]).sum() for c in model.continuous)
    for site, prior in model.priors.items():
        if site in half:
            total += stats.halfnorm.logpdf(point[site], scale=prior.sd).sum()
        else:
            total += stats.norm.logpdf(theta[site], prior.mean, prior.sd).sum()
    total += np.log(grouped.prior_factor(model, theta))
    for effect in model.effects:
        b, sd = grouped.effect_values(effect, point), point[effect.sd_site]
        total += (stats.norm.logpdf(b, 0, sd) + np.log(b / point[effect.site])).sum()
    return total


@pytest.mark.filterwarnings("ignore:.*is never observed where")
@pytest.mark.filterwarnings("ignore:.*taken to be equally reliable")
@pytest.mark.parametrize("name", MODELS)
def test_the_density_equals_a_sum_by_brute_force(name):
    joint, rng = MODELS[name](), np.random.default_rng(0)
    model, cohort = parts(joint)
    theta = {s: x + 0.2 * rng.normal(size=x.shape) for s, x in model.start(cohort).items()}
    latents = {c.gaps_site: rng.normal(size=len(cohort.gaps[c.name])) for c in model.continuous}
    latents |= {e.site: rng.normal(size=e.information.size) for e in model.effects if e.latent}
    point = model.site_values(theta) | latents
    expected = brute_force(model, cohort, point) + log_prior(model, point, theta)
    with jax.enable_x64(True):
        found = jax.jit(lambda: log_density(joint.numpyro_model, (), {}, point)[0])()
        assert float(found) == pytest.approx(expected, abs=1e-7)
    if name == "visits":
        # The sampler moves each σ through θ, so it adds the slope of that map.
        above = model.site_values({site: x + 1e-7 for site, x in theta.items()})
        slopes = [np.log((above[e.sd_site] - point[e.sd_site]) / 1e-7) for e in model.effects]
        sampled, _ = sampler_density(model, cohort, theta, latents)
        assert sampled == pytest.approx(expected + np.sum(slopes), abs=1e-4)


def test_an_unmeasured_centre_borrows_and_predictions_say_which_centre():
    data = grouped.centres(8, 60)
    with pytest.warns(bmi.ImputationWarning, match="'x' is never observed where 'centre' is 0"):
        fit = bmi.JointModel(grouped.CENTRES, data, censoring="independent").fit(seed=1)
    means = [own.groupby("centre").x.mean() for own in fit.impute(40)]
    between = np.std(means, axis=0)
    assert between[0] > 3 * between[1:].max()
    (variance,) = fit.frailty_variance().itertuples()
    assert variance.lower < 0.36 < variance.upper

    frailties = fit.frailties().set_index("group").estimate
    new = pd.DataFrame({"centre": [frailties.idxmin(), None, frailties.idxmax()]})
    assert fit.survival(new.assign(x=0, b=0, z=0), [1]).estimate.is_monotonic_decreasing
    idata = fit.to_idata(log_likelihood=True, prior=True)
    assert idata.posterior["frailty"].shape[2:] == (1, 8)
    assert np.isfinite(idata.log_likelihood["outcome"]).all()


def test_readings_undo_the_dilution_of_an_effect():
    data = grouped.readings(1500).drop(columns="x")
    fit = bmi.JointModel(grouped.READINGS, data, covariates=TWO_READINGS).fit(seed=1)
    pooled = fit.impute(30).cox().summary().iloc[0]
    naive = bmi.cox("Surv(time, status) ~ w1 + z", data).summary().iloc[0]
    assert abs(pooled.coef - 0.7) < 3 * pooled.se < 0.7 - naive.coef
    (found,) = fit.reliability(level=0.99).itertuples()
    assert found.lower < 0.5 < found.upper
    assert found.error_sd == pytest.approx(1, abs=3 / np.sqrt(2 * 750))


def test_visits_are_filled_one_by_one_and_a_baseline_value_once():
    data = grouped.visits(250)
    fit = bmi.JointModel(grouped.VISITS, data, flexible=False).fit(seed=1)
    imputations = fit.impute(20)
    first = imputations[0]
    assert first.notna().all().all()
    assert first.where(data.notna()).equals(data.where(data.notna()))
    assert (first.groupby("id")[["v", "s"]].nunique() == 1).all().all()
    # A gap lies near its patient's other visits.
    own_mean, gaps = data.groupby("id").x.transform("mean"), data.x.isna()
    fills = pd.concat([own.x for own in imputations], axis=1).mean(axis=1)
    assert fills[gaps].corr(own_mean[gaps]) > 0.8
    pooled = imputations.cox().summary().iloc[0]
    assert abs(pooled.coef - 0.7) < 3 * pooled.se
    assert fit.standardised_survival("s", [2]).estimate.between(0.3, 0.9).all()


def refusals():
    centres, readings, visits = grouped.centres(), grouped.readings(), grouped.visits()
    read = {"covariates": TWO_READINGS}
    for method, (formula, data) in itertools.product(
        ["smc", "fcs"], [(grouped.CENTRES, centres), (grouped.VISITS, visits)]
    ):
        yield formula, data, {"method": method}, "method='bayes'"
    yield grouped.CENTRES, centres.assign(centre=centres.centre % 2), {}, "3 or more groups"
    yield (
        grouped.CENTRES,
        centres.assign(w=2),
        {"weights": "w"},
        r"Cannot combine frailty\(centre\) with weights",
    )
    yield grouped.VISITS, visits, {"discrete": "gibbs"}, "cannot update a baseline factor"
    one = {"covariates": {"x": bmi.Covariate(readings=["w1"])}}
    yield grouped.READINGS, readings.drop(columns="x"), one, "cannot be estimated"
    yield grouped.READINGS, readings.assign(w2=readings.w1), read, "repeats 'w1'"
    yield grouped.READINGS, readings.assign(w2=100 * readings.w1), read, "repeats 'w1'"
    wild = readings.w1.mask(readings.index == 0, 999)
    yield grouped.READINGS, readings.assign(w1=wild), read, "wild value"
    yield f"{grouped.READINGS} + w1", readings, read, "cannot also be in the formula"
    yield grouped.READINGS, readings, read | {"delta": {"x": 1}}, "no bounds, between or delta"


@pytest.mark.filterwarnings("ignore:.*is never observed where")
@pytest.mark.parametrize(("formula", "data", "options", "words"), list(refusals()))
def test_what_is_not_supported_is_refused_with_the_reason(formula, data, options, words):
    with pytest.raises(bmi.BayesmiError, match=words):
        bmi.impute(formula, data, **options)
