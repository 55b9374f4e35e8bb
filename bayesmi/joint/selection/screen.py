"""Forward selection of curves and products for a covariate's mean, and of terms for its spread.

Gaps may depend on the outcome, so the patients who have a covariate are a selected sample. Every
regression here is therefore adjusted for the outcome. The chosen terms are estimated afresh in the
joint model.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.columns.families import Discrete, Family
from bayesmi.formula.model_matrix import Column, Part, evaluate_columns
from bayesmi.imputation.regression import fit_regression
from bayesmi.joint.covariates.building import EXACT_SD

FALSE_CHOICES = 0.01
"""The chance, about, of choosing any term for a model that needs none."""
LEAST_SHARE = 0.002
"""A term must also explain this share of the residual variation, however large the sample."""
MOST_TERMS = 8
MOST_CROSSED = 15
PATIENTS_PER_COLUMN = 15

Columns = tuple[Column, ...]


class Fitted(NamedTuple):
    """A continuous covariate's regression."""

    terms: list[Columns]
    spread: list[Columns]
    x: Floats  # every predictor of the mean
    mean: Floats
    sd: Floats

    @property
    def is_exact(self) -> bool:
        """Whether the covariate is computed from the others, as BMI is from weight and height."""
        enough = len(self.sd) > 2 * len(self.x) + PATIENTS_PER_COLUMN
        return enough and bool(np.median(self.sd) < EXACT_SD * self.mean.std())


@dataclass(frozen=True, eq=False)
class Screen:
    """The patients who have one covariate. A column counts as 0 where it is itself missing."""

    values: Values
    knots: Values
    adjusters: Floats  # the outcome's terms, and whether each predictor is missing
    base: Sequence[Column]
    mains: Sequence[Columns]  # the linear term of each predictor
    curves: Sequence[Columns]  # a square and a spline for each continuous one
    free: bool  # False if the user has set the terms of the mean
    least_misfit: Callable[[Sequence[Column]], float]  # the χ² that matters in some predictors

    def among(self, patients: Ints) -> "Screen":
        values = {key: x[patients] for key, x in self.values.items()}
        return replace(self, values=values, adjusters=self.adjusters[:, patients])

    def matrix(self, columns: Sequence[Column]) -> Floats:
        rows = evaluate_columns(columns, self.values, self.knots, np)
        return np.nan_to_num(np.reshape(rows, (len(columns), self.adjusters.shape[1])))

    def design(self, terms: Sequence[Columns]) -> Floats:
        return np.vstack([self.matrix([*self.base, *flatten(terms)]), self.adjusters])

    def continuous(self, y: Floats, *, spread: bool = True) -> Fitted:
        """The terms of the mean and of log σ. Each is chosen allowing for the other."""
        terms = self._mean_terms(None, y, np.ones(len(y)))
        x = self.design(terms)
        mean = _fitted(x, y, np.ones(len(y)))
        chosen, sd = self._spread(y - mean, spread)
        if chosen:
            terms = self._mean_terms(None, y, sd**-2)
            x = self.design(terms)
            mean = _fitted(x, y, sd**-2)
            chosen, sd = self._spread(y - mean, spread)
        return Fitted(terms, chosen, x, mean, sd)

    def discrete(self, family: Discrete, y: Floats) -> list[Columns]:
        return self._mean_terms(family, y, np.ones(len(y)))

    def _mean_terms(self, family: Family | None, y: Floats, weights: Floats) -> list[Columns]:
        chosen: list[Columns] = []
        if not self.free:
            return chosen
        candidates, misfits = [*self.curves, *self._products(y)], []
        while len(chosen) < MOST_TERMS:
            x, width = self.design(chosen), 1 if family is None else family.width
            if len(y) < PATIENTS_PER_COLUMN * (1 + width * len(flatten(chosen))) + len(x):
                break
            best, misfit = self._best(candidates, x, *_working(family, x, y, weights))
            if not best:
                break
            chosen.append(best)
            misfits.append(misfit)
            candidates.remove(best)
            if best in self.curves:
                # A curve may differ between groups.
                candidates += [product(best, main) for main in self.mains if _is_factor(main)]
        return self._that_matter(chosen, misfits)

    def _that_matter(self, terms: Sequence[Columns], misfits: Sequence[float]) -> list[Columns]:
        """The others are dropped only after the search, or lesser terms would stand in for them."""
        pairs = zip(terms, misfits, strict=True)
        return [term for term, misfit in pairs if misfit > self.least_misfit(term)]

    def _products(self, y: Floats) -> list[Columns]:
        """Every two-way product; of the predictors most related to y, if there are many."""
        mains = list(self.mains)
        if len(mains) > MOST_CROSSED:
            strength = [_related(self.matrix(main), y) for main in mains]
            mains = [mains[j] for j in np.sort(np.argsort(strength)[-MOST_CROSSED:])]
        return [product(a, b) for a, b in itertools.combinations(mains, 2)]

    def _spread(self, residuals: Floats, wanted: bool) -> tuple[list[Columns], Floats]:
        """Terms of log σ, and the fitted σ. Absolute residuals make the test robust to outliers."""
        n, size, misfits = len(residuals), np.abs(residuals), []
        chosen: list[Columns] = []
        while wanted and len(chosen) < MOST_TERMS and n > PATIENTS_PER_COLUMN * (3 + len(chosen)):
            x = np.vstack([np.ones(n), self.matrix(flatten(chosen)), self.adjusters])
            candidates = [main for main in self.mains if main not in chosen]
            best, misfit = self._best(candidates, x, *_working(None, x, size, np.ones(n)))
            if not best:
                break
            chosen.append(best)
            misfits.append(misfit)
        chosen = self._that_matter(chosen, misfits)
        x = np.vstack([np.ones(n), self.matrix(flatten(chosen))])
        variance = np.full(n, max(float(np.mean(residuals**2)), 1e-12))
        for _ in range(10 if chosen else 0):
            # Fisher scoring for a gamma regression with a log link.
            step = _fitted(x, residuals**2 / variance - 1, np.ones(n))
            variance = variance * np.exp(np.clip(step, -1, 1))
        return chosen, np.sqrt(variance)

    def _best(
        self, candidates: Sequence[Columns], x: Floats, scores: Floats, weights: Floats
    ) -> tuple[Columns, float]:
        """The candidate with the strongest score test, if that is strong enough; and its χ²."""
        if not candidates:
            return (), 0.0
        z, n = self.matrix(flatten(candidates)), x.shape[1]
        ends = np.cumsum([len(term) for term in candidates])[:-1]
        statistics, df = np.zeros((2, len(candidates)))
        for score, weight in zip(scores, weights, strict=True):
            basis = _orthonormal(x * np.sqrt(weight))
            added = z * np.sqrt(weight)
            sizes = np.sqrt((added**2).sum(axis=1, keepdims=True))
            added = (added - added @ basis.T @ basis) / np.maximum(sizes, 1e-300)
            for j, block in enumerate(np.split(added, ends)):
                own = _orthonormal(block, scaled=True)
                statistics[j] += np.sum((own @ (score / np.sqrt(weight))) ** 2)
                df[j] += len(own)
        critical = special.chdtri(np.maximum(df, 1), FALSE_CHOICES / len(candidates))
        surplus = statistics - np.maximum(critical, df + LEAST_SHARE * n)
        # Of two terms that explain as much, the smaller is the better.
        merit = np.where(surplus > 0, statistics - df * np.log(n), -np.inf)
        best = int(merit.argmax())
        return (candidates[best] if surplus.max() > 0 else ()), float(statistics[best])


