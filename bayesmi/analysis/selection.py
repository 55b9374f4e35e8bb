"""What a selection of terms or of time-varying effects gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.analysis.cox import CoxResult
from bayesmi.data.cohort import build_designs
from bayesmi.formatting import Shown
from bayesmi.formula.parse import Formula, Formulas
from bayesmi.pooling.data_sets import DataSets
from bayesmi.prognosis.risk_model import RiskModel


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Shown):
    """The chosen model, and every test on the way to it."""

    formula: Formulas
    """The final model, ready for ``cox``."""
    result: CoxResult
    """Its fit. The intervals take no account of the selection."""
    steps: pd.DataFrame
    """Columns ``cause, step, term, form, statistic, df, p, selected``.

    A backward selection has ``dropped`` in place of ``form``.
    """

    @property
    def selected(self) -> pd.DataFrame:
        """The row of each time-varying effect that was added, or of each term that was kept."""
        chosen = self.steps[self.steps["selected"]]
        return chosen.drop(columns=["selected", "dropped"], errors="ignore").reset_index(drop=True)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The final model's coefficients."""
        return self.result.summary(level=level)

    def risk_model(self, *, times: ArrayLike | None = None) -> RiskModel:
        """That of the final model: see :meth:`CoxResult.risk_model`."""
        return self.result.risk_model(times=times)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        return [f"Selected: {self.formula}"], self.selected


def with_formulas(sets: DataSets, chosen: Sequence[Formula]) -> DataSets:
    """The same data sets and coding, for one formula of each cause."""
    cohort, texts = sets.cohort, [str(model) for model in chosen]
    designs = build_designs(chosen, (), cohort.outcome, cohort.variables, cohort.rough_values)
    formula = texts[0] if len(texts) == 1 else texts
    return replace(sets, cohort=replace(cohort, formula=formula, designs=designs))
