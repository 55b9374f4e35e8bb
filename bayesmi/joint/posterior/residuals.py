"""The residuals of a covariate model, and score tests of it.

A residual is the randomised probability integral transform. Observed values alone need not follow
p(x | predictors), since who has them may depend on the outcome. But if the model is right and the
gaps are missing at random, the data as completed at a posterior draw do follow it. Their transforms
under that draw are then independent and uniform.

Each test has a function h of the residual, with mean 0 under the model, and a term g of the
predictors. A patient's score is g · h, averaged over the draws, which estimates its expectation
given what was observed. Filled values follow the model and so dilute any misfit: a size is
therefore the total score divided among the patients whose value was observed.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Bools, Floats, Values
from bayesmi.columns.families import Discrete
from bayesmi.data.predictors import complete_variables, predictor_columns, predictor_values, score
from bayesmi.formula.model_matrix import evaluate_columns
from bayesmi.joint.covariates.continuous import Conditional
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.posterior.draws import Completed, Posterior
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.terms import Terms

# A large cohort is sampled, until it has this many observed values or this many patients.
ENOUGH_OBSERVED = 2_000
MOST_PATIENTS = 10_000
# A wide one is sampled further, towards this many patients times covariates times predictors.
MOST_CELLS = 5_000_000
LEAST_PATIENTS = 1_000
LEAST_OBSERVED = 20
MOST_MULTIPLIED = 10  # predictors whose products are tried
_CENTILES = np.arange(1, 20) / 20


class Residuals(NamedTuple):
    """One covariate in a sample of patients, at a few draws."""

    observed: Bools  # (patients,)
    uniform: Floats  # (draws, patients)
    fitted: Floats  # the columns of its mean: (columns, draws, patients)
    predictors: dict[str, Floats]  # every variable that it may depend on: (draws, patients)


def residuals(posterior: Posterior, draws: list[Completed]) -> Iterator[Residuals]:
    """Those of each incomplete covariate, in the model's order."""
    model, cohort = posterior.model, posterior.cohort
    rng, known = np.random.default_rng([posterior.seed, 5]), predictor_values(cohort)
    width = len(model.covariates) * len(model.predictors.columns)
    most = np.clip(MOST_CELLS // width, LEAST_PATIENTS, MOST_PATIENTS)
    sample = rng.permutation(cohort.n_patients)[:most]
    completed = [{key: x[sample] for key, x in known.items()} for _ in draws]
    columns = [c for variable in complete_variables(cohort) for c in predictor_columns(variable)]
    for covariate in model.covariates:
        name, variable = covariate.name, covariate.variable
        lacking = np.isnan(known[name][sample])
        places = np.searchsorted(cohort.gaps[name], sample[lacking])
        # A true value with readings is all but observed, and a steady one counts once.
        seen, counted = ~np.isnan(cohort.approximate[name][sample]), cohort.measures(name)[sample]
        size = np.searchsorted(np.cumsum(seen & counted), ENOUGH_OBSERVED) + 1
        used = np.flatnonzero(counted[:size])
        uniform, fitted, predictors = [], [], []
        for draw, values in zip(draws, completed, strict=True):
            values[name][lacking] = draw.fills[name][places]
            values[score(name)] = variable.to_model(values[name])
            own = {key: x[used] for key, x in values.items()}
            fitted.append(model.predictors.evaluate(covariate.predictors, own, np))
            eta: Floats = draw.parameters[covariate.coef_site] @ fitted[-1]
            eta = eta + (covariate.delta or 0) * cohort.lacks(name)[sample[used]]
            eta = covariate.with_effects(eta, draw.parameters, own, None, np)
            below, up_to = _chances(covariate, model.predictors, draw.parameters, eta, own)
            uniform.append(below + rng.random(len(below)) * (up_to - below))
            predictors.append(evaluate_columns(columns, own, {}, np))
        by_name = {c.name: np.array([x[j] for x in predictors]) for j, c in enumerate(columns)}
        yield Residuals(seen[used], np.array(uniform), np.stack(fitted, axis=1), by_name)
        columns = columns + predictor_columns(variable)


def _chances(
    covariate: CovariateModel, terms: Terms, parameters: Parameters, eta: Floats, values: Values
) -> tuple[Floats, Floats]:
    """P(X < x) and P(X ≤ x). They differ for a level, a pile or a rounded value."""
    family, y = covariate.variable.family, values[score(covariate.name)]
    if isinstance(family, Discrete):
        chances = np.exp(family.log_probs(eta, covariate.extra(parameters)))
        level = np.arange(len(chances))[:, None]
        return (chances * (level < y)).sum(axis=0), (chances * (level <= y)).sum(axis=0)
    spread = None
    if covariate.spread is not None:
        of_spread = terms.evaluate(covariate.spread.predictors, values, np)
        spread = parameters[covariate.spread_site] @ of_spread
    conditional = covariate.conditional(parameters, eta, spread, np)
    interval = covariate.intervals(y, rounded=np.ones(len(y), bool))
    below, up_to = _cdf(conditional, interval.lower), _cdf(conditional, interval.upper)
    if covariate.support is None or not covariate.support.truncates:
        return below, up_to
    low, high = (_cdf(conditional, np.full(len(y), end)) for end in covariate.support.score_limits)
    within = np.maximum(high - low, 1e-300)
    return (below - low) / within, (up_to - low) / within


def _cdf(conditional: Conditional, y: Floats) -> Floats:
    u, _ = conditional.standardised(y, np)
    return special.ndtr(u)


class Profile(NamedTuple):
    """What a plot shows: the mean of h along x, and its standard error."""

    x: Floats
    mean: Floats
    error: Floats


class Misfit(NamedTuple):
    """The clearest departure that one check found. ``p`` allows for the others that it tried."""

    check: str
    term: str
    size: float
    p: float
    profile: Profile


class _Term(NamedTuple):
    name: str
    g: Floats  # (draws, patients)
    shown: Floats  # what to plot against


def misfits(found: Residuals) -> list[Misfit]:
    """Each check that these predictors and this many observed values allow."""
    observed, uniform = found.observed, found.uniform
    if observed.sum() < LEAST_OBSERVED or not np.isfinite(found.fitted.sum() + uniform.sum()):
        return []
    normal = special.ndtri(uniform.clip(1e-4, 1 - 1e-4))
    lines = [
        _Term(name, (x - x[:, observed].mean()) / x[:, observed].std(), x)
        for name, x in found.predictors.items()
        if np.isfinite(x).all() and np.ptp(x[:, observed]) > 0
    ]
    # Far values are drawn in, so that no power or product rests on a few patients.
    tame = [line._replace(g=line.g.clip(-3, 3)) for line in lines]
    numbers = [line for line in tame if _has_three_values(line.shown)]
    squares = [line._replace(g=line.g**2) for line in numbers]
    cubes = [line._replace(g=line.g**2 * line.g) for line in numbers]
    # |r| / E|r| − 1 rises by about the error in the log SD.
    width = np.abs(normal) * np.sqrt(np.pi / 2) - 1
    results = [
        _distribution(uniform, observed),
        _against("mean", normal, lines + squares + cubes, found.fitted, observed),
        _against("interaction", normal, _products(tame, found), found.fitted, observed),
        _against("spread", width, tame + squares, np.zeros((0, *normal.shape)), observed),
    ]
    return [result for result in results if result is not None]


def _has_three_values(x: Floats) -> bool:
    return bool(((x > x.min()) & (x < x.max())).any())


def _products(lines: list[_Term], found: Residuals) -> list[_Term]:
    """Products of two predictors; among many, of those that go most with the residuals' size.

    An omitted a · b leaves a variance that changes with a and with b.
    """
    if len(lines) > MOST_MULTIPLIED:
        width = np.abs(found.uniform - 0.5) - 0.25

        def strength(line: _Term) -> float:
            return abs(np.vdot(line.g, width)) + abs(np.vdot(line.g**2 - 1, width))

        lines = sorted(lines, key=strength, reverse=True)[:MOST_MULTIPLIED]
    products = {f"{a.name}:{b.name}": a.g * b.g for a, b in itertools.combinations(lines, 2)}
    return [_Term(name, g, g) for name, g in products.items()]


def _distribution(uniform: Floats, observed: Bools) -> Misfit:
    """The share of values under each centile of their own distribution, less what it should be."""
    scores = (uniform < _CENTILES[:, None, None]).mean(axis=1) - _CENTILES[:, None]
    total, n = scores.sum(axis=1), len(observed)
    error = np.sqrt(
        np.maximum(n * scores.var(axis=1), observed.sum() * _CENTILES * (1 - _CENTILES))
    )
    size = min(np.abs(total).max() / observed.sum(), 1.0)
    profile = Profile(_CENTILES, total / n, error / n)
    return Misfit("distribution", "", float(size), _adjusted_p(total / error), profile)


def _against(
    check: str, h: Floats, terms: list[_Term], fitted: Floats, observed: Bools
) -> Misfit | None:
    """The slope of h on each term, per SD of the part that the ``fitted`` columns lack."""
    if not terms:
        return None
    g = np.array([term.g for term in terms]).reshape(len(terms), -1)
    x = np.vstack([np.ones(h.size), fitted.reshape(-1, h.size)])
    seen = np.tile(observed, len(h))
    x_seen = x.compress(seen, axis=1)
    coef, *_ = np.linalg.lstsq(x_seen @ x_seen.T, x_seen @ g.compress(seen, axis=1).T, rcond=1e-12)
    g -= coef.T @ x
    sd = g.compress(seen, axis=1).std(axis=1)
    new = np.flatnonzero(sd > 1e-3)
    if not len(new):
        return None
    scores = np.einsum("tdn,dn->tn", g.reshape(-1, *h.shape), h)[new] / (len(h) * sd[new, None])
    # The scores' own variance can be far too small by chance when few patients carry a term.
    least = observed.sum() * max(h.mean(axis=0)[observed].var(), 1e-6)
    total = scores.sum(axis=1)
    z = total / np.sqrt(np.maximum(len(observed) * scores.var(axis=1), least))
    worst = np.abs(z).argmax()
    term, size = terms[new[worst]], abs(total[worst]) / observed.sum()
    return Misfit(check, term.name, float(size), _adjusted_p(z), _profile(term.shown, h))


def _adjusted_p(z: Floats) -> float:
    """Bonferroni's bound for the largest of these."""
    return float(min(1.0, 2 * len(z) * special.ndtr(-np.abs(z).max())))


def _profile(x: Floats, h: Floats) -> Profile:
    """By tenths of x, or by its values if it has few."""
    edges = np.unique(x[0])[1:]
    if len(edges) >= 10:
        edges = np.quantile(x[0], np.arange(1, 10) / 10)
    group = np.searchsorted(edges, x, side="right")
    inside = group == np.flatnonzero(np.bincount(group.ravel()))[:, None, None]
    count, scores = inside.sum(axis=(1, 2)), (inside * h).sum(axis=1)
    error = np.sqrt((scores**2).sum(axis=1)) / count
    return Profile((inside * x).sum(axis=(1, 2)) / count, scores.sum(axis=1) / count, error)
