"""What the chained methods share: the current fills, and the loop that updates them in turn."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.arrays import Floats, Values
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import complete_columns, complete_predictors
from bayesmi.errors import ConvergenceWarning, check_count, listed, warn

Streams: TypeAlias = Iterable[np.random.Generator]
"""One random stream per imputation."""


class Imputed(NamedTuple):
    """What a comparator returns: each imputation's fills, and traces if it ran chains."""

    fills: list[Values]
    traces: pd.DataFrame | None


class Filling:
    """One imputation in progress, per patient. It starts from observed values drawn at random."""

    def __init__(self, cohort: Cohort, complete: Floats, rng: np.random.Generator) -> None:
        self.cohort, self.complete, self.rng = cohort, complete, rng
        self._complete_terms = [column.term for column in complete_columns(cohort)]
        self.fills: dict[str, Floats] = {}
        self.whole = {name: cohort.baseline[name].copy() for name in cohort.gaps}
        self._rows: dict[str, Floats] = {}
        for name, cells in cohort.random_fills(rng).items():
            self.set(cohort.variables[name], cells)

    def set(self, variable: Variable, cells: Floats) -> None:
        name = variable.name
        self.fills[name] = cells
        self.whole[name][self.cohort.gaps[name]] = cells
        self._rows[name] = variable.predictors(self.whole[name])

    def predictors(self, variable: Variable) -> Floats:
        """The intercept and every other covariate."""
        others = [rows for name, rows in self._rows.items() if name != variable.name]
        return np.vstack([self.complete, *others])

    def terms(self, variable: Variable) -> list[str]:
        """The covariate that each of those predictors comes from."""
        others = [name for name, rows in self._rows.items() if name != variable.name for _ in rows]
        return self._complete_terms + others


def run_chains(
    cohort: Cohort,
    streams: Streams,
    iterations: int,
    cycle: Callable[[Filling, int], None],
) -> Imputed:
    """Independent chains of ``cycle(state, iteration)``: their last fills, and their traces."""
    check_count("iterations", iterations)
    _, complete = complete_predictors(cohort)
    cycles = iterations if cohort.gaps else 0
    fills: list[Values] = []
    traces = []
    for i, stream in enumerate(streams, 1):
        state = Filling(cohort, complete, stream)
        for iteration in range(cycles):
            cycle(state, iteration)
            for name, cells in state.fills.items():
                if len(cells):
                    traces.append((i, iteration + 1, name, cells.mean(), cells.std()))
        fills.append(state.fills)
    table = pd.DataFrame(traces, columns=["imputation", "iteration", "variable", "mean", "sd"])
    _warn_of_drift(table, len(fills), iterations)
    return Imputed(fills, table)


def joined(runs: Sequence[Imputed]) -> Imputed:
    """The imputations of separate runs of one chain each."""
    traces = [own.assign(imputation=i) for i, (_, own) in enumerate(runs, 1) if own is not None]
    table = pd.concat(traces, ignore_index=True)
    _warn_of_drift(table, len(runs), int(table["iteration"].to_numpy().max(initial=0)))
    return Imputed([fills for run in runs for fills in run.fills], table)


def _warn_of_drift(traces: pd.DataFrame, m: int, iterations: int) -> None:
    """Chains that all still move one way, by enough to matter, have not forgotten their start."""
    if m < 5 or iterations < 3:
        return
    drifting = []
    for name, own in traces.groupby("variable", sort=False):
        means = own["mean"].to_numpy().reshape(m, iterations)
        change = means[:, -1] - means[:, 2 * iterations // 3 - 1]
        chance = special.stdtrit(m - 1, 1 - 1e-5) * change.std(ddof=1) / np.sqrt(m)
        if abs(change.mean()) > max(chance, means[:, -1].std() / 2):
            drifting.append(name)
    if drifting:
        warn(
            f"The imputations of {listed(drifting)} were still drifting after {iterations} "
            f"iterations (see .traces). Ask for more, as in iterations={4 * iterations}.",
            ConvergenceWarning,
        )
