"""The regression of one covariate on others, with draws from its approximate posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.columns.families import Discrete, Family
from bayesmi.data.cohort import Cohort
from bayesmi.data.risk_table import RiskTable
from bayesmi.formula.model_matrix import Design

# On standardised predictors this barely moves an ordinary fit, and it keeps one finite under
# perfect prediction.
SLOPE_SD = 2.5
OTHER_SD = 10.0


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """``mode`` is the coefficients, then the extra parameters. ``root`` factors the covariance."""

    family: Family
    mode: Floats
    root: Floats
    df: int = 0

    def split(self, vector: Floats) -> tuple[Floats, Floats]:
        """Coefficients (..., family width, predictors) and extra parameters."""
        coef, extra = np.split(vector, [len(self.mode) - self.family.n_extra], axis=-1)
        return coef.reshape(*vector.shape[:-1], self.family.width, -1), extra

    def coefficients(self, vector: Floats) -> Floats:
        coef, _ = self.split(vector)
        return coef

    def draw(self, rng: np.random.Generator) -> Floats:
        noise = self.root @ rng.standard_normal(len(self.root))
        if isinstance(self.family, Discrete):
            return self.mode + noise
        coef, fitted_log_sd = self.mode[:-1], self.mode[-1]
        log_sd = fitted_log_sd + np.log(self.df / rng.chisquare(self.df)) / 2
        return np.append(coef + np.exp(log_sd) * noise, log_sd)


def fit_regression(
    family: Family,
    predictors: Floats,
    y: Floats,
    start: Floats | None = None,
    slope_sd: float = SLOPE_SD,
) -> RegressionFit:
    """Fit ``y`` on ``predictors`` (predictors, n), whose first row is the intercept."""
    size = len(predictors)
    if isinstance(family, Discrete):
        return _fit_discrete(family, predictors, y, start, slope_sd)
    gram = predictors @ predictors.T
    root = np.linalg.inv(np.linalg.cholesky(gram + np.eye(size) * (1e-3 + 1e-10 * len(y)))).T
    coef = root @ (root.T @ (predictors @ y))
    df = max(len(y) - size, 1)
    variance = max(np.sum((y - coef @ predictors) ** 2) / df, 1e-12)
    return RegressionFit(family, np.append(coef, np.log(variance) / 2), root, df)


def _fit_discrete(
    family: Discrete, x: Floats, y: Floats, start: Floats | None, slope_sd: float
) -> RegressionFit:
    """Fisher scoring with step halving."""
    size, width = len(x), family.width
    first = np.arange(size) == 0
    coef_sd = np.tile(np.where(first, OTHER_SD, slope_sd), width)
    sd = np.append(coef_sd, np.full(family.n_extra, SLOPE_SD))
    if start is None:
        intercepts, extra = family.start(y)
        start = np.append(np.outer(intercepts, first), extra)
    blocks = [x] * width + [x[:1]] * family.n_extra
    edges = np.cumsum([0] + [len(block) for block in blocks])

    def at(vector: Floats) -> tuple[Floats, Floats]:
        return vector[: width * size].reshape(width, size) @ x, vector[width * size :]

    def objective(vector: Floats) -> float:
        with np.errstate(all="ignore"):
            return family.log_prob(*at(vector), y, np).sum() - np.sum((vector / sd) ** 2) / 2

    def uphill(vector: Floats, step: Floats) -> Floats:
        """The step, halved until it raises the objective; 0 if it never does."""
        floor = objective(vector)
        for halving in range(40):
            shorter = step / 2**halving
            if objective(vector + shorter) > floor:
                return shorter
        return np.zeros_like(step)

    mode = start
    for _ in range(100):
        eta, extra = at(mode)
        scores, weights = family.score(eta, extra, y), family.information(eta, extra)
        score = np.concatenate([b @ s for b, s in zip(blocks, scores, strict=True)]) - mode / sd**2
        information = np.diag(sd**-2.0)
        for a, left in enumerate(blocks):
            for b, right in enumerate(blocks[: a + 1]):
                part = information[edges[a] : edges[a + 1], edges[b] : edges[b + 1]]
                part += (left * weights[a, b]) @ right.T
        root = np.linalg.inv(np.linalg.cholesky(information)).T
        step = root @ (root.T @ score)
        distance = score @ step
        if distance > 1:
            step = uphill(mode, step)
        mode = mode + step
        if distance < 1e-2:
            break
    return RegressionFit(family, mode, root)


def outcome_terms(cohort: Cohort, designs: Sequence[Design]) -> Floats:
    """(causes, 2, patients): the events and the Nelson–Aalen hazard (White and Royston, 2009)."""
    found = []
    for k, design in enumerate(designs, 1):
        own = cohort.outcome.of_event(cohort.outcome.event == k)
        table = RiskTable.build(own, stratum=cohort.stratum(design))
        found.append(own.totals(np.vstack([own.event, table.accrued(table.hazards)])))
    return np.array(found)


def whitened(rows: list[Floats], n: int) -> Floats:
    """Uncorrelated rows of variance 1 with the same span, so that none is redundant or tiny."""
    x = np.vstack([np.zeros((0, n)), *rows])
    x = x[np.ptp(x, axis=1) > 1e-12 * np.abs(x).max(axis=1)]
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(x @ x.T / n)
    kept = values > 1e-10
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ x
