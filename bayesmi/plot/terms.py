"""The columns of a model, named for people."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesmi.data.cohort import Cohort
from bayesmi.formatting import expression_text, labels_of, level_text
from bayesmi.formula.model_matrix import Design, Part
from bayesmi.survival.predictions import Predictions, study_of
from bayesmi.tables.scales import product_at, read_scales, subject


class Unit(NamedTuple):
    """The ratio per this unit is the ratio per 1 of the column, to this power."""

    name: str
    power: float


def _level(cohort: Cohort, design: Design, part: Part) -> str:
    """A factor's level, against the reference if the model has one."""
    variable = cohort.variables[part.tree.value]
    levels = dict(zip(variable.points.tolist(), variable.levels, strict=True))
    coded = {p.equals for c in design.columns for p in c.parts if p.factor == part.factor}
    left_out = [level for point, level in levels.items() if point not in coded]
    return " vs ".join(level_text(level) for level in [levels[part.equals], *left_out])


def _part_name(cohort: Cohort, design: Design, part: Part, names: Mapping[str, str]) -> str:
    if part.equals is not None:
        return f"{names[part.tree.value]}: {_level(cohort, design, part)}"
    if part.spline_term is not None:
        return f"{part.factor}[{part.spline_term + 1}]"
    if part.tree.kind == "column":
        return names[part.tree.value]
    return expression_text(part.factor, names)


def is_subdistribution(result: object) -> bool:
    """Whether a result's ratios are those of a Fine–Gray model."""
    if isinstance(result, Predictions):
        return study_of(result).subdistribution is not None
    # A comparison or a sensitivity analysis has several results of one kind.
    several = getattr(result, "results", ())
    return any(
        map(is_subdistribution, several.values() if isinstance(several, Mapping) else several)
    )


def ratio_name(result: object) -> str:
    return "Subdistribution hazard ratio" if is_subdistribution(result) else "Hazard ratio"


def column_names(cohort: Cohort, labels: Mapping[str, str] | None) -> dict[str, str]:
    """Such as "Stage: 3 vs 1" for ``C(stage)[T.3.0]``. A transformation stays in the name."""
    names = labels_of(cohort.frame, labels)
    return {
        column.name: " × ".join(_part_name(cohort, design, part, names) for part in column.parts)
        for design in (*cohort.imputation_designs, *cohort.designs)
        for column in design.columns
    }


def column_units(
    cohort: Cohort, labels: Mapping[str, str], per: Mapping[str, float]
) -> dict[str, Unit]:
    """For each column that is a plain slope, the unit that a table of hazard ratios gives it."""
    units, by_design = {}, read_scales(cohort, cohort.designs, labels, per)
    for design, scales in zip(cohort.designs, by_design, strict=True):
        for column in design.columns:
            scale = scales[subject(column.parts[0])]
            if len(column.parts) == 1 and scale.kind == "slope":
                ends = np.array([scale.base.value, scale.steps[0].value])
                before, after = product_at(column.parts, ends, design)
                units[column.name] = Unit(scale.heading, float(after - before))
    return units
