"""A risk model as users hold it."""

import html
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.columns.frame import DataLike, as_frame
from bayesmi.errors import BayesmiError, check_choice, check_number
from bayesmi.files.writing import PathLike
from bayesmi.formatting import level_text
from bayesmi.machine import serial_blas
from bayesmi.prognosis.calculator import Calculator
from bayesmi.prognosis.followed_patients import study_of_data
from bayesmi.prognosis.printing import equation_text
from bayesmi.prognosis.recalibration import recalibrated
from bayesmi.survival.probabilities import read_times, tidy


@dataclass(frozen=True, eq=False, repr=False)
class RiskModel:
    """Coefficients, baseline hazards and any models of the covariates, with no patient's row.

    Get one from ``risk_model()`` of a Cox, Fine–Gray or joint result, or of a selection.

    Examples
    --------
    >>> import bayesmi as bmi
    >>> data = pd.DataFrame({"t": [1, 1, 6, 6, 8, 9], "d": [1, 0, 1, 1, 0, 1]})
    >>> model = bmi.cox("Surv(t, d) ~ x", data.assign(x=[1, 1, 1, 0, 0, 0])).risk_model()
    >>> model.predict({"x": [0, 1]}, 5).round(3)
       row  cause  time  estimate
    0    0      1   5.0     0.051
    1    1      1   5.0     0.245
    """

    _calculator: Calculator

    @property
    def causes(self) -> list[Hashable]:
        """Those whose risks it gives."""
        return list(self._calculator.causes)

    @property
    def variables(self) -> list[str]:
        """The columns in its equation."""
        return list(self._calculator.variables)

    @serial_blas()
    def predict(self, newdata: DataLike, times: ArrayLike) -> pd.DataFrame:
        """Each new row's risk of each cause by each time: columns ``row, cause, time, estimate``.

        A row with gaps gets the mean risk over their distribution, given its other covariates. That
        takes in any auxiliary or unselected columns that it has, and never its outcome or the other
        rows. A model that did not come from the joint model needs complete rows.
        """
        own, times = self._calculator, read_times(times)
        patients = own.read(as_frame(newdata, "newdata"))
        own.check_times(patients, times)
        own.check_gaps(patients)
        own.warn_of_columns(patients)
        risks, rows = own.risks(patients, times), patients.frame.index.to_flat_index()
        table = tidy(np.array([risks] * 3), row=rows, cause=own.causes, time=times)
        return table.drop(columns=["lower", "upper"])

    def equation(self, times: ArrayLike | None = None) -> str:
        """The linear predictor, the baseline at these times, and the rule that joins them."""
        if times is None:
            return equation_text(self._calculator, None)
        times = np.unique(read_times(times))
        if times.max() > (end := self._calculator.steps[-1]):
            raise BayesmiError(
                f"The time {times.max():.10g} is past follow-up, which ends at {end:.10g}."
            )
        return equation_text(self._calculator, times)

    def shrink(self, factor: float, *, cause: Hashable = None) -> "RiskModel":
        """The model with its coefficients times ``factor``, such as a ``Validation.shrinkage``.

        The baseline becomes that which the development data give at the shrunk coefficients, so
        the mean risk stays right. An offset is not shrunk. With several causes, name the one
        whose validation gave the factor; otherwise all are shrunk.
        """
        if factor not in (0, 1):
            check_number("factor", factor, 0, 1)
        if cause is not None:
            check_choice("cause", cause, self.causes)
        which = "" if cause is None or len(self.causes) == 1 else f" for cause {level_text(cause)}"
        change = f"Its coefficients{which} were shrunk by a factor of {factor:.3g}."
        return RiskModel(self._calculator.scaled(float(factor), cause).noting(change))

    @serial_blas()
    def recalibrate(
        self,
        data: DataLike,
        *,
        time: float,
        slope: bool = False,
        weights: str | None = None,
        subcohort: str | None = None,
        cohort_size: int | None = None,
    ) -> "RiskModel":
        """The model for other patients, in whom its O/E at ``time`` becomes 1.

        Each cause's baseline hazard is multiplied by a constant. With ``slope=True`` so are its
        coefficients and any offset, until the calibration slope is 1 too.
        ``data`` is as in :func:`bayesmi.validate`, and may have gaps.
        """
        check_choice("value of slope", slope, [False, True])
        frame, own = as_frame(data), self._calculator
        study = study_of_data(own.development.study, frame, weights, subcohort, cohort_size)
        return RiskModel(recalibrated(own, frame, study, time, slope))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one small NetCDF file for :func:`bayesmi.load`. It holds no patient's row."""
        from bayesmi.files.saved_format import save_record

        save_record(path, "risk model", self, overwrite, packed=False)

    def __repr__(self) -> str:
        return self.equation()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def calculator_of(model: RiskModel) -> Calculator:
    """For other parts of the package."""
    return model._calculator
