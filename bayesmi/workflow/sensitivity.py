"""How the results move if the gaps are not missing at random."""

import itertools
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult
from bayesmi.data.covariate import read_covariates
from bayesmi.errors import BayesmiError, BayesmiWarning, check_number
from bayesmi.formatting import Shown
from bayesmi.formula.parse import Formulas
from bayesmi.imputation.imputations import read_seed
from bayesmi.imputation.spec import read_spec
from bayesmi.survival.cox.influence import limiting_influence_warnings
from bayesmi.workflow.analyses import Analysis, checked_cohort, design_in_words, fit_as_imputed
from bayesmi.workflow.impute import impute_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Shown):
    """One pooled result for each point of a grid of deltas."""

    deltas: Sequence[Mapping[str, float]]
    results: Sequence[CoxResult]
    seed: int

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A column ``delta_<name>`` for each shifted covariate, then those of a Cox summary."""
        tables = []
        for delta, result in zip(self.deltas, self.results, strict=True):
            table = result.summary(level=level)
            shifts = pd.DataFrame({f"delta_{name}": x for name, x in delta.items()}, table.index)
            tables.append(pd.concat([shifts, table], axis=1))
        return pd.concat(tables, ignore_index=True)

    def plot(self, term: str, *, cause: Hashable = None, ax: "Axes | None" = None) -> "Axes":
        """The term's hazard ratio against delta, with any tipping point. Returns the axes."""
        from bayesmi.plot import tipping_point

        return tipping_point(self, term, cause=cause, ax=ax)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        head = f"Sensitivity analysis over {len(self.deltas)} deltas"
        return [head, *design_in_words(self.results[0])], self.summary()


@limiting_influence_warnings(most_fits=1)
def sensitivity(
    formula: Formulas,
    data: object,
    deltas: Mapping[str, Sequence[float]],
    *,
    m: int | None = None,
    seed: int | None = None,
    ties: str = "efron",
    estimator: str = "prentice",
    **options: Any,
) -> Sensitivity:
    """Refit the joint model, impute and pool at every combination of the given deltas.

    A delta is how far patients who lack a covariate differ from otherwise similar patients who
    have it, before their outcome is known: see ``delta`` in :class:`JointModel`. The hazard
    model is the same for both, so the imputations stay compatible with it. Every fit uses the
    same seed, which keeps the curve smooth. Where every delta is 0, it is the main analysis.

    Parameters
    ----------
    deltas
        ``{column: values}``, such as ``{"bili": [-0.5, 0, 0.5]}``.
    m, seed, **options
        As in :func:`impute` with ``method="bayes"``. With ``subdistribution``, each result is a
        Fine–Gray model.
    ties, estimator
        As in :func:`cox`.
    """
    if not isinstance(deltas, Mapping) or not deltas or not all(map(np.size, deltas.values())):
        raise BayesmiError("deltas must map columns to shifts, as in {'bili': [-0.5, 0, 0.5]}.")
    if "delta" in options:
        raise BayesmiError("Give every shift in deltas, a fixed one as a list of one value.")
    progress = options.pop("progress", True)
    spec, analysis = read_spec("bayes", options), Analysis(ties, estimator)
    analysis.check(spec.study)
    axes = [np.atleast_1d(values).tolist() for values in deltas.values()]
    for value in itertools.chain(*axes):
        check_number("Each delta", value)
    grid = [dict(zip(deltas, point, strict=True)) for point in itertools.product(*axes)]
    shifted = [replace(spec, covariates=read_covariates(spec.covariates, None, d)) for d in grid]
    with warnings.catch_warnings(action="ignore", category=BayesmiWarning):
        checked_cohort(formula, data, shifted[0])
    seed, results = read_seed(seed), []
    for delta, own in zip(grid, shifted, strict=True):
        imputed = impute_by(formula, data, own if any(delta.values()) else spec, m, seed, progress)
        results.append(fit_as_imputed(imputed, analysis))
    return Sensitivity(grid, results, seed)
