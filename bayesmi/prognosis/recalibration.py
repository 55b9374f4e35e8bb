"""A risk model's level, and perhaps its slope, set so that it is calibrated in other patients."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize

from bayesmi.arrays import Floats
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError
from bayesmi.formatting import series
from bayesmi.prognosis.calculator import Calculator
from bayesmi.prognosis.calibration import calibration_slope, log_hazard
from bayesmi.prognosis.followed_patients import PredictedRisk, check_risks, read_followed


def recalibrated(
    calculator: Calculator, frame: pd.DataFrame, study: StudyDesign, time: float, slope: bool
) -> Calculator:
    own, names = calculator.development, list(calculator.variables)
    targets = [
        PredictedRisk.read(own.formulas, own.causes, own.study, k, time) for k in calculator.causes
    ]
    followed = [read_followed(target, frame, study, names) for target in targets]
    patients, times = calculator.read(followed[0].frame), np.array([followed[0].horizon.time])
    calculator.check_times(patients, times)
    calculator.check_gaps(patients)
    calculator.warn_of_columns(patients)
    count, fold = len(targets), np.zeros(len(patients.frame), int)

    def changed(point: Floats) -> Calculator:
        """``point`` has the log of each hazard's multiple, and then of its coefficients'."""
        factors = np.exp(point[count:]) if slope else np.ones(count)
        equations = (
            replace(
                equation,
                level=equation.level + point[k],
                slope=equation.slope * factors[k],
                offset_slope=equation.offset_slope * factors[k],
            )
            for k, equation in enumerate(calculator.equations)
        )
        return replace(calculator, equations=tuple(equations))

    def misfit(point: Floats) -> list[float]:
        risks, levels, slopes = changed(point).risks(patients, times)[..., 0].T, [], []
        for horizon, predicted in zip((own.horizon for own in followed), risks, strict=True):
            means = np.array([horizon.mean(predicted).estimate, horizon.observed.estimate])
            levels.append(np.subtract(*log_hazard(means)))
            if slope:
                slopes.append(-np.log(calibration_slope(horizon, predicted, fold).estimate))
        return levels + slopes

    for each, risks in zip(followed, calculator.risks(patients, times)[..., 0].T, strict=True):
        check_risks(each.horizon, risks)
        if slope and not calibration_slope(each.horizon, risks, fold).estimate > 0:
            raise BayesmiError(
                "The model's risks do not rise with these patients' own, so no slope can calibrate "
                "it. Check how the covariates are coded, or leave out slope=True."
            )
    with np.errstate(all="ignore"):
        start = np.zeros(count * (1 + slope))
        found = optimize.root(misfit, start, options={"eps": 1e-10, "factor": 1.0})
    if not np.abs(found.fun).max() < 1e-5:
        raise BayesmiError(
            "No multiple of the model calibrates it in these patients. Fit a new one."
        )
    multiples = [f"{np.exp(x):.3g}" for x in found.x]
    change = f"its baseline hazard was multiplied by {series(multiples[:count])}"
    if slope:
        change += f", and its coefficients by {series(multiples[count:])}"
    text = f"To recalibrate it in {len(fold):,} other patients at time {time:g}, {change}."
    return changed(found.x).noting(text)
