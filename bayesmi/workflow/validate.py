"""A risk model judged in other patients."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult
from bayesmi.columns.frame import DataLike, as_frame
from bayesmi.data.cohort import auxiliary_names
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, check_choice, check_number, listed
from bayesmi.formula.parse import Formula, parse_formulas
from bayesmi.imputation.imputations import Imputations, read_seed
from bayesmi.imputation.spec import METHODS, read_spec
from bayesmi.machine import serial_blas
from bayesmi.prognosis.calculator import Calculator, NewPatients
from bayesmi.prognosis.followed_patients import (
    PredictedRisk,
    check_risks,
    read_followed,
    study_of_data,
)
from bayesmi.prognosis.measures import unfolded
from bayesmi.prognosis.risk_model import RiskModel, calculator_of
from bayesmi.prognosis.validation import GAPS, Evidence, Procedure, Validation
from bayesmi.workflow.impute import impute


def validate(
    model: object,
    data: DataLike,
    *,
    time: float,
    cause: Hashable = None,
    gaps: str = "predict",
    weights: str | None = None,
    subcohort: str | None = None,
    cohort_size: int | None = None,
    method: str = "bayes",
    m: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Validation:
    """Judge a model's risks by a horizon in other patients (McLernon et al., 2023).

    Parameters
    ----------
    model
        A :class:`RiskModel`; or a Cox, Fine–Gray or joint result, or a selection.
    data
        The patients, with the columns of the model's formula. All are followed from time 0.
    time, cause
        The horizon; and with several causes, the one whose risk is judged.
    gaps
        ``"predict"`` is for a model that will be used with gaps like these. Each patient gets the
        risk of :meth:`RiskModel.predict`, and a whole column may be lacking. ``"impute"`` is for
        one that will get complete rows. The gaps are then imputed in these data, with their
        outcomes, and each completed data set is scored (Wood, Royston and White, 2015).
    weights, subcohort, cohort_size
        How these patients were sampled, as in :func:`cox`. By default the model's own column is
        used, if the data have it.
    method, m, seed, progress, **options
        Those of :func:`impute`, for ``gaps="impute"``.

    Examples
    --------
    >>> import bayesmi as bmi
    >>> data = bmi.simulate.scenario("demo").generate(seed=1).full
    >>> result = bmi.cox("Surv(time, status) ~ age + stage", data[::2])
    >>> validate(result, data[1::2], time=3).summary()["measure"].tolist()[:4]
    ['harrell_c', 'uno_c', 'auc', 'brier']
    """
    check_choice("value of gaps", gaps, GAPS)
    check_choice("method", method, METHODS)
    read_spec(method, options)
    frame, published = as_frame(data), _risk_model(model, time)
    calculator, own = calculator_of(published), calculator_of(published).development
    target = PredictedRisk.read(own.formulas, own.causes, own.study, cause, time)
    study = study_of_data(own.study, frame, weights, subcohort, cohort_size)
    followed = read_followed(target, frame, study, published.variables)
    horizon, patients = followed.horizon, calculator.read(followed.frame)
    times = np.array([horizon.time])
    calculator.check_times(patients, times)
    if isinstance(model, CoxResult) and model.m == 1:
        # It has no gaps to integrate over, so it can afford a step for every time.
        calculator = _with_every_step(calculator)
    completed = [patients]
    if gaps == "impute" and patients.incomplete.any():
        seed = read_seed(seed)
        options |= {"method": method, "m": m, "seed": seed, "progress": progress}
        imputations = _imputed(calculator, patients, frame, study, options)
        completed = [calculator.read(each.iloc[followed.first]) for each in imputations]
    else:
        seed = None
        calculator.check_gaps(patients, "Use gaps='impute' to score them as if complete")
    calculator.warn_of_columns(patients)
    with serial_blas():
        risks = [calculator.risks(each, times)[:, target.k, 0] for each in completed]
    check_risks(horizon, risks[0])
    procedure = Procedure(gaps, int(patients.incomplete.sum()))
    evidence = Evidence([unfolded(horizon, each) for each in risks], procedure)
    return Validation(published, target.cause, seed, evidence)


def _risk_model(model: Any, time: float) -> RiskModel:
    if isinstance(model, RiskModel):
        return model
    if not hasattr(model, "risk_model"):
        hint = " Fit it first, as in imputations.cox()." if isinstance(model, Imputations) else ""
        raise BayesmiError(
            "validate takes a risk model, or a Cox, Fine–Gray or joint result; found "
            f"{type(model).__name__}.{hint}"
        )
    check_number("time", time, 0)
    return model.risk_model(times=time)


def _with_every_step(calculator: Calculator) -> Calculator:
    times = calculator.equations[0].times
    has_jump = np.any([own.jumps[0].any(axis=0) for own in calculator.equations], axis=0)
    return replace(calculator, steps=np.union1d(times[has_jump], calculator.steps))


def _imputed(
    calculator: Calculator,
    patients: NewPatients,
    frame: pd.DataFrame,
    study: StudyDesign,
    options: dict[str, Any],
) -> Imputations:
    counts = {name: pd.Series(patients.values[name]).nunique() for name in calculator.variables}
    if unknown := [n for n in counts if counts[n] < 2 and np.isnan(patients.values[n]).any()]:
        raise BayesmiError(
            f"{listed(unknown)} has under two distinct values in these data, so it cannot be "
            "imputed in them. Use gaps='predict'."
        )
    own = calculator.development
    constant = {name for name, count in counts.items() if count < 2}
    formulas = parse_formulas(own.formulas)
    texts = [str(_for_imputing(formula, formulas, constant)) for formula in formulas]
    design = {name: getattr(study, name) for name in ("weights", "subcohort", "cohort_size")}
    design["subdistribution"] = own.study.subdistribution
    given = {name: x for name, x in design.items() if x is not None}
    # A joint fit has its auxiliary variables among its predictors.
    others = set(counts) - constant - {name for f in formulas for name in f.covariates}
    given["auxiliary"] = sorted({*others, *auxiliary_names(options.pop("auxiliary", ()))})
    return impute(texts[0] if len(texts) == 1 else texts, frame, **given | options)


def _for_imputing(formula: Formula, every: tuple[Formula, ...], constant: set[str]) -> Formula:
    """With the terms of every cause, but none that these data cannot estimate."""
    terms = {term.name: term for own in (*every, formula) for term in own.terms}
    used = {name for term in terms.values() for name in term.columns}
    return replace(
        formula,
        terms=tuple(term for term in terms.values() if constant.isdisjoint(term.columns)),
        offsets=tuple(own for own in formula.offsets if not own.columns <= used | constant),
        cluster=None,
        frailty=None,
    )
