"""The methods of ``Imputations`` that need no regression: curves, their summaries and tests."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import DataWarning, warn
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.differences import (
    empty_groups,
    mean_differences,
    on_empty_groups,
    refuse_empty_groups,
    risk_differences,
)
from bayesmi.survival.gray_test import gray_test
from bayesmi.survival.kaplan_meier import at_risk, median_follow_up, median_survival, pooled_curves
from bayesmi.survival.log_rank import log_rank
from bayesmi.survival.restricted_mean import restricted_mean


class CurveMethods(ABC):
    """Each is pooled over the data sets, and weighted as they were sampled."""

    _sets: DataSets

    @abstractmethod
    def _grouped(self, by: str | None, weights: str | None) -> DataSets:
        """The data sets, with ``by`` among their variables."""

    def kaplan_meier(
        self,
        times: ArrayLike | None = None,
        *,
        by: str | None = None,
        level: float = 0.95,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """Pooled Kaplan–Meier curves of event-free survival, within each level of ``by``.

        ``times`` defaults to every event time, or 200 of their quantiles if there are more.
        With sampling ``weights``, or ``cluster()`` in the formula, the variance is robust.
        Returns columns ``group, time, estimate, lower, upper``.
        """
        survival, _ = self._curves(times, by, level, weights)
        return survival

    def aalen_johansen(
        self,
        times: ArrayLike | None = None,
        *,
        by: str | None = None,
        level: float = 0.95,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """As :meth:`kaplan_meier`, for each cause's cumulative incidence."""
        _, incidence = self._curves(times, by, level, weights)
        return incidence

    def _curves(
        self, times: ArrayLike | None, by: str | None, level: float, weights: str | None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        sets = self._grouped(by, weights)
        tables = pooled_curves(sets, by, times, level)
        _blank_empty_groups(sets, by, *tables)
        return tables

    def median_survival(
        self, *, by: str | None = None, level: float = 0.95, weights: str | None = None
    ) -> pd.DataFrame:
        """The times at which the :meth:`kaplan_meier` curve and its limits reach one half.

        Returns columns ``group, estimate, lower, upper``; NaN means not reached.
        """
        sets = self._grouped(by, weights)
        table = median_survival(sets, by, level)
        _blank_empty_groups(sets, by, table)
        return table

    def restricted_mean(
        self,
        tau: float,
        *,
        by: str | None = None,
        level: float = 0.95,
        weights: str | None = None,
        difference: bool = False,
        reference: Hashable = None,
    ) -> pd.DataFrame:
        """The mean event-free time from 0 to ``tau``: the area under the Kaplan–Meier curve.

        Returns columns ``group, estimate, lower, upper, se``, by Rubin's rules, with limits cut to
        [0, ``tau``]. A group whose follow-up ends earlier with survivors has NaN, with a warning.

        With ``difference=True`` the rows are for every two groups, or for each against a
        ``reference``, and have a column ``p`` too.
        """
        sets = self._grouped(by, weights)
        if difference or reference is not None:
            return mean_differences(sets, tau, by, reference, level)
        refuse_empty_groups(sets, by)
        return restricted_mean(sets, tau, by, level)

    def risk_difference(
        self,
        times: ArrayLike,
        *,
        by: str,
        reference: Hashable = None,
        level: float = 0.95,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """The difference in :meth:`aalen_johansen` risk of every two groups, or from a reference.

        Returns columns ``group, cause, time, estimate, lower, upper, se, p``.
        """
        return risk_differences(self._grouped(by, weights), times, by, reference, level)

    def gray_test(self, by: str, *, weights: str | None = None) -> pd.DataFrame:
        """Gray's test that each cause's cumulative incidence is the same in every group.

        The table is as that of :meth:`log_rank`. With ``weights`` or ``cluster()``, it is the
        robust score test of a Fine–Gray model.
        """
        return gray_test(self._grouped(by, weights), by)

    def log_rank(self, by: str, *, weights: str | None = None) -> pd.DataFrame:
        """The unstratified log-rank test that each cause's hazard is the same in every group.

        Returns columns ``cause, statistic, df, p``. ``statistic`` is χ², or if ``by`` was imputed,
        the F statistic D1 of the observed less expected events. With ``weights`` or
        ``cluster()``, it is the robust score test.
        """
        return log_rank(self._grouped(by, weights), by)

    def median_follow_up(self, *, weights: str | None = None) -> float:
        """The median time from entry to censoring, by reverse Kaplan–Meier; NaN if not reached."""
        study, sets = self._sampled(weights), self._sets
        if study.weights in (*sets.derived, *sets.cells):
            sets = self._grouped(None, weights)
        sets = replace(sets, study=study)
        sets.study.sampling_in(sets.cohort).warn_of_risks()
        return median_follow_up(sets.cohort.outcome, sets.weights)

    def at_risk(self, times: ArrayLike, *, by: str | None = None) -> pd.DataFrame:
        """Columns ``group, time, at_risk``: unweighted counts, averaged over imputations."""
        return at_risk(self._grouped(by, None), times, by)

    def _sampled(
        self, weights: str | None, subcohort: str | None = None, cohort_size: int | None = None
    ) -> StudyDesign:
        """The sampling that a call names, or else that which was imputed for."""
        imputed = replace(self._sets.study, subdistribution=None, censoring=None)
        if weights is None and subcohort is None:
            return imputed if cohort_size is None else replace(imputed, cohort_size=cohort_size)
        return StudyDesign(None, None, weights, subcohort, cohort_size, imputed.matched)


def _blank_empty_groups(sets: DataSets, by: str | None, *tables: pd.DataFrame) -> None:
    """The curve of nobody stays at 1, which would pull the pooled one up."""
    if empty := empty_groups(sets, by):
        warn(on_empty_groups(by, empty), DataWarning)
        for table in tables:
            table.loc[table["group"].isin(empty), ["estimate", "lower", "upper"]] = np.nan
