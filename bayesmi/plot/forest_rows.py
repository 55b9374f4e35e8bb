"""What a forest plot shows, row by row."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult, fits_of
from bayesmi.errors import BayesmiError, check_choice, read_mapping
from bayesmi.formatting import count_text, level_text, p_text, ratio_text
from bayesmi.plot.estimates import shapes_a_curve
from bayesmi.plot.lettering import cause_title
from bayesmi.plot.terms import Unit, column_names, column_units, is_subdistribution
from bayesmi.survival.predictions import Predictions, cohort_of
from bayesmi.tables.rows import count, overall_p, ratio, sections_of
from bayesmi.tables.scales import read_per


@runtime_checkable
class Summarised(Protocol):
    def summary(self) -> pd.DataFrame: ...


class ForestRow(NamedTuple):
    """One line. ``cells`` holds its text by column, and a block is one stripe of lines."""

    label: str
    cells: Mapping[str, str]
    hr: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    method: str = ""
    reference: bool = False
    starts_block: bool = True
    indented: bool = False
    bold: bool = False


def forest_rows(
    result: object, labels: Mapping[str, str] | None, per: Mapping[str, float] | None
) -> list[ForestRow]:
    try:
        return _rows(result, labels, per)
    except BayesmiError:
        if labels is not None or per is not None or not isinstance(result, Summarised):
            raise
        # A term that is never observed has no unit, but it has a ratio.
        return _rows(result.summary(), None, None)


def _rows(
    result: object, labels: Mapping[str, str] | None, per: Mapping[str, float] | None
) -> list[ForestRow]:
    if isinstance(result, CoxResult):
        table, rows_of = effect_rows(result, labels, per), _variable_rows
    else:
        table, rows_of = _named_summary(result, labels, per), _term_rows
    if table.empty:
        return []
    heading = "SHR (95% interval)" if is_subdistribution(result) else "HR (95% interval)"
    rows = []
    for cause, own in table.groupby("cause", sort=False):
        if table["cause"].nunique() > 1:
            rows.append(ForestRow(cause_title(cause), {}, bold=True))
        rows += rows_of(own, heading)
    return rows


def effect_rows(
    result: CoxResult,
    labels: Mapping[str, str] | None = None,
    per: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """The rows of ``result.table()`` as numbers.

    Columns ``cause, variable, level, reference, patients, events, time, hr, hr_lower, hr_upper,
    p, p_overall``. A reference row has ``hr`` 1 and no limits, and a ratio that runs to infinity is
    NaN. Counts are means over the imputations; a point on a curve has none. ``p_overall`` is on
    every row of a variable with several coefficients.
    """
    records = []
    for section in sections_of(fits_of(result), labels, per):
        for block in section.blocks:
            overall = overall_p(block, section)
            counts = count(block, section.fit.sets, section.k)
            for row, own in zip(block.rows, counts, strict=True):
                names = {"cause": section.cause, "variable": block.heading, "level": row.level}
                numbers = own._asdict() | ratio(row, section.estimates)._asdict()
                records.append(names | {"reference": row.reference, **numbers})
                records[-1]["p_overall"] = overall
    return pd.DataFrame(records)


def _variable_rows(table: pd.DataFrame, heading: str) -> list[ForestRow]:
    """From ``effect_rows``: a line for a slope, and otherwise a heading and a line per level."""
    rows = []
    block = (table["variable"] != table["variable"].shift()).cumsum()
    for _, own in table.groupby(block):
        first = own.iloc[0]
        alone = len(own) == 1 and not first["level"]
        if not alone:
            rows.append(ForestRow(first["variable"], {"p": p_text(first["p_overall"])}))
        for found in own.itertuples():
            cells = {"Patients": count_text(found.patients), "Events": count_text(found.events)}
            label = found.variable if alone else found.level
            row = ForestRow(label, cells, starts_block=alone, indented=not alone)
            if found.reference:
                cells[heading] = "Reference"
                rows.append(row._replace(reference=True))
            else:
                cells[heading] = ratio_text(found.hr, found.hr_lower, found.hr_upper)
                cells["p"] = p_text(found.p)
                rows.append(row._replace(hr=found.hr, lower=found.hr_lower, upper=found.hr_upper))
    return rows


def _term_rows(table: pd.DataFrame, heading: str) -> list[ForestRow]:
    """From a summary: a line for each term, or for each method within each term."""
    rows = []
    for name, own in table.groupby("name", sort=False):
        if "method" in table:
            rows.append(ForestRow(name, {}))
        for found in own.to_dict("records"):
            limits = found["hr"], found["hr_lower"], found["hr_upper"]
            cells = {heading: ratio_text(*limits)}
            if "p" in found:
                cells["p"] = p_text(found["p"])
            row = ForestRow(name, cells, *limits)
            if "method" in table:
                method = str(found["method"])
                row = row._replace(label=method, method=method, starts_block=False, indented=True)
            rows.append(row)
    return rows


def _named_summary(
    result: object, labels: Mapping[str, str] | None, per: Mapping[str, float] | None
) -> pd.DataFrame:
    """A summary's hazard ratios in their units, each with a ``name`` for people."""
    table = result.summary() if isinstance(result, Summarised) else result
    needed = {"cause", "term", "hr", "hr_lower", "hr_upper"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table):
        raise BayesmiError(
            "forest() takes a result with hazard ratios, such as imputations.cox(), or its "
            f"summary(); found {type(result).__name__}."
        )
    labels, per = read_mapping("labels", labels, "columns or terms to text"), read_per(per)
    table = table.dropna(subset="hr")
    table = table[~shapes_a_curve(table)]

    fitted = _with_data(result)
    names: dict[Hashable, dict[str, str]] = {}
    if fitted:
        # Each method names its own factors: the complete cases may lack the reference level.
        names = {method: column_names(cohort_of(own), labels) for method, own in fitted.items()}
        fullest = max(fitted, key=lambda method: len(cohort_of(fitted[method]).frame))
        usual, units = names[fullest], column_units(cohort_of(fitted[fullest]), labels, per)
    else:
        for name in per:
            check_choice("term in per", name, table["term"].unique())
        usual = dict(labels)
        units = {
            t: Unit(f"{usual.get(t, t)}, per {level_text(x)}", float(x)) for t, x in per.items()
        }

    shown, powers = [], []
    for found in table.to_dict("records"):
        term = found["term"]
        plain = names.get(found.get("method"), usual).get(term, term)
        name, power = units.get(term, Unit(plain, 1.0))
        shown.append(name)
        powers.append(power)
    with np.errstate(over="ignore", divide="ignore"):
        ratios = table[["hr", "hr_lower", "hr_upper"]].pow(powers, axis=0)
    ends = ratios[["hr_lower", "hr_upper"]]
    return table.assign(
        name=shown, hr=ratios["hr"], hr_lower=ends.min(axis=1), hr_upper=ends.max(axis=1)
    )


def _with_data(result: object) -> dict[Hashable, Predictions]:
    """The results that know their data: a comparison's by method, or else this one."""
    results = getattr(result, "results", None)
    if not isinstance(results, Mapping):
        results = {None: result}
    return {method: own for method, own in results.items() if isinstance(own, Predictions)}
