"""Rubin's rules and the tests built on them."""

import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayesmi.arrays import Floats, Ints
from bayesmi.errors import BayesmiError, check_choice, check_number, listed


def barnard_rubin(m: int, missing_share: Floats, df_complete: float) -> Floats:
    """Degrees of freedom, given λ = (1 + 1/m) B / T. One data set has normal theory."""
    if m == 1:
        return np.full(np.shape(missing_share), np.inf)
    inverse = missing_share**2 / (m - 1)
    with np.errstate(divide="ignore"):
        if math.isfinite(df_complete):
            observed = (df_complete + 1) / (df_complete + 3) * df_complete * (1 - missing_share)
            inverse = inverse + 1 / observed
        return 1 / inverse


class PooledScalars(NamedTuple):
    estimate: Floats
    se: Floats
    df: Floats
    missing_share: Floats


def pool_scalars(estimates: Floats, variances: Floats, df_complete: float) -> PooledScalars:
    """Estimate, SE, df and λ of each element, pooled over the first axis."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1 if m > 1 else 0)
    total = variances.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1.0)
    df = barnard_rubin(m, share, df_complete)
    return PooledScalars(estimates.mean(axis=0), np.sqrt(total), df, share)


def margin(se: Floats, df: Floats, level: float) -> Floats:
    """Half the width of a t interval."""
    check_number("level", level, 0, 1)
    return se * special.stdtrit(np.clip(df, 0.1, 1e15), (1 + level) / 2)


@dataclass(frozen=True, eq=False)
class Rubin:
    """Estimates Q (m, k) and their covariances U (m, k, k) from m data sets."""

    estimates: Floats
    covariances: Floats
    df_complete: float

    @functools.cached_property
    def between(self) -> Floats:
        """(1 + 1/m) B."""
        m = len(self.estimates)
        deviations = self.estimates - self.estimates.mean(axis=0)
        return (1 + 1 / m) * deviations.T @ deviations / max(m - 1, 1)

    @property
    def total(self) -> Floats:
        return self.covariances.mean(axis=0) + self.between

    def table(self, level: float) -> dict[str, Floats]:
        variances = np.einsum("mkk->mk", self.covariances)
        return wald_table(self.estimates, variances, self.df_complete, level)

    def combinations(self, weights: Floats, level: float) -> dict[str, Floats]:
        """The same table of each row of weights times the estimates."""
        variances = np.sum(weights @ self.covariances * weights, axis=-1)
        return wald_table(self.estimates @ weights.T, variances, self.df_complete, level)

    def wald(self, chosen: Ints) -> dict[str, float]:
        """Test that the chosen coefficients are all 0: D1, or χ² for one data set."""
        m, k = len(self.estimates), len(chosen)
        block = np.ix_(chosen, chosen)
        within = self.covariances.mean(axis=0)[block]
        unit = np.sqrt(np.diag(within))
        inverse = np.linalg.pinv(within / np.outer(unit, unit), hermitian=True, rtol=1e-15)
        inverse /= np.outer(unit, unit)
        mean = self.estimates.mean(axis=0)[chosen]
        statistic = float(mean @ inverse @ mean)
        if m == 1:
            denominator, p = math.inf, special.chdtrc(k, statistic)
        else:
            increase = float(np.sum(self.between[block] * inverse)) / k
            statistic /= k * (1 + increase)
            denominator = _d1_df(k, m, increase, self.df_complete)
            p = special.fdtrc(k, min(denominator, 1e9), statistic)
        return {"statistic": statistic, "df": k, "df_denominator": denominator, "p": float(p)}


def wald_table(q: Floats, variances: Floats, df_complete: float, level: float) -> dict[str, Floats]:
    """What is 0 by construction has no p."""
    coef, se, df, share = pool_scalars(q, variances, df_complete)
    half = margin(se, df, level)
    p = 2 * special.stdtr(np.minimum(df, 1e15), -np.abs(coef) / np.where(se > 0, se, np.nan))
    bounds, fmi = {"lower": coef - half, "upper": coef + half}, share + (1 - share) * 2 / (df + 3)
    return {"coef": coef, "se": se, **bounds, "p": p, "df": df, "fmi": fmi}


def _d1_df(k: int, m: int, r: float, df_complete: float) -> float:
    """Reiter's (2007) df where its terms are positive; otherwise that of Li et al. (1991)."""
    t = k * (m - 1)
    if t > 4 and math.isfinite(df_complete):
        a = r * t / (t - 2)
        adjusted = (df_complete + 1) / (df_complete + 3) * df_complete
        c1, c2 = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
        if c2 > 0:
            first = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
            second = 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
            return 4 + 1 / (1 / c2 + a**2 / (t - 4) * (first + second))
    if r < 1e-100:
        return math.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    return t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2


