"""The logistic model of a treatment, the balance that its weights give, and their checks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Bools, Floats, Values
from bayesmi.data.cohort import Cohort
from bayesmi.formatting import level_text

MAX_ITERATIONS = 50
LEAST_SCORE = 1e-8
# A treatment is all but ruled out below this chance, or in a group where this many should have it.
RARE_CHANCE = 0.01
LEAST_EXPECTED = 5
MOST_UNMATCHED = 0.05  # of the patients whom the effect is for
# Of one arm's weight, in one patient; and the effective share of its patients.
MOST_SHARE = 0.05
LEAST_EFFECTIVE = 0.1


def propensity_scores(matrix: Floats, treated: Bools, weights: Floats) -> Floats:
    """By maximum likelihood. Where the confounders decide the treatment, a score nears 0 or 1."""
    centred = matrix - matrix.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    basis, sizes, _ = np.linalg.svd(centred / np.where(norms > 0, norms, 1), full_matrices=False)
    x = np.column_stack([np.ones(len(matrix)), basis[:, sizes > 1e-10] * np.sqrt(len(matrix))])
    weights, sign = weights / weights.mean(), np.where(treated, 1.0, -1.0)

    def log_likelihood(eta: Floats) -> float:
        return float(weights @ special.log_expit(sign * eta))

    eta: Floats = np.zeros(len(x))
    for _ in range(MAX_ITERATIONS):
        chance = special.expit(eta)
        gradient = x.T @ (weights * (treated - chance))
        step = np.linalg.lstsq(x.T * (weights * chance * (1 - chance)) @ x, gradient)[0]
        while log_likelihood(eta + x @ step) < log_likelihood(eta) - 1e-9:
            step = step / 2
        eta = eta + x @ step
        if gradient @ step < 1e-10:
            break
    return np.clip(special.expit(eta), LEAST_SCORE, 1 - LEAST_SCORE)


class Arms(NamedTuple):
    """Of one data set, by patient."""

    treated: Bools
    score: Floats
    sampled: Floats  # the sampling weights
    weights: Floats


def balance_columns(cohort: Cohort, values: Values) -> dict[str, Floats]:
    """Each column of the score's model, and every level of its factors."""
    design, found = cohort.designs[0], {}
    for column, x in zip(design.columns, design.matrix(values).T, strict=True):
        first, *others = column.parts
        if others or first.equals is None:
            found[column.name] = x
            continue
        variable = cohort.variables[first.tree.value]
        for level, point in list(zip(variable.levels, variable.points, strict=True))[
            len(variable.levels) == 2 :
        ]:
            found[f"{variable.name} = {level_text(level)}"] = 1.0 * (values[variable.name] == point)
    return found


def standardised_differences(x: Floats, arms: Arms, estimand: str) -> tuple[float, float]:
    """Before and after weighting, both in the SD from before: the treated's, or else pooled."""
    both, variances = (arms.treated, ~arms.treated), []
    for rows in both:
        mean = np.average(x[rows], weights=arms.sampled[rows])
        is_binary = np.isin(x, (0, 1)).all()
        variances.append(
            mean * (1 - mean) if is_binary else np.cov(x[rows], aweights=arms.sampled[rows])
        )
    sd = np.sqrt(variances[0] if estimand == "att" and variances[0] > 0 else np.mean(variances))

    def difference(weights: Floats) -> float:
        treated, untreated = (np.average(x[rows], weights=weights[rows]) for rows in both)
        return float((treated - untreated) / (sd or 1.0))

    return difference(arms.sampled), difference(arms.weights)


def effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def on_overlap(cohort: Cohort, values: Values, arms: Arms, estimand: str) -> Iterator[str]:
    """Patients whom the effect is for, but who have no counterparts under the other treatment."""
    needed = {"ate": (True, False), "att": (False,), "overlap": ()}[estimand]
    wanted = arms.sampled * (arms.treated if estimand == "att" else 1)
    for is_treated in needed:
        has, arm = arms.treated == is_treated, "treated" if is_treated else "untreated"
        for name in cohort.designs[0].variables:
            variable = cohort.variables[name]
            points, place, counts = np.unique(values[name], return_inverse=True, return_counts=True)
            lacking = (np.bincount(place, has) == 0) & (counts * has.mean() >= LEAST_EXPECTED)
            # One value within a range may lack an arm by chance, and its neighbours speak for it.
            lacking[1:-1] &= bool(variable.levels)
            for j in np.flatnonzero(lacking)[:1]:
                level = variable.levels[int(points[j])] if variable.labelled else points[j]
                group = f"{counts[j]:,} patients with {name} = {level_text(level)}"
                yield f"None of the {group} was {arm}."
        chance = arms.score if is_treated else 1 - arms.score
        beyond = (chance < RARE_CHANCE) & (chance < has.mean() / 10)
        if (share := np.average(beyond, weights=wanted)) > MOST_UNMATCHED:
            whom = "the treated" if estimand == "att" else "the patients"
            yield f"{share:.0%} of {whom} had under a {RARE_CHANCE:.0%} chance of being {arm}."


def on_weights(arms: Arms) -> Iterator[str]:
    for rows, arm in ((arms.treated, "treated"), (~arms.treated, "untreated")):
        weights, count = arms.weights[rows], effective_size(arms.sampled[rows])
        share, size = weights.max() / weights.sum(), effective_size(weights)
        if share > max(MOST_SHARE, 10 / count) or size < LEAST_EFFECTIVE * count:
            yield (
                f"One of the {len(weights):,} {arm} patients has {share:.0%} of their weight, and "
                f"they count as only {size:.0f}."
            )
