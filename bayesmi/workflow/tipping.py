"""How the results move if the gaps are not missing at random."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult
from bayesmi.analysis.influence import limiting_influence_warnings
from bayesmi.analysis.predictions import study_of
from bayesmi.analysis.tables import Shown
from bayesmi.errors import BayesmiError, check_number, check_options
from bayesmi.imputations import read_seed
from bayesmi.inputs.covariate import read_covariates
from bayesmi.inputs.formula import Formulas
from bayesmi.workflow.analyses import design_lines, fit_as_imputed, read_study
from bayesmi.workflow.imputing import impute, option_takers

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
        return [head, *design_lines(study_of(self.results[0]))], self.summary()


@limiting_influence_warnings(most_fits=1)
def sensitivity(
    formula: Formulas,
    data: object,
    deltas: Mapping[str, Sequence[float]],
    *,
    m: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Sensitivity:
    """Refit the joint model, impute and pool at every combination of the given deltas.

    A delta is how far patients who lack a covariate differ from otherwise similar patients who
    have it, before their outcome is known: see ``delta`` in :class:`JointModel`. The hazard
    model is the same for both, so the imputations stay compatible with it. Every fit uses the
    same seed, which keeps the curve smooth.

    Parameters
    ----------
    deltas
        ``{column: values}``, such as ``{"bili": [-0.5, 0, 0.5]}``.
    m, seed, **options
        As in :func:`impute` with ``method="bayes"``. With ``subdistribution``, each result is a
        Fine–Gray model.
    """
    if not isinstance(deltas, Mapping) or not deltas or not all(map(np.size, deltas.values())):
        raise BayesmiError("deltas must map columns to shifts, as in {'bili': [-0.5, 0, 0.5]}.")
    if "delta" in options:
        raise BayesmiError("Give every shift in deltas, a fixed one as a list of one value.")
    check_options(options, *option_takers("bayes"))
    read_study(options)
    axes = [np.atleast_1d(values).tolist() for values in deltas.values()]
    for value in itertools.chain(*axes):
        check_number("Each delta", value)
    grid = [dict(zip(deltas, point, strict=True)) for point in itertools.product(*axes)]
    for delta in grid:  # A clash with ``covariates`` is refused before the first fit.
        read_covariates(options.get("covariates"), options.get("families"), delta)
    seed = read_seed(seed)
    results = [
        fit_as_imputed(impute(formula, data, m=m, seed=seed, delta=delta, **options))
        for delta in grid
    ]
    return Sensitivity(grid, results, seed)