def imputations_needed(fmi: Floats, m: int, cv: float) -> int:
    """Von Hippel's rule, 1 + (γ / cv)² / 2, at the upper 95% limit of the largest FMI γ."""
    check_number("cv", cv, 0, 1)
    upper = special.expit(
        special.logit(np.max(np.asarray(fmi), initial=0.0))
        + special.ndtri(0.975) * math.sqrt(2 / m)
    )
    return math.ceil(1 + 0.5 * (upper / cv) ** 2)


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """Any model's estimates, pooled by :func:`pool`."""

    terms: tuple[Hashable, ...]
    _rubin: Rubin

    @property
    def m(self) -> int:
        """The number of imputations."""
        return len(self._rubin.estimates)

    @property
    def covariance(self) -> pd.DataFrame:
        """The total covariance, T = Ū + (1 + 1/m) B."""
        return pd.DataFrame(self._rubin.total, index=list(self.terms), columns=list(self.terms))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Columns ``term, coef, se, lower, upper, p, df, fmi``."""
        return pd.DataFrame({"term": self.terms, **self._rubin.table(level)})

    def test(self, term: Hashable | list[Hashable] = None) -> pd.DataFrame:
        """The D1 test that a term, a list of terms, or by default all of them, are 0."""
        names: Sequence[Hashable]
        if term is None:
            names = self.terms
        elif isinstance(term, list | tuple):
            names = term
        else:
            names = [term]
        for name in names or [None]:
            check_choice("term", name, self.terms)
        chosen = np.unique([self.terms.index(name) for name in names])
        return pd.DataFrame([{"term": ", ".join(map(str, names)), **self._rubin.wald(chosen)}])

    def imputations_needed(self, *, cv: float = 0.05) -> int:
        """How many imputations hold every SE's Monte Carlo error to ``cv`` (von Hippel, 2020)."""
        return imputations_needed(self.summary()["fmi"], self.m, cv)

    def __repr__(self) -> str:
        return f"Pooled over {self.m} imputations\n{self.summary().to_string(index=False)}"


def pool(
    estimates: Iterable[object],
    covariances: Iterable[ArrayLike] | None = None,
    *,
    df_complete: float = math.inf,
) -> Pooled:
    """Combine one analysis of m completed data sets by Rubin's rules.

    The estimate is the mean of the m estimates. Its covariance is T = Ū + (1 + 1/m) B, from the
    mean covariance Ū and the covariance B between estimates (Rubin, 1987). Degrees of freedom
    are Barnard and Rubin's (1999).

    Parameters
    ----------
    estimates
        m numbers, vectors or Series; or m fitted lifelines or statsmodels models. Series and
        fits are matched by name.
    covariances
        The m variances or covariance matrices. Leave out for fitted models.
    df_complete
        The residual degrees of freedom, had nothing been missing.

    Examples
    --------
    >>> pooled = pool([0.5, 0.6, 0.4, 0.55, 0.45], [0.04] * 5, df_complete=100)
    >>> pooled.summary()[["coef", "df", "fmi"]].round(3)
       coef      df    fmi
    0   0.5  54.517  0.187
    """
    if df_complete != math.inf:
        check_number("df_complete", df_complete, 0)
    try:
        if covariances is None:
            qs, us = zip(*map(_from_fit, estimates), strict=True)
        else:
            qs, us = tuple(_rows(estimates)), tuple(covariances)
        if len(qs) < 2 or len(qs) != len(us):
            raise BayesmiError(
                "Pooling needs 2 or more estimates, each with its covariance; found "
                f"{len(qs)} and {len(us)}."
            )
        first = qs[0]
        terms = list(first.index if isinstance(first, pd.Series) else range(np.size(first)))
        pairs = [_aligned(q, u, terms) for q, u in zip(qs, us, strict=True)]
    except BayesmiError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise BayesmiError(
            "pool() takes m estimates of k numbers each, and m covariance matrices of k by k."
        ) from error
    q = np.array([estimate for estimate, _ in pairs])
    u = np.array([covariance for _, covariance in pairs])
    if not (np.isfinite(q).all() and np.isfinite(u).all() and (np.einsum("mkk->mk", u) > 0).all()):
        raise BayesmiError("Every estimate must be finite and every variance positive.")
    return Pooled(tuple(terms), Rubin(q, u, float(df_complete)))


def _rows(estimates: Iterable[object]) -> list[object]:
    if isinstance(estimates, pd.DataFrame):
        return [row for _, row in estimates.iterrows()]
    return list(estimates)


def _from_fit(fit: Any) -> tuple[ArrayLike, ArrayLike]:
    """The estimates and covariance of another library's fit, known only by its attributes."""
    if hasattr(fit, "params_") and hasattr(fit, "variance_matrix_"):
        # lifelines keeps its robust variance only as standard errors.
        if not np.allclose(np.diag(fit.variance_matrix_), np.square(fit.standard_errors_)):
            raise BayesmiError(
                "This lifelines fit has robust standard errors but no robust covariance. "
                "Pass estimates and covariances yourself."
            )
        return fit.params_, fit.variance_matrix_
    if hasattr(fit, "params") and hasattr(fit, "cov_params"):
        names = getattr(getattr(fit, "model", None), "exog_names", None) or ()
        if not isinstance(fit.params, pd.Series) and len(names) == len(fit.params):
            return pd.Series(fit.params, index=names), fit.cov_params()
        return fit.params, fit.cov_params()
    raise BayesmiError(
        "Without covariances, pool() takes lifelines or statsmodels fits, not "
        f"{type(fit).__name__}."
    )


def _aligned(
    estimate: ArrayLike, covariance: ArrayLike, terms: list[Hashable]
) -> tuple[Floats, Floats]:
    k = len(terms)
    if isinstance(estimate, pd.Series):
        if differ := set(estimate.index) ^ set(terms):
            raise BayesmiError(f"The fits do not all have the same terms: {listed(differ)}.")
        if isinstance(covariance, pd.DataFrame) and set(covariance.index) == set(terms):
            labelled = covariance
        else:
            square = np.reshape(np.asarray(covariance), (k, k))
            labelled = pd.DataFrame(square, estimate.index, estimate.index)
        estimate, covariance = estimate.loc[terms], labelled.loc[terms, terms]
    return np.asarray(estimate, float).reshape(k), np.asarray(covariance, float).reshape(k, k)
