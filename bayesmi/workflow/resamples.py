"""The patients of each fold or bootstrap sample. A cluster is drawn whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Ints
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, listed
from bayesmi.prognosis.horizon import Horizon

MOST_TRIES = 100


@dataclass(frozen=True, eq=False)
class Resampler:
    """Each model must be able to predict for every patient, so a draw that cannot is made again."""

    cohort: Cohort
    horizon: Horizon

    def folds(self, count: int, rng: np.random.Generator) -> Ints:
        """Each patient's fold. The outcomes are spread evenly over them."""
        units = self.horizon.units
        if count > units.max() + 1:
            raise BayesmiError(f"folds={count} is more than the {units.max() + 1} clusters.")
        kinds = [np.bincount(units, x) for x in (self.horizon.is_competing, self.horizon.is_case)]

        def draw() -> Ints:
            order = np.lexsort([rng.random(len(kinds[0])), *kinds])
            return (np.argsort(order) % count)[units]

        return self._usable(draw, lambda fold: (np.flatnonzero(fold != j) for j in range(count)))

    def bootstrap(self, rng: np.random.Generator) -> Ints:
        """The patients who were drawn, as often as they were."""
        units = self.horizon.units
        size = units.max() + 1

        def draw() -> Ints:
            counts = np.bincount(rng.integers(size, size=size), minlength=size)
            return np.repeat(np.arange(len(units)), counts[units])

        return self._usable(draw, lambda patients: iter([patients]))

    def _usable(self, draw: Callable[[], Ints], samples: Callable[[Ints], Iterator[Ints]]) -> Ints:
        for _ in range(MOST_TRIES):
            drawn = draw()
            lacking = next(filter(None, map(self._lacking, samples(drawn))), None)
            if lacking is None:
                return drawn
        raise BayesmiError(f"The patients cannot be resampled without losing {lacking}")

    def _lacking(self, patients: Ints) -> str | None:
        cohort, outcome, horizon = self.cohort, self.cohort.outcome, self.horizon
        for name, variable in cohort.variables.items():
            if len(
                lost := np.flatnonzero(~np.isin(variable.points, cohort.baseline[name][patients]))
            ):
                return (
                    f"the level {listed([variable.levels[lost[0]]])} of {name!r}, which a model "
                    "would then not have seen. Merge it with another."
                )
        for k, cause in enumerate(outcome.causes, 1):
            if not (outcome.event[outcome.last][patients] == k).any():
                return f"every event of cause {listed([cause])}. Merge it with another."
        stratum = cohort.stratum(cohort.union_design)[outcome.first]
        reaching = patients[horizon.exit[patients] >= horizon.time]
        if (
            len(np.unique(stratum[reaching])) <= stratum.max()
            or not horizon.take(patients).is_followed.any()
        ):
            where = " in some stratum" if stratum.any() else ""
            return f"all follow-up to time {horizon.time:g}{where}. Choose an earlier one."
        return None
