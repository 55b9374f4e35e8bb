"""The predictions that Cox results and posterior fits share."""

import abc
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Floats, Values
from bayesmi.columns.frame import DataLike
from bayesmi.data.cohort import Cohort
from bayesmi.data.groups import GROUP
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, check_choice, check_number, unknown
from bayesmi.formatting import hazard_ratios
from bayesmi.formula.model_matrix import Design
from bayesmi.machine import serial_blas
from bayesmi.survival.contrasts import contrast_weights, covariates, curve_weights, read_curve
from bayesmi.survival.probabilities import blank_past_follow_up, read_times, tidy, tied_to_data

Setting = Mapping[str, float]
"""A value that every patient is given."""


class Predictions(abc.ABC):
    """Subclasses give limits: arrays whose first axis is estimate, lower and upper."""

    @property
    @abc.abstractmethod
    def _cohort(self) -> Cohort: ...

    @property
    @abc.abstractmethod
    def _designs(self) -> Sequence[Design]: ...

    @property
    @abc.abstractmethod
    def _study(self) -> StudyDesign: ...

    @property
    def _causes(self) -> Sequence[Hashable]:
        """Those whose incidence is among the states."""
        return self._cohort.outcome.causes

    @abc.abstractmethod
    def _state_limits(self, values: Values, times: Floats, level: float) -> Floats:
        """(3, rows, states, times)."""

    @abc.abstractmethod
    def _average_limits(
        self, settings: Sequence[Setting], times: Floats, difference: bool, level: float
    ) -> Floats:
        """(3, settings, states, times); differences from the first setting leave it out."""

    @abc.abstractmethod
    def _combinations(self, k: int, weights: Floats, level: float) -> dict[str, Floats]:
        """``coef, se, lower, upper, p`` of linear combinations of cause k's coefficients."""

    def survival(self, newdata: DataLike, times: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """The probability of no event of any cause, exp(−Σ_k H_k(t)), for each new row.

        Returns columns ``row, time, estimate, lower, upper``; ``row`` is the index of
        ``newdata``. Times past the follow-up of the row's stratum give NaN and a warning.

        Under ``frailty(g)`` a row is predicted for its group in the column g. Without that column,
        or with a gap in it, it is for a typical group, whose frailty is 0; that is not the mean
        over groups. A last column, ``frailty``, holds the group's label or ``"typical"``.
        """
        self._require_every_cause()
        rows, values, times, limits = self._predict(newdata, times, level)
        return self._with_groups(tidy(limits[:, :, 0], row=rows, time=times), values)

    def cumulative_incidence(
        self, newdata: DataLike, times: ArrayLike, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The probability of each cause by each time, ∫ S(u−) dH_k(u), for each new row.

        Returns columns ``row, cause, time, estimate, lower, upper``, and under a frailty the column
        ``frailty``: each row's group or ``"typical"``, as in :meth:`survival`.
        """
        rows, values, times, limits = self._predict(newdata, times, level)
        table = tidy(limits[:, :, 1:], row=rows, cause=self._causes, time=times)
        return self._with_groups(table, values)

    def standardised_survival(
        self,
        by: str,
        times: ArrayLike,
        *,
        values: ArrayLike | None = None,
        difference: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The cohort's mean survival with everyone set to each value of one covariate.

        ``values`` defaults to the covariate's levels. With ``difference=True`` each value is
        compared with the first. Returns columns ``group, time, estimate, lower, upper``.
        Under a frailty each patient stays in their own group, and a column ``frailty`` says
        ``"own"``.
        """
        self._require_every_cause()
        groups, times, limits = self._standardise(by, times, values, difference, level)
        return self._marked(tidy(limits[:, :, 0], group=groups, time=times), difference)

    def standardised_incidence(
        self,
        by: str,
        times: ArrayLike,
        *,
        values: ArrayLike | None = None,
        difference: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """As :meth:`standardised_survival`, for each cause's cumulative incidence."""
        groups, times, limits = self._standardise(by, times, values, difference, level)
        table = tidy(limits[:, :, 1:], group=groups, cause=self._causes, time=times)
        return self._marked(table, difference)

    def log_hazard_ratio(self, term: str, times: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """The effect β(t) of one unit of a term, in each cause that has it.

        Name one level of a factor with several, as in ``"stage[T.III]"``. Returns columns
        ``cause, time, estimate, lower, upper``.
        """
        check_number("level", level, 0, 1)
        times, outcome = read_times(times), self._cohort.outcome
        contrasts = [design.contrast(str(term), times) for design in self._designs]
        found = {k: weights for k, weights in enumerate(contrasts) if weights is not None}
        if not found:
            names = [column.name for design in self._designs for column in design.columns]
            raise unknown("term", term, dict.fromkeys(names))
        effects = [self._combinations(k, weights, level) for k, weights in found.items()]
        limits = np.array([[own[name] for own in effects] for name in ("coef", "lower", "upper")])
        tied = tied_to_data(times, outcome)
        limits = blank_past_follow_up(limits[:, None], tied, outcome.exit.max())[:, 0]
        return tidy(limits, cause=[outcome.causes[k] for k in found], time=times)

    def contrast(
        self,
        a: Mapping[str, Hashable],
        b: Mapping[str, Hashable],
        *,
        time: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The hazard ratio of patient a against patient b, exp((x_a − x_b) · β(t)).

        ``a`` and ``b`` give values of the same covariates, in the data's units; all others are
        equal. Include any covariate that interacts with one that differs. ``time`` is needed if
        such an effect is under ``tve()``. Under a frailty, both patients are in the same group.

        Returns columns ``cause, coef, se, hr, hr_lower, hr_upper, p``, for each cause that has a
        covariate that differs and is not stratified by one. From a posterior, ``se`` is the SD
        and ``p`` twice the smaller of the probabilities on either side of 0.

        Examples
        --------
        >>> import bayesmi as bmi
        >>> data = pd.DataFrame({"t": [1, 1, 6, 6, 8, 9], "d": [1, 0, 1, 1, 0, 1]})
        >>> result = bmi.cox("Surv(t, d) ~ log2(x)", data.assign(x=[2, 2, 2, 1, 1, 1]))
        >>> result.contrast({"x": 2}, {"x": 1})[["coef", "hr"]].round(3)
            coef     hr
        0  1.677  5.349
        """
        weights = contrast_weights(self._cohort, self._designs, a, b, time)
        return self._ratios(weights, level)

    def hazard_ratio_curve(
        self,
        variable: str,
        *,
        values: ArrayLike | None = None,
        reference: Hashable = None,
        at: Mapping[str, Hashable] | None = None,
        time: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The :meth:`contrast` of each value of one covariate against a reference.

        ``values`` defaults to the levels, or to a grid from the 1st to the 99th observed centile.
        ``reference`` defaults to the reference level or the median. So do the covariates that
        interact with this one, with a warning, unless ``at`` gives their values.

        Returns columns ``cause, value, hr, hr_lower, hr_upper``, with pointwise limits. The
        table's ``attrs`` hold the ``reference`` and ``at`` that were used.
        """
        cohort, designs = self._cohort, self._designs
        curve = read_curve(cohort, designs, variable, values, reference, at)
        weights = curve_weights(cohort, designs, variable, curve, time)
        table = self._ratios(weights, level).assign(value=curve.values * len(weights))
        table = table[["cause", "value", "hr", "hr_lower", "hr_upper"]]
        table.attrs = {"reference": curve.reference, "at": curve.at}
        return table

    def _with_groups(self, table: pd.DataFrame, values: Values) -> pd.DataFrame:
        """Say which group each new row was predicted for."""
        groups = self._cohort.groups
        if groups is None:
            return table
        labels = pd.Series([*groups.labels, "typical"], dtype=object).to_numpy()
        by_row = labels[values[GROUP].astype(int)]
        return table.assign(frailty=np.repeat(by_row, len(table) // len(by_row)))

    def _marked(self, table: pd.DataFrame, difference: bool) -> pd.DataFrame:
        """Record what a standardised table holds, so that a plot of it is labelled rightly."""
        if self._cohort.groups is not None:
            table["frailty"] = "own"
        table.attrs["difference"] = difference
        return table

    def _require_every_cause(self) -> None:
        if self._study.subdistribution is not None:
            raise BayesmiError(
                "A Fine–Gray model describes one cause, so it has no curve of event-free survival. "
                "Use cumulative_incidence() or standardised_incidence(); or for survival, fit "
                "cause-specific hazards."
            )

    def _ratios(self, weights: Mapping[int, Floats], level: float) -> pd.DataFrame:
        check_number("level", level, 0, 1)
        tables = []
        for k, own in weights.items():
            found = self._combinations(k, own, level)
            cause = self._cohort.outcome.causes[k]
            head = {"cause": cause, "coef": found["coef"], "se": found["se"]}
            ratios = hazard_ratios(found["coef"], found["lower"], found["upper"])
            tables.append(pd.DataFrame({**head, **ratios, "p": found["p"]}))
        return pd.concat(tables, ignore_index=True)

    @property
    def _predictors(self) -> list[str]:
        return covariates(self._designs)

    def _encode(self, newdata: DataLike) -> tuple[pd.Index, dict[str, Floats]]:
        rows, values = self._cohort.encode(newdata, self._predictors)
        return rows, values or {GROUP: np.full(len(rows), -1.0)}  # so that its length is known

    def _follow_up(self, values: Values) -> Floats:
        """For each row, the last time observed in its stratum."""
        cohort, ends = self._cohort, []
        for design in self._designs:
            last = pd.Series(cohort.outcome.exit).groupby(cohort.stratum(design)).max().to_numpy()
            ends.append(last[cohort.stratum(design, values)])
        return np.min(ends, axis=0)

    @serial_blas()
    def _predict(
        self, newdata: DataLike, times: ArrayLike, level: float
    ) -> tuple[pd.Index, Values, Floats, Floats]:
        check_number("level", level, 0, 1)
        times = read_times(times)
        rows, values = self._encode(newdata)
        end = self._follow_up(values)
        tied = tied_to_data(times, self._cohort.outcome)
        distinct, place = np.unique(tied, return_inverse=True)
        limits = self._state_limits(values, distinct, level)[..., place]
        return rows.to_flat_index(), values, times, blank_past_follow_up(limits, tied, end)

    @serial_blas()
    def _standardise(
        self,
        by: str,
        times: ArrayLike,
        values: ArrayLike | None,
        difference: bool,
        level: float,
    ) -> tuple[list[Hashable], Floats, Floats]:
        check_number("level", level, 0, 1)
        check_choice("covariate", by, self._predictors)
        times, cohort = read_times(times), self._cohort
        groups = list(cohort.variables[by].levels if values is None else np.atleast_1d(values))
        least = 2 if difference else 1
        if len(groups) < least or pd.isna(groups).any():
            raise BayesmiError(f"Say which values of {by!r} to compare, as in values=[50, 70].")
        _, encoded = cohort.encode(pd.DataFrame({by: groups}), [by])
        settings = [{by: point} for point in encoded[by]]
        starting = {name: x[cohort.outcome.starting] for name, x in cohort.values.items()}
        end = np.array([self._follow_up(with_setting(starting, own)).min() for own in settings])
        tied = tied_to_data(times, self._cohort.outcome)
        distinct, place = np.unique(tied, return_inverse=True)
        limits = self._average_limits(settings, distinct, difference, level)[..., place]
        if difference:
            reference, *others = groups
            groups = [f"{group} - {reference}" for group in others]
            end = np.minimum(end[1:], end[0])
        return groups, times, blank_past_follow_up(limits, tied, end)


def with_setting(values: Values, setting: Setting) -> Values:
    return {**values, **{name: np.full(len(values[name]), x) for name, x in setting.items()}}


def cohort_of(result: Predictions) -> Cohort:
    """The data behind a result, for other parts of the package."""
    return result._cohort


def study_of(result: Predictions) -> StudyDesign:
    """The kind of hazard and the sampling behind a result."""
    return result._study
