"""The cohort and the imputations in a file of format version 1.

Such a file has the formula and the data frame, but not what was derived from them. The rules that
it was written under are frozen here: do not make them follow the package's defaults.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Values
from bayesmi.columns.families import FAMILIES, Discrete, LogNormal, Normal
from bayesmi.columns.frame import get_column, holds_numbers, to_numbers
from bayesmi.columns.variables import Variable, sorted_levels, standardised
from bayesmi.data.cohort import Cohort, build_designs
from bayesmi.data.outcome import Outcome, read_outcome
from bayesmi.files.frame_json import decode_frame
from bayesmi.files.saved_format import Archive
from bayesmi.formula.expression import Node, evaluate, positive_shifts
from bayesmi.formula.labels import bind_labels
from bayesmi.formula.parse import Formula, Term, constants, parse_formulas
from bayesmi.imputation.imputations import Imputations
from bayesmi.pooling.data_sets import DataSets

# The percentiles at which knots lie, by their number.
_COVARIATE_KNOTS = {
    3: (10, 50, 90),
    4: (5, 35, 65, 95),
    5: (5, 27.5, 50, 72.5, 95),
    6: (5, 23, 41, 59, 77, 95),
    7: (2.5, 18.33, 34.17, 50, 65.83, 81.67, 97.5),
}
_TIME_KNOTS = _COVARIATE_KNOTS | {4: (5, 33, 66, 95), 5: (5, 25, 50, 75, 95)}


def imputations(archive: Archive) -> Imputations:
    header = archive.header
    cells = {name: archive.arrays[f"cells{j}"] for j, name in enumerate(header["variables"])}
    sets = DataSets(cohort(archive), cells, frozenset(header["varying"]))
    traces = decode_frame(header["traces"]) if header["traces"] else None
    return Imputations(sets, header["m"], header["method"], header["seed"], traces)


def cohort(archive: Archive) -> Cohort:
    header, frame = archive.header, decode_frame(archive.header["frame"])
    formula = header["formula"] if isinstance(header["formula"], str) else tuple(header["formula"])
    formulas, auxiliary = parse_formulas(formula), tuple(header["auxiliary"])
    outcome = read_outcome([own.response for own in formulas], _by_position(frame))
    if len(formulas) == 1:
        formulas *= len(outcome.causes)

    factors = [factor for own in formulas for factor in own.factors]
    variables, values = {}, {}
    for name, family in header["modelled_as"].items():
        series = get_column(frame, name)
        variables[name] = _variable(series, family, _shift(series, factors))
        values[name] = variables[name].encode(series)

    listed = [
        _with_knots(own, variables, values, outcome.exit[outcome.event == k])
        for k, own in enumerate(formulas, 1)
    ]
    return Cohort(
        formula,
        frame,
        outcome,
        variables,
        values,
        header["families"],
        auxiliary,
        designs=build_designs(listed, (), outcome, variables, values),
        imputation_designs=build_designs(listed, auxiliary, outcome, variables, values),
        entry_terms=_entry_terms(outcome),
    )


def _by_position(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its categories ordered: an inequality followed their order, not values."""
    ordered = frame.copy()
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            ordered.isetitem(j, frame.iloc[:, j].cat.as_ordered())
    return ordered


def _shift(series: pd.Series, factors: list[Node]) -> float:
    """The c in a log-normal variable's log(x + c). It is 0 for a positive x under a square root."""
    roots = [node for factor in factors for node in factor.walk() if node.calls("sqrt")]
    rooted = any(node.args[0].value == series.name for node in roots)
    if rooted and holds_numbers(series) and np.nanmin(to_numbers(series)) > 0:
        return 0.0
    return positive_shifts(factors).get(str(series.name), 0.0)


def _variable(series: pd.Series, family: str, shift: float) -> Variable:
    name = str(series.name)
    if issubclass(FAMILIES[family], Discrete):
        levels = sorted_levels(series)
        return Variable(name, FAMILIES[family](len(levels)), levels, not holds_numbers(series))
    continuous = LogNormal(shift=shift) if family == "lognormal" else Normal()
    return standardised(name, continuous, to_numbers(series.dropna()))


def _with_knots(
    formula: Formula, variables: Mapping[str, Variable], values: Values, event_times: Floats
) -> Formula:
    """The formula with every spline's knots listed."""
    labels = {name: variable.levels for name, variable in variables.items() if variable.labelled}

    def factor(node: Node) -> Node:
        count = constants(node, ["knots"]).get("knots", 4) if node.calls("rcs") else None
        if not isinstance(count, int):
            return node
        with np.errstate(all="ignore"):
            sample = evaluate(bind_labels(node.args[0], labels), values, np)
        knots = np.percentile(sample[np.isfinite(sample)], _COVARIATE_KNOTS[count])
        return replace(node, options=(("knots", Node("constant", tuple(knots.tolist()))),))

    def term(own: Term) -> Term:
        options = dict(own.tve or ())
        count = options.get("knots", 5)
        spline = options.get("form", "spline") == "spline" and "steps" not in options
        if own.tve is not None and spline and isinstance(count, int):
            knots = np.percentile(event_times, _TIME_KNOTS[count])
            own = replace(own, tve=(("knots", tuple(knots.tolist())),))
        return replace(own, factors=tuple(factor(node) for node in own.factors))

    return replace(formula, terms=tuple(term(own) for own in formula.terms))


def _entry_terms(outcome: Outcome) -> dict[str, Floats]:
    """The standardised entry time, and the Nelson–Aalen hazard of any event before it."""
    entry = outcome.start[outcome.first]
    if np.ptp(entry) == 0:
        return {}
    times = np.sort(outcome.exit[outcome.event > 0])
    entered = np.searchsorted(np.sort(outcome.start), times)
    at_risk = entered - np.searchsorted(np.sort(outcome.exit), times)
    outlived = np.r_[0, np.cumsum(1 / at_risk)][np.searchsorted(times, entry, side="right")]
    terms = {"entry time": entry, "hazard before entry": outlived}
    return {name: (x - x.mean()) / x.std() for name, x in terms.items() if np.ptp(x) > 0}
