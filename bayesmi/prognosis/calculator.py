"""From new patients' covariates to their risks, averaged over any gaps."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Bools, Floats, Values
from bayesmi.columns.frame import get_column, name_rows
from bayesmi.columns.variables import Variable
from bayesmi.data.gap_model import GapModel, WeightedFills
from bayesmi.data.outcome import TIE_TOLERANCE
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, DataWarning, ExtrapolationWarning, listed, unknown, warn
from bayesmi.formula.model_matrix import check_finite
from bayesmi.prognosis.equation import Equation
from bayesmi.survival.probabilities import exit_rate, state_probabilities

CHUNK = 200_000  # rows times steps
# A column whose median is this many SDs from the development data's mean is in another unit.
FAR_SDS = 6.0


@dataclass(frozen=True)
class Development:
    """What a risk model records of the data and the analysis that it came from."""

    formulas: tuple[str, ...]
    causes: tuple[Hashable, ...]  # all that the outcome had
    n_patients: int
    n_events: tuple[int, ...]  # of each equation
    study: StudyDesign
    method: str | None  # of imputation
    is_grouped: bool = False  # whether it had a frailty
    changes: tuple[str, ...] = ()  # sentences on any shrinkage or recalibration


class NewPatients(NamedTuple):
    frame: pd.DataFrame
    values: Values  # of the model's own variables

    @property
    def incomplete(self) -> Bools:
        return np.any([np.isnan(x) for x in self.values.values()], axis=0)


# So that a model with no covariates knows its number of rows.
_ONE = "``one``"


@dataclass(frozen=True, eq=False)
class Calculator:
    """It holds nothing whose size grows with the patients.

    With several causes or a changing effect, risk accrues over ``steps``. Within each, the hazards
    keep their proportions.
    """

    equations: tuple[Equation, ...]  # of every cause, or of a Fine–Gray model's one
    variables: Mapping[str, Variable]
    steps: Floats  # their ends, rising from 0
    horizons: Floats  # to print the baseline at
    development: Development
    gap_model: GapModel | None = None

    @property
    def causes(self) -> tuple[Hashable, ...]:
        cause = self.development.study.subdistribution
        return self.development.causes if cause is None else (cause,)

    @property
    def needs_steps(self) -> bool:
        return len(self.equations) > 1 or bool(self.equations[0].design.distinct_bases)

    def scaled(self, factor: float, cause: Hashable = None) -> "Calculator":
        """With one cause's coefficients multiplied, or all; and the baselines that go with that."""
        equations = (
            replace(own, slope=factor * own.slope) if cause in (None, its) else own
            for own, its in zip(self.equations, self.causes, strict=True)
        )
        return replace(self, equations=tuple(equations))

    def noting(self, change: str) -> "Calculator":
        changes = (*self.development.changes, change)
        return replace(self, development=replace(self.development, changes=changes))

    def read(self, frame: pd.DataFrame) -> NewPatients:
        """A column that is absent counts as gaps."""
        absent = [name for name in self.variables if name not in frame.columns]
        strata = {name for own in self.equations for name in own.design.strata}
        for name in absent:
            if self.gap_model is None or name in strata or len(absent) == len(self.variables) > 1:
                raise unknown("column", name, frame.columns)
        values: dict[str, Floats] = {_ONE: np.ones(len(frame))}
        for name, variable in self.variables.items():
            values[name] = np.full(len(frame), np.nan)
            if name not in absent and get_column(frame, name).notna().any():
                values[name] = variable.encode(frame[name], strict=not variable.scored)
        for equation in self.equations:
            check_finite(equation.design, values, frame)
            equation.stratum(values)
        return NewPatients(frame, values)

    def warn_of_columns(self, patients: NewPatients) -> None:
        if absent := [name for name in self.variables if name not in patients.frame.columns]:
            warn(
                f"The data have no column {listed(absent)}, so it counts as missing in every row. "
                "If that is meant, add it as a blank column.",
                DataWarning,
            )
        for name, variable in self.variables.items():
            seen = patients.values[name][~np.isnan(patients.values[name])]
            if variable.levels or not len(seen):
                continue
            with np.errstate(all="ignore"):
                distance = abs(variable.to_model(np.median(seen, keepdims=True))[0])
            if distance > FAR_SDS:
                warn(
                    f"{name!r} is about {np.median(seen):g} here, which is {distance:.0f} SDs from "
                    "its mean where the model was developed. Check its unit.",
                    ExtrapolationWarning,
                )

    def check_gaps(self, patients: NewPatients, advice: str = "Complete them") -> None:
        if self.gap_model is not None or not patients.incomplete.any():
            return
        method = self.development.method
        reason = f"It came from imputations by {method!r}, which leave no models of the covariates"
        if method is None:
            reason = "It was fitted without imputing, so it has no models of the covariates"
        elif method == "bayes":
            reason = (
                "Its covariates change over time or were derived by assign(), or its imputations "
                "were saved by an earlier release without their models"
            )
        names = [name for name, x in patients.values.items() if np.isnan(x).any()]
        raise BayesmiError(
            f"{listed(names)} is missing in {name_rows(patients.frame, patients.incomplete)}, and "
            f"this risk model needs complete rows. {reason}. {advice}, or develop the model from "
            "bayesmi.impute(formula, data), whose joint model can predict with gaps."
        )

    def check_times(self, patients: NewPatients, times: Floats) -> None:
        end = min(own.ends[own.stratum(patients.values)].min() for own in self.equations)
        if times.max() > end + TIE_TOLERANCE * max(1.0, end):
            where = " in a stratum" if any(own.design.strata for own in self.equations) else ""
            raise BayesmiError(
                f"The time {times.max():.10g} is past the follow-up that the model was developed "
                f"on, which ends at {end:.10g}{where}. Choose an earlier one, in the same unit."
            )

    def fills(self, patients: NewPatients) -> Iterator[WeightedFills]:
        """Each complete row as it is, and then versions of the others."""
        rows = np.flatnonzero(~patients.incomplete)
        if len(rows):
            values = {name: x[rows] for name, x in patients.values.items()}
            yield WeightedFills(rows, values, np.ones(len(rows)))
        if not len(rows := np.flatnonzero(patients.incomplete)):
            return
        assert self.gap_model is not None
        values = {name: patients.values[name][rows] for name in self.variables}
        for row, filled, weight in self.gap_model.fills(patients.frame.iloc[rows], values):
            found = {name: _at_levels(own, filled[name]) for name, own in self.variables.items()}
            yield WeightedFills(rows[row], found, weight)

    def risks(self, patients: NewPatients, times: Floats) -> Floats:
        """(rows, causes, times)."""
        found = np.zeros((len(patients.frame), len(self.equations), len(times)))
        for row, values, weight in self.fills(patients):
            starts = np.flatnonzero(np.diff(row, prepend=-1))
            weighted = weight[:, None, None] * self.complete_risks(values, times)
            found[row[starts]] = np.add.reduceat(weighted, starts)
        if np.isnan(found).any():
            rows = name_rows(patients.frame, np.isnan(found.sum(axis=(1, 2))))
            raise BayesmiError(f"A term is undefined for values that the gaps may have, in {rows}.")
        return found.clip(0, 1)

    def complete_risks(self, values: Values, times: Floats) -> Floats:
        """The same, for rows with no gaps."""
        n = len(next(iter(values.values())))
        if not self.needs_steps:
            (own,) = self.equations
            hazard = own.cumulative(times)[own.stratum(values)] * own.ratios(values, self.steps)
            return -np.expm1(-hazard)[:, None]
        size = max(1, CHUNK // (len(self.steps) + len(times)))
        parts = ({name: x[i : i + size] for name, x in values.items()} for i in range(0, n, size))
        return np.concatenate([self._over_steps(own, times) for own in parts])

    def _over_steps(self, values: Values, times: Floats) -> Floats:
        """The Aalen–Johansen sum over whole steps, and then over a part of the next."""
        steps = self.steps
        n_whole = np.searchsorted(steps, times, side="right").clip(max=len(steps) - 1)
        whole, part = [], []
        for own in self.equations:
            stratum, at_steps = own.stratum(values), own.cumulative(steps[: n_whole.max()])
            ratios = np.broadcast_to(own.ratios(values, steps), (len(stratum), len(steps)))
            whole.append(np.diff(at_steps, prepend=0.0)[stratum] * ratios[:, : n_whole.max()])
            rest = own.cumulative(times) - at_steps[:, n_whole - 1]
            part.append(rest[stratum] * ratios[:, n_whole])
        before, last = state_probabilities(np.stack(whole, 1))[..., n_whole], np.stack(part, 1)
        return before[:, 1:] + before[:, :1] * exit_rate(last.sum(axis=1, keepdims=True)) * last


def _at_levels(variable: Variable, x: Floats) -> Floats:
    """An analysis may take as a factor a complete column that the imputation took as a number."""
    if not variable.levels or variable.scored:
        return x
    points = variable.points
    return points[np.searchsorted((points[:-1] + points[1:]) / 2, x)]
