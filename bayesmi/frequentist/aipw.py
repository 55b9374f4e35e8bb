"""Augmented inverse probability weighting for a Cox model with one incomplete covariate."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.columns.families import Discrete
from bayesmi.columns.frame import DataLike
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, ConvergenceWarning, check_count, warn
from bayesmi.formatting import Shown, cox_table
from bayesmi.formula.parse import Formulas
from bayesmi.frequentist.working_models import COVARIATE_MODEL, MISSING_MODEL, WorkingModels
from bayesmi.imputation.imputations import read_seed
from bayesmi.imputation.reader import read_recast
from bayesmi.imputation.spec import read_spec
from bayesmi.likelihood.risk_sets import RiskSets, RiskWeights, risk_sets
from bayesmi.machine import serial_blas
from bayesmi.pooling.rubin import Rubin

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True, eq=False, repr=False)
class AipwResult(Shown):
    """AIPW estimates with bootstrap standard errors."""

    _labels: list[tuple[Hashable, str]]
    _rubin: Rubin
    bootstrap: int
    n_failed: int
    """The bootstrap fits that did not converge. They are left out of the standard errors."""
    seed: int

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The columns of a Cox summary. ``fmi`` is not defined here, and is NaN."""
        causes, terms = zip(*self._labels, strict=True)
        return cox_table(causes, terms, self._rubin.table(level)).assign(fmi=np.nan)

    @property
    def covariance(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples(self._labels, names=["cause", "term"])
        return pd.DataFrame(self._rubin.total, index=index, columns=index)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [f"AIPW: {self.n_failed} of {self.bootstrap} bootstrap fits failed"], self.summary()


class _Equation:
    """The estimating equation, which is a weighted Cox score on several copies of each patient.

    The observed copy has weight R / π. The others take each level or quadrature node, and share
    1 − R / π in proportion to the covariate's working model.
    """

    def __init__(self, cohort: Cohort, models: WorkingModels) -> None:
        self.models = models
        copies = 1 + (len(models.variable.levels) or len(_NODES))
        rows = np.tile(cohort.outcome.first, copies)
        self.values = {name: x[rows] for name, x in cohort.values.items()}
        self.events = [cohort.outcome.event[rows] == k + 1 for k in range(len(cohort.designs))]
        self.risks = [
            risk_sets(cohort, d, cohort.outcome.event == k).take(rows)
            for k, d in enumerate(cohort.designs, 1)
        ]

    def solve(self, sample: Ints, starts: Sequence[Floats]) -> list[Floats] | None:
        models, variable, n = self.models, self.models.variable, len(self.models.seen)
        eta, extra, logit = models.scores(sample)
        if isinstance(variable.family, Discrete):
            nodes = np.repeat(variable.points, n)
            chances = np.exp(variable.family.log_probs(eta, extra))
        else:
            nodes = variable.from_model(eta + np.exp(extra) * _NODES[:, None]).ravel()
            chances = _WEIGHTS[:, None] / _WEIGHTS.sum()
        inverse = np.where(models.seen, 1 + np.exp(-logit), 0.0)
        times_drawn = np.bincount(sample, minlength=n)
        weight = (np.vstack([inverse, (1 - inverse) * chances]) * times_drawn).ravel()
        # A gap's observed copy has weight 0, so any finite value will do for it.
        observed = np.where(models.seen, models.values, nodes[:n])
        values = self.values | {variable.name: np.concatenate([observed, nodes])}
        found = []
        for risk, event, start in zip(self.risks, self.events, starts, strict=True):
            coef = _newton(risk, risk.design.matrix(values), event, weight, start)
            if coef is None:
                return None
            found.append(coef)
        return found


def _newton(
    risk: RiskSets, matrix: Floats, event: Bools, weight: Floats, coef: Floats
) -> Floats | None:
    """Weights can be negative, so there is no likelihood to climb and there may be no root."""
    x = matrix - matrix.mean(axis=0)
    spread = x.std(axis=0)
    ones_and_x = weight[:, None] * np.column_stack([np.ones(len(x)), x])
    counts = np.bincount(risk.leave[event] - 1, weight[event], len(risk.time)).round(6)
    for _ in range(40):
        weights = RiskWeights(risk, x, coef)
        sums = weights.over_rows(ones_and_x)
        total = np.where(counts > 0, sums[:, 0], 1.0)
        mean = sums[:, 1:] / total[:, None]
        score = weight[event] @ x[event] - counts @ mean
        exposure = weight * weights.over_time((counts / total)[:, None])[:, 0]
        information = (x.T * exposure) @ x - (mean.T * counts) @ mean
        if (
            not np.isfinite(information).all()
            or np.linalg.det(information / np.outer(spread, spread)) == 0
        ):
            return None
        step = np.linalg.solve(information, score)
        longest = np.abs(step * spread).max()
        if longest < 1e-7:
            # A root where the score rises belongs to a pole of the equation, not to the data.
            return coef if np.linalg.eigvalsh(information).min() > 0 else None
        coef = coef + step / max(1.0, 2 * longest)
    return None


@serial_blas()
def aipw(
    formula: Formulas,
    data: DataLike,
    *,
    bootstrap: int = 500,
    seed: int | None = None,
    covariate_model: Sequence[str] = COVARIATE_MODEL,
    missing_model: Sequence[str] = MISSING_MODEL,
    families: Mapping[str, str] | None = None,
    auxiliary: Sequence[str] = (),
) -> AipwResult:
    """Fit a Cox model with one incomplete covariate by AIPW (Hsu and Yu, 2019, section 2.2).

    Each term g(X) of the Cox score becomes (R / π) g(X) + (1 − R / π) E[g(X) | observed], where R
    says that X is observed and π = P(R = 1 | observed). The estimate is consistent if the model
    for π or the model for X is right. Ties are Breslow's.

    Parameters
    ----------
    bootstrap
        The number of resamples for the standard errors.
    covariate_model, missing_model
        The predictors of X and of R: any of ``"covariates"``, ``"event"``, ``"time"`` and
        ``"hazard"`` (Nelson–Aalen).

    Examples
    --------
    >>> from bayesmi.simulate import scenario
    >>> data = scenario("white-royston/binary-beta0.5").generate(seed=1).data
    >>> aipw("Surv(time, status) ~ x", data, bootstrap=20, seed=1).summary()["term"].tolist()
    ['x']
    """
    check_count("bootstrap", bootstrap, 2)
    spec = read_spec("aipw", {"families": families, "auxiliary": auxiliary})
    cohort, seed = read_recast(formula, data, spec).cohort, read_seed(seed)
    n = cohort.n_patients
    models = WorkingModels(cohort, "AIPW", covariate_model, missing_model)
    equation, rng = _Equation(cohort, models), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        found = equation.solve(np.arange(n), [np.zeros(len(d.names)) for d in cohort.designs])
        again = []
        if found is not None:
            again = [equation.solve(models.resample(rng), found) for _ in range(bootstrap)]
    draws = np.array([np.concatenate(coefs) for coefs in again if coefs])
    if found is None or len(draws) < 2:
        raise BayesmiError(
            "AIPW did not converge, as happens when some chance of being observed is near 0. "
            "Use an imputation method."
        )
    failed = bootstrap - len(draws)
    if failed > bootstrap / 10:
        warn(
            f"{failed} of {bootstrap} bootstrap fits did not converge, so the standard errors of "
            "AIPW may be too small.",
            ConvergenceWarning,
        )
    causes = zip(cohort.outcome.causes, cohort.designs, strict=True)
    labels = [(cause, name) for cause, design in causes for name in design.names]
    rubin = Rubin(np.concatenate(found)[None], np.atleast_2d(np.cov(draws.T))[None], np.inf)
    return AipwResult(labels, rubin, bootstrap, failed, seed)
