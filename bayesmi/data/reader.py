"""From formulas and a data frame to a ``Cohort``, with the checks that every method needs."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.columns.families import read_families
from bayesmi.columns.frame import (
    as_frame,
    compares_by_value,
    complete_column,
    get_column,
    to_numbers,
)
from bayesmi.columns.variables import read_variable, standardised
from bayesmi.data import notes
from bayesmi.data.cohort import Cohort, auxiliary_names, build_designs, formula_by_cause
from bayesmi.data.groups import read_groups
from bayesmi.data.outcome import Outcome, read_outcome
from bayesmi.data.reading_scales import as_replicates, find_scales
from bayesmi.data.readings import by_patient, instruments_of, numbers_of, rough_values
from bayesmi.data.risk_table import RiskTable
from bayesmi.errors import BayesmiError, DataWarning, check_choice, listed, warn
from bayesmi.formula.collinearity import check_rank
from bayesmi.formula.expression import positive_shifts
from bayesmi.formula.model_matrix import check_finite
from bayesmi.formula.parse import Formula, Formulas, expand_dot, parse_formulas


def read_cohort(
    formula: Formulas,
    data: object,
    *,
    families: Mapping[str, str] | None = None,
    auxiliary: Sequence[str] | None = (),
    readings: Mapping[str, tuple[str, ...]] | None = None,
    like: Cohort | None = None,
    quiet: bool = False,
) -> Cohort:
    """Check the data against the formulas, and code both as arrays. ``quiet`` gives no warnings.

    A covariate with ``readings`` takes its scale and its knots from them. ``like`` is the same data
    under another formula. Its readings carry over, and so does each variable that is plain in both.
    """
    formulas = parse_formulas(formula)
    frame, readings = as_frame(data), like.readings if like else readings or {}
    outcome = read_outcome([f.response for f in formulas], frame)
    formula = expand_dot(formula, frame.columns)
    used = {n for f in parse_formulas(formula) for n in (*f.response.columns, *f.covariates)}
    by_value = tuple(
        str(name) for name, own in frame.items() if name in used and compares_by_value(own)
    )
    formulas = formula_by_cause(formula, outcome, by_value)
    if not any(f.factors for f in formulas):
        raise BayesmiError(
            "The formula has no covariates, apart from any strata. Add at least one after '~'."
        )
    _check_cluster(formulas, frame)
    _check_frailty(formulas, frame)
    factors = [factor for f in formulas for factor in f.factors]
    strata = [name for f in formulas for name in f.strata]
    names = list(dict.fromkeys(name for f in formulas for name in f.covariates))
    auxiliary = auxiliary_names(auxiliary)
    if twice := [name for name in auxiliary if name in names]:
        raise BayesmiError(f"{listed(twice)} is in the formula, so it cannot also be auxiliary.")
    names += auxiliary
    _refuse_outcome_as_covariate(formulas, names)
    families = read_families(families)
    for name in families:
        check_choice("covariate in families", name, names)

    roles = dict.fromkeys(strata, "stratum")
    roles |= {factor.columns[0]: "factor" for factor in factors if factor.calls("C")}
    shifts = positive_shifts(factors)
    rooted = {n.args[0].value for f in factors for n in f.walk() if n.calls("sqrt")}
    variables, values = {}, {}
    for name in names:
        series = get_column(frame, name)
        if name in readings:
            series = rough_values(frame, name, readings[name], as_replicates(len(readings[name])))
        role, shift = roles.get(name, "plain"), shifts.get(name)
        variable = read_variable(series, family=families.get(name), role=role, shift=shift)
        if name in rooted and not variable.levels and np.nanmin(to_numbers(series)) > 0:
            variable = read_variable(series, family=families.get(name), role=role, shift=0.0)
        if like and role == "plain" and name in like.plain and name not in readings:
            variable = like.variables[name]
        variables[name], values[name] = variable, variable.encode(series)
    if outcome.overlaps:
        outcome = outcome.ranked(values)

    readings = {name: own for name, own in readings.items() if name in names}
    scales = dict(like.reading_scales) if like else {}
    for name, columns in readings.items():
        if variables[name].levels:
            continue
        family = variables[name].family
        if like is None:
            exact = {other: x for other, x in values.items() if other not in readings}
            measured = by_patient(numbers_of(frame, [name, *columns]), outcome)
            scales[name] = find_scales(measured, family, instruments_of(outcome, variables, exact))
        if name in scales:
            rough = values[name] = to_numbers(rough_values(frame, name, columns, scales[name]))
            variables[name] = standardised(name, family, rough[~np.isnan(rough)])

    saved = formula if isinstance(formula, str) else tuple(formula)
    wider = build_designs(formulas, auxiliary, outcome, variables, values)
    cohort = Cohort(
        saved,
        frame,
        outcome,
        variables,
        values | {name: numbers_of(frame, [name])[0] for name in names if name in readings},
        families,
        auxiliary,
        designs=build_designs(formulas, (), outcome, variables, values),
        imputation_designs=tuple(d.with_free_offsets() if d.offsets else d for d in wider),
        entry_terms=entry_terms(outcome),
        by_value=by_value,
        readings=readings,
        reading_scales=scales,
    )
    for design in {(d.columns, d.offsets): d for d in wider}.values():
        check_finite(design, values, frame)
        check_rank(design, values)
    if not quiet:
        for note in notes.on_formulas(formulas, frame):
            warn(note, DataWarning)
    return cohort


def _check_cluster(formulas: Sequence[Formula], frame: pd.DataFrame) -> None:
    names = sorted({f.cluster for f in formulas if f.cluster is not None})
    if len(names) > 1:
        raise BayesmiError(f"Every cause needs the same cluster(); found {listed(names)}.")
    for name in names:
        advice = "Clusters cannot be imputed. Complete it, or remove those rows."
        complete_column(frame, name, "The cluster", advice)


def _check_frailty(formulas: Sequence[Formula], frame: pd.DataFrame) -> None:
    names = {f.frailty for f in formulas}
    if len(names) > 1:
        raise BayesmiError("Every cause needs the same frailty(). Each gets a variance of its own.")
    (name,) = names
    if name is None:
        return
    read_groups(frame, name)
    for formula in formulas:
        if name in formula.strata or any(term.columns == {name} for term in formula.terms):
            raise BayesmiError(
                f"{name!r} is a term or a stratum already, which leaves nothing for its frailty "
                "to explain. Keep one of them."
            )


def _refuse_outcome_as_covariate(formulas: Sequence[Formula], names: Sequence[str]) -> None:
    for response in (formula.response for formula in formulas):
        # A baseline age may rightly appear in the times, as in Surv(age, age + years, status).
        taken = set(response.status.columns)
        if response.exit.kind == "column":
            taken.add(response.exit.value)
        if both := sorted(taken.intersection(names)):
            raise BayesmiError(
                f"{listed(both)} is the outcome, so it cannot be a covariate. For an effect that "
                "changes with time, use tve()."
            )


def entry_terms(outcome: Outcome) -> dict[str, Floats]:
    """Standardised predictors, by patient, for the covariate models.

    Late entrants have survived a selection that grows with the hazard they have outlived.
    """
    entry = outcome.start[outcome.first]
    if np.ptp(entry) == 0:
        return {}
    outlived = RiskTable.build(outcome).nelson_aalen(entry).sum(axis=0)
    terms = {"entry time": entry, "hazard before entry": outlived}
    return {name: (x - x.mean()) / x.std() for name, x in terms.items() if np.ptp(x) > 0}
