"""The weights that turn coefficients into the log hazard ratio of one patient against another."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.arrays import Floats, Values
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, DataWarning, check_choice, check_number, listed, warn
from bayesmi.formula.model_matrix import Design, evaluate_columns
from bayesmi.survival.probabilities import tied_to_data

CURVE_POINTS = 100
CURVE_CENTILES = (1, 99)


class RatioCurve(NamedTuple):
    """What a curve of hazard ratios compares."""

    values: list[Hashable]
    reference: Hashable
    at: dict[str, Hashable]


def read_patient(argument: str, given: object, designs: Sequence[Design]) -> dict[str, Hashable]:
    """One value for each of some covariates."""
    if not isinstance(given, Mapping | pd.Series):
        raise BayesmiError(
            f"{argument} must map covariates to values, as in {{'age': 60}}; found {given!r:.80}."
        )
    for name, value in given.items():
        check_choice(f"covariate in {argument}", name, covariates(designs))
        _check_single(f"{name!r} in {argument}", value)
    return {str(name): value for name, value in given.items()}


def _check_single(what: str, value: object) -> None:
    if not np.isscalar(value) or pd.isna(value):
        raise BayesmiError(f"{what} must be one number or level; found {value!r:.80}.")


def covariates(designs: Sequence[Design]) -> list[str]:
    return sorted({name for design in designs for name in design.variables})


def contrast_weights(
    cohort: Cohort, designs: Sequence[Design], a: object, b: object, time: float | None
) -> dict[int, Floats]:
    """For each cause that can compare a with b, its weights: (1, coefficients)."""
    first, second = read_patient("a", a, designs), read_patient("b", b, designs)
    if not first and not second:
        raise BayesmiError("a and b are empty. Give values, as in {'age': 60} and {'age': 50}.")
    if lone := sorted(first.keys() ^ second.keys()):
        raise BayesmiError(f"{listed(lone)} is in only one of a and b. Give its value in both.")
    frame = pd.DataFrame({name: [first[name], second[name]] for name in first}, index=["a", "b"])
    _, values = cohort.encode(frame, list(first))
    changed = {name for name, x in values.items() if x[0] != x[1]}
    return _weights(cohort, designs, values, changed or set(values), time)


def read_curve(
    cohort: Cohort,
    designs: Sequence[Design],
    variable: str,
    values: ArrayLike | None,
    reference: Hashable,
    at: object,
) -> RatioCurve:
    """The arguments of a curve, checked, with the defaults filled in."""
    check_choice("covariate", variable, covariates(designs))
    held = read_patient("at", {} if at is None else at, designs)
    if variable in held:
        raise BayesmiError(f"{variable!r} varies along the curve, so it cannot be in at=.")
    modifiers = {name for design in designs for name in _partners(design, {variable})}
    assumed = {name: _typical(cohort, designs, name) for name in sorted(modifiers - set(held))}
    if assumed:
        warn(
            f"The effect of {variable!r} depends on {listed(assumed)}. This curve is for "
            f"at={assumed}; pass at= to choose.",
            DataWarning,
        )
    if reference is None:
        reference = _typical(cohort, designs, variable)
    _check_single("reference", reference)
    if values is None:
        points = list(cohort.variables[variable].levels) or _grid(cohort, variable, reference)
    else:
        points = np.atleast_1d(np.asarray(values, object)).tolist()
    for point in points or [points]:
        _check_single("Each of values", point)
    return RatioCurve(points, reference, held | assumed)


def curve_weights(
    cohort: Cohort, designs: Sequence[Design], variable: str, curve: RatioCurve, time: float | None
) -> dict[int, Floats]:
    """For each cause with an effect of the variable, its weights: (values, coefficients)."""
    points = [*curve.values, curve.reference]
    frame = pd.DataFrame({variable: points, **curve.at}, index=[str(point) for point in points])
    _, values = cohort.encode(frame, [variable, *curve.at])
    return _weights(cohort, designs, values, {variable}, time)


def _grid(cohort: Cohort, variable: str, reference: Hashable) -> list[Hashable]:
    """Even steps over all but the extremes of the observed values, and the reference."""
    _, encoded = cohort.encode(pd.DataFrame({variable: [reference]}), [variable])
    low, high = np.nanpercentile(cohort.rough_values[variable], CURVE_CENTILES)
    return list(np.union1d(np.linspace(low, high, CURVE_POINTS), encoded[variable]).tolist())


def _typical(cohort: Cohort, designs: Sequence[Design], name: str) -> Hashable:
    """A factor's reference level, or the median of the observed values."""
    variable = cohort.variables[name]
    if not variable.levels:
        return float(np.nanmedian(cohort.rough_values[name]))
    columns = [column for design in designs for column in design.columns]
    coded = {c.parts[0].equals for c in columns if c.variables == {name}}
    pairs = zip(variable.levels, variable.points, strict=True)
    return next((level for level, point in pairs if point not in coded), variable.levels[0])