def flatten(terms: Sequence[Columns]) -> list[Column]:
    return [column for term in terms for column in term]


def square(column: Column) -> Columns:
    name = f"{column.name}^2"
    return (Column(name, name, column.parts * 2),)


def spline(column: Column, n_knots: int) -> Columns:
    """The cubic terms of a restricted cubic spline. Their knots go by the term's name."""
    name, (part,) = f"spline({column.name})", column.parts
    return tuple(
        Column(f"{name}[{i}]", name, (Part(name, part.tree, spline_term=i),))
        for i in range(1, n_knots - 1)
    )


def product(left: Columns, right: Columns) -> Columns:
    pairs = itertools.product(left, right)
    return tuple(
        Column(f"{a.name}:{b.name}", f"{a.term}:{b.term}", a.parts + b.parts) for a, b in pairs
    )


def _is_factor(term: Columns) -> bool:
    return all(part.equals is not None for column in term for part in column.parts)


def _related(x: Floats, y: Floats) -> float:
    """The largest correlation of a row with y or with its distance from the mean."""
    responses = np.array([y, np.abs(y - y.mean())])
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.abs(np.corrcoef(responses, x)[:2, 2:])).max())


def _working(family: Family | None, x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each linear predictor's score and information, by patient. A family of None is normal."""
    if not isinstance(family, Discrete):
        residuals = y - _fitted(x, y, weights)
        variance = max(weights @ residuals**2 / max(len(y) - len(x), 1), 1e-12 * y.var())
        return (weights * residuals / variance)[None], (weights / variance)[None]
    found = fit_regression(family, x, y)
    coef, extra = found.split(found.mode)
    own = np.arange(family.width)
    information = family.information(coef @ x, extra)[own, own]
    # The floor keeps a patient or two, where a level is all but ruled out, from deciding the test.
    return family.score(coef @ x, extra, y)[own], np.maximum(information, 0.01)


def _fitted(x: Floats, y: Floats, weights: Floats) -> Floats:
    root = np.sqrt(weights)
    basis = _orthonormal(x * root)
    return basis @ (y * root) @ basis / root


def _orthonormal(rows: Floats, *, scaled: bool = False) -> Floats:
    """Orthonormal rows with the same span. ``scaled`` rows are compared with a length of 1."""
    if not scaled:
        rows = rows / np.maximum(np.sqrt((rows**2).sum(axis=1, keepdims=True)), 1e-300)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ rows
