"""The fields of a loaded record must agree with each other."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmi.arrays import Ints
from bayesmi.columns.families import Discrete
from bayesmi.columns.frame import get_column
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.notes import notes_on
from bayesmi.data.outcome import Outcome
from bayesmi.errors import BayesmiError, check_choice, check_count
from bayesmi.formula.expression import check_functions
from bayesmi.formula.model_matrix import Column, Design, Part, check_finite
from bayesmi.formula.splines import TimeBasis
from bayesmi.imputation.imputations import GIVEN, Imputations, data_sets
from bayesmi.imputation.spec import METHODS
from bayesmi.prognosis.calculator import Calculator
from bayesmi.prognosis.equation import SLOPES, Equation
from bayesmi.prognosis.printing import equation_text
from bayesmi.saved.field_types import checked_records


def require(agree: object) -> None:
    if not agree:
        raise BayesmiError("Its numbers do not belong to the model and data that it describes.")


def check_record(record: object) -> None:
    """Every type first, and then each part after the parts that it holds."""
    for part in list(checked_records(record)):
        if type(part) in _CHECKS:
            _CHECKS[type(part)](part)


def _counts_from_0(numbers: Ints) -> bool:
    distinct = np.unique(numbers)
    return np.array_equal(distinct, np.arange(len(distinct)))


def _outcome(outcome: Outcome) -> None:
    times = [x for x in (outcome.entry, outcome.exit) if x is not None]
    numbers = [x for x in (outcome.patient, outcome.subject) if x is not None]
    require({x.shape for x in (*times, *numbers, outcome.event)} == {(outcome.exit.size,)})
    require(outcome.rank is None or outcome.rank.shape == outcome.exit.shape)
    require(np.isfinite(times).all() and all(map(_counts_from_0, numbers)))
    require((outcome.start >= 0).all() and (outcome.exit >= outcome.start).all())
    require(not any(isinstance(cause, tuple) for cause in outcome.causes))
    require(0 <= outcome.event.min() <= outcome.event.max() <= len(set(outcome.causes)))


def _variable(variable: Variable) -> None:
    n_levels = variable.family.n_levels if isinstance(variable.family, Discrete) else 0
    require(len(variable.levels) == len(set(variable.levels)) == n_levels)
    require(np.isfinite([variable.centre, variable.scale]).all() and variable.scale > 0)
    require((np.diff(variable.points) > 0).all() and (n_levels or not variable.labelled))


def _basis(basis: TimeBasis) -> None:
    least = {"spline": 3, "step": 1, "linear": 0, "log": 0}[basis.form]
    require(len(basis.knots) >= least and (np.diff(basis.knots) > 0).all())


def _design(design: Design) -> None:
    require(len(design.columns) == len(design.bases) and np.isfinite(design.offset_centre))
    require(all(x.ndim == 1 and np.isfinite(x).all() for x in design.knots.values()))


def _cohort(cohort: Cohort) -> None:
    n, variables = len(cohort.outcome.exit), cohort.variables
    require(len(cohort.frame) == n and list(variables) == [v.name for v in variables.values()])
    require({name: x.shape for name, x in cohort.values.items()} == dict.fromkeys(variables, (n,)))
    require(all(x.shape == (cohort.n_patients,) for x in cohort.entry_terms.values()))
    require(all(name in variables and x.shape == (n,) for name, x in cohort.blends.items()))
    require(all(x.shape == (2, cohort.n_patients) for x in cohort.brackets.values()))
    require(cohort.source is None or cohort.source.shape == (cohort.n_patients,))
    named = [cohort.families, cohort.auxiliary, cohort.brackets, cohort.readings, cohort.steady]
    named += [cohort.reading_scales, *(formula.covariates for formula in cohort.formulas)]
    require(all(name in variables for names in named for name in names))
    require(all(own.allows(cohort.values[name]) for name, own in variables.items()))
    require(len(cohort.formulas) == len(cohort.designs) == len(cohort.imputation_designs))
    for name in variables:
        get_column(cohort.frame, name)
    for design in (*cohort.designs, *cohort.imputation_designs):
        require(all(variables[name].levels for name in design.strata))
        require(all(name in variables for name in design.variables))
        check_finite(design, cohort.values, cohort.frame)


def _imputations(imputations: Imputations) -> None:
    check_count("m", imputations.m, 0)
    check_choice("method", imputations.method, [*METHODS, GIVEN])
    cohort, cells = data_sets(imputations).cohort, data_sets(imputations).cells
    shapes = {name: (imputations.m, np.isnan(cohort.values[name]).sum()) for name in cohort.gaps}
    require(shapes == {name: x.shape for name, x in cells.items()})
    require(all(np.isfinite(x).all() for x in cells.values()))
    require(all(v.allows(cells[v.name]) for v in cohort.incomplete if v.levels))
    for name, table in data_sets(imputations).derived.items():
        require(table.shape == (len(cohort.frame), imputations.m) and name in cohort.frame.columns)
    # These read the columns that the formula and the study's design name.
    notes_on(cohort)
    data_sets(imputations).study.sampling.check(cohort)
    if (gap_model := data_sets(imputations).gap_model) is not None and cohort.incomplete:
        values = {n: x[:1] * (np.nan if n in cohort.gaps else 1) for n, x in cohort.values.items()}
        with np.errstate(all="ignore"):
            list(gap_model.fills(cohort.frame[:1], values))


def _equation(equation: Equation) -> None:
    design, times, size = equation.design, equation.times, len(equation.ends)
    require(equation.fitted.shape == (len(design.names),) and equation.ends.shape == (size,))
    require(equation.centre.shape == (len(design.columns),) and times.ndim == 1)
    require(equation.strata.shape == (size, len(design.strata)))
    require(equation.jumps.shape == (len(SLOPES), size, len(times)))
    require(times[0] == 0 and (np.diff(times) > 0).all() and (equation.jumps >= 0).all())
    numbers = (
        equation.coef,
        equation.centre,
        equation.jumps,
        equation.ends,
        [equation.level, equation.offset_slope],
    )
    require(all(np.isfinite(x).all() for x in numbers))


def _calculator(calculator: Calculator) -> None:
    """It must print, and predict for a patient with every gap that it allows."""
    own, steps, variables = calculator.development, calculator.steps, calculator.variables
    require(len(calculator.equations) == len(calculator.causes) == len(own.n_events))
    require(set(calculator.causes) <= set(own.causes))
    require(list(variables) == [variable.name for variable in variables.values()])
    require(steps.ndim == calculator.horizons.ndim == 1 and steps[0] == 0 < np.diff(steps).min())
    row: dict[str, object] = {}
    for name, variable in variables.items():
        typical = variable.levels[0] if variable.levels else variable.from_model(np.full(1, 0.1))[0]
        row[name] = typical if calculator.gap_model is None else None
    for equation in calculator.equations:
        require(set(equation.design.variables) <= set(variables))
        for name, point in zip(equation.design.strata, equation.strata[0], strict=True):
            row[name] = variables[name].levels[list(variables[name].points).index(point)]
    with np.errstate(all="ignore"):
        equation_text(calculator, None)
        patients = calculator.read(pd.DataFrame(row, index=[0]))
        for fills in calculator.fills(patients):
            calculator.complete_risks(fills.values, steps[-1:])


_CHECKS: Mapping[type, Callable[[Any], None]] = {
    Part: lambda part: check_functions(part.tree),
    Column: lambda column: require(column.parts),
    TimeBasis: _basis,
    Design: _design,
    Variable: _variable,
    Outcome: _outcome,
    Cohort: _cohort,
    Imputations: _imputations,
    Equation: _equation,
    Calculator: _calculator,
}
