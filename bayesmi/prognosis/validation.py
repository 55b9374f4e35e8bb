"""How well a risk model, or the procedure that makes it, predicts."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Floats
from bayesmi.errors import BayesmiError, check_number
from bayesmi.formatting import Shown, level_text
from bayesmi.machine import serial_blas
from bayesmi.prognosis.calibration_error import quantiles
from bayesmi.prognosis.horizon import Horizon
from bayesmi.prognosis.measures import (
    MEASURES,
    Scored,
    pooled_benefit,
    pooled_curve,
    pooled_measures,
    with_distance_limits,
)
from bayesmi.prognosis.risk_model import RiskModel, calculator_of

GAPS = ("predict", "impute")
CURVE_POINTS = 100
_RANGES = {"ipa": (-np.inf, 1), "oe": (0, np.inf), "slope": (-np.inf, np.inf)}  # others: 0 to 1


class Resample(NamedTuple):
    """A bootstrap sample's model, scored in that sample and in the data."""

    own: Sequence[Scored]
    original: Sequence[Scored]


@dataclass(frozen=True)
class Procedure:
    """What was done, for the words of a result and of a report."""

    gaps: str
    n_incomplete: int  # of the patients who were scored
    folds: int | None = None
    bootstrap: int | None = None
    alpha: float | None = None  # of any selection

    @property
    def is_resampled(self) -> bool:
        return self.folds is not None or self.bootstrap is not None


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each sequence of scores has one for each completed data set."""

    scored: Sequence[Scored]
    procedure: Procedure
    apparent: Sequence[Scored] = ()
    resamples: Sequence[Resample] = ()
    shrinkage: float | None = None  # where the slope is not that

    @property
    def horizon(self) -> Horizon:
        return self.scored[0].horizon

    @serial_blas()
    def optimism(self, limits: Callable[[Sequence[Scored]], Floats]) -> Floats | float:
        """Harrell's: the mean of how much better each bootstrap model does in its own sample."""
        if not self.resamples:
            return 0.0
        gains = [limits(own)[0] - limits(original)[0] for own, original in self.resamples]
        with warnings.catch_warnings(action="ignore"):  # A model with no terms has no slope.
            return np.nanmean(gains, axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Shown):
    """The result of :func:`bayesmi.validate` or :func:`bayesmi.cross_validate`."""

    model: RiskModel
    """The one that was judged; or from resampling, the one that all the patients give."""
    cause: Hashable
    seed: int | None
    """None if nothing was random."""
    _evidence: Evidence

    @property
    def time(self) -> float:
        """The horizon."""
        return self._evidence.horizon.time

    @property
    def shrinkage(self) -> float:
        """The factor for :meth:`RiskModel.shrink`: the calibration slope, kept between 0 and 1.

        From resampling a model with an offset, strata or several causes, it is the slope of this
        cause's fitted terms alone. It is 0 if they do not vary.
        """
        slope = self._evidence.shrinkage
        if slope is None:
            slope = self._measures(0.95)[0, MEASURES.index("slope")]
        return float(np.clip(np.nan_to_num(slope), 0, 1))

    @serial_blas()
    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Columns ``measure, estimate, lower, upper``; from resampling, ``apparent`` too.

        - ``harrell_c``, ``uno_c``, ``auc``: how well the risks rank the patients; 0.5 is chance.
        - ``brier``: the mean squared error; ``ipa``: the share of it saved over one risk for all.
        - ``oe``: the observed risk over the mean predicted; ``slope``: under 1 if the risks are too
          extreme. It is NaN if they do not vary.
        - ``ici``, ``e50``, ``e90``: the mean, median and 90th centile of the distance between the
          predicted risk and the :meth:`calibration` curve.

        The intervals allow for the sampling of these patients, and take the fitted models as given.
        """
        check_number("level", level, 0, 1)
        evidence, limits = self._evidence, self._measures(level, with_distances=True)
        table = pd.DataFrame(limits.T, columns=["estimate", "lower", "upper"])
        table.insert(0, "measure", MEASURES)
        if evidence.apparent:
            table["apparent"] = pooled_measures(evidence.apparent, level)[0]
        return table

    @serial_blas()
    def _measures(self, level: float, with_distances: bool = False) -> Floats:
        evidence = self._evidence
        limits = pooled_measures(evidence.scored, level)
        if with_distances:
            limits = with_distance_limits(limits, evidence.scored, level)
        if evidence.resamples:
            # A model with no terms has a C of exactly 0.5, so there is no interval to shift.
            limits[1:, np.isclose(limits[1], limits[2], rtol=1e-9)] = np.nan
        limits = limits - evidence.optimism(lambda sets: pooled_measures(sets, level))
        return np.clip(limits, *np.transpose([_RANGES.get(name, (0, 1)) for name in MEASURES]))

    @serial_blas()
    def calibration(self, *, level: float = 0.95) -> pd.DataFrame:
        """Columns ``predicted, observed, lower, upper``, over the central 98% of the risks."""
        check_number("level", level, 0, 1)
        evidence = self._evidence
        ends = quantiles(*pooled_risks(evidence), np.array([0.01, 0.99]))
        risks = np.unique(np.linspace(ends[0], ends[1], CURVE_POINTS))
        limits = pooled_curve(evidence.scored, risks, level)
        limits = limits - evidence.optimism(lambda sets: pooled_curve(sets, risks, level))
        observed, lower, upper = limits.clip(0, 1)
        columns = {"predicted": risks, "observed": observed, "lower": lower, "upper": upper}
        return pd.DataFrame(columns)

    def net_benefit(
        self, thresholds: ArrayLike | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The net true positives per patient, if those whose risk is over a threshold are treated.

        Returns columns ``threshold, estimate, lower, upper, treat_all``. Treating nobody gives 0.
        By default the thresholds reach the 99th centile of the risks.
        """
        check_number("level", level, 0, 1)
        evidence = self._evidence
        if thresholds is None:
            (top,) = quantiles(*pooled_risks(evidence), np.array([0.99]))
            thresholds = np.linspace(0, min(max(top, 1e-6), 0.95), 51)[1:]
        p = _read_thresholds(thresholds)
        limits = pooled_benefit(evidence.scored, p, level)
        limits = limits - evidence.optimism(lambda sets: pooled_benefit(sets, p, level))
        table = pd.DataFrame(limits.T, columns=["estimate", "lower", "upper"])
        table.insert(0, "threshold", p)
        return table.assign(treat_all=(evidence.horizon.observed.estimate - p) / (1 - p))

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        horizon, own = self._evidence.horizon, self._evidence.procedure
        kind = "Validation"
        if own.folds is not None:
            kind = f"{own.folds}-fold cross-validation"
        elif own.bootstrap is not None:
            kind = f"Validation by {own.bootstrap} bootstrap samples"
        several = len(calculator_of(self.model).development.causes) > 1
        of_cause = f" of cause {level_text(self.cause)}" if several else ""
        lines = [
            f"{kind} at time {self.time:g}: {len(horizon.exit):,} patients, with "
            f"{horizon.is_case.sum():,} events{of_cause} by then"
        ]
        if own.n_incomplete:
            how = "predicted for with them" if own.gaps == "predict" else "scored as if complete"
            lines.append(f"{own.n_incomplete:,} have gaps, and were {how}.")
        if own.is_resampled:
            lines.append(f"Shrinkage factor: {self.shrinkage:.3f}. Seed: {self.seed}.")
        return lines, self.summary()


def _read_thresholds(thresholds: ArrayLike) -> Floats:
    try:
        found = np.atleast_1d(np.asarray(thresholds, float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim != 1 or not len(found) or not ((found >= 0) & (found < 1)).all():
        raise BayesmiError(
            f"thresholds must be risks from 0 to under 1, such as 0.2; found {thresholds!r:.80}."
        )
    return found


def pooled_risks(evidence: Evidence) -> tuple[Floats, Floats]:
    """The risks of every completed data set, and their weights."""
    risks = np.concatenate([own.risks for own in evidence.scored])
    return risks, np.tile(evidence.horizon.weights, len(evidence.scored))


def evidence_of(validation: Validation) -> Evidence:
    """For other parts of the package."""
    return validation._evidence