def _partners(design: Design, changed: set[str]) -> set[str]:
    """The other covariates on which the effect of these depends."""
    return {n for c in design.columns if c.variables & changed for n in c.variables} - changed


def _weights(
    cohort: Cohort, designs: Sequence[Design], values: Values, changed: set[str], time: float | None
) -> dict[int, Floats]:
    """Weights for each row of ``values`` against the last, by cause.

    A cause is left out if it has none of the ``changed`` covariates, or if they change its
    stratum, since the ratio of two baseline hazards is not estimated.
    """
    if time is not None:
        _check_time(cohort, time)
    moved = {name for name in changed if np.ptp(values[name]) > 0}
    weights: dict[int, Floats] = {}
    for k, design in enumerate(designs):
        if changed.isdisjoint(design.variables) or not moved.isdisjoint(design.strata):
            continue
        if fixed := [own.name for own in design.offsets if own.variables & moved]:
            raise BayesmiError(
                f"{listed(fixed)} fixes that effect, so it is not estimated. Compare patients with "
                "the same offset."
            )
        if lacking := sorted(_partners(design, moved) - set(values)):
            raise BayesmiError(
                f"The effect of {listed(sorted(moved))} depends on {listed(lacking)}. Give its "
                "value in both a and b."
            )
        differences = _differences(design, values, moved)
        weights[k] = differences[:, design.column_of] * _time_factors(design, differences, time)
    if not weights:
        strata = sorted({name for design in designs for name in design.strata} & moved)
        raise BayesmiError(
            f"{listed(strata)} is a stratum, so it has no hazard ratio. Compare patients within "
            "one stratum, or use it as an ordinary covariate."
        )
    return weights


def _differences(design: Design, values: Values, moved: set[str]) -> Floats:
    """Each row's columns less the last row's. Columns without a ``moved`` covariate cancel."""
    own = [j for j, column in enumerate(design.columns) if column.variables & moved]
    matrix = np.zeros((len(next(iter(values.values()))), len(design.columns)))
    found = evaluate_columns([design.columns[j] for j in own], values, design.knots, np)
    for j, x in zip(own, found, strict=True):
        matrix[:, j] = x
    return matrix[:-1] - matrix[-1]


def _check_time(cohort: Cohort, time: float) -> None:
    check_number("time", time)
    end = cohort.outcome.exit.max()
    if time < 0 or tied_to_data(np.array([time], float), cohort.outcome)[0] > end:
        raise BayesmiError(f"time must lie within follow-up, from 0 to {end:g}; found {time:g}.")


def _time_factors(design: Design, differences: Floats, time: float | None) -> Floats:
    """The function of time that multiplies each coefficient; 1 where it does not matter."""
    varies = (design.function_of > 0) & differences[:, design.column_of].any(axis=0)
    if not varies.any():
        return np.ones(len(varies))
    terms = listed(dict.fromkeys(design.columns[j].term for j in design.column_of[varies]))
    if time is None:
        raise BayesmiError(f"The effect of {terms} changes with time. Say when, with time=.")
    with np.errstate(divide="ignore"):
        functions = design.functions(np.array([time], float))[0, design.function_of]
    if not np.isfinite(functions[varies]).all():
        raise BayesmiError(f"{terms} varies with log time, so time must be above 0.")
    return np.where(varies, functions, 1.0)
