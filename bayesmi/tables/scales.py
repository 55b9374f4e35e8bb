"""For each covariate of a model, the changes whose hazard ratios are worth reporting."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Values
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, check_choice, check_number, read_mapping
from bayesmi.formatting import expression_text, labels_of, level_text
from bayesmi.formula.expression import STEPWISE, Node, evaluate, positive_shifts
from bayesmi.formula.model_matrix import Column, Design, Part, evaluate_columns
from bayesmi.formula.parse import column

CURVE_PERCENTILES = (10, 25, 50, 75, 90)


class Step(NamedTuple):
    """A change from a scale's base to ``value``."""

    text: str
    value: float


@dataclass(frozen=True)
class Scale:
    """A column of the data, or an expression that has to be reported as a whole.

    ``kind`` is ``"levels"``, ``"slope"`` (one ratio holds everywhere) or ``"curve"``.
    """

    tree: Node
    label: str
    kind: str
    base: Step
    steps: tuple[Step, ...]
    unit: str = ""

    @property
    def heading(self) -> str:
        return f"{self.label}, {self.unit}" if self.unit else self.label

    def values(self, values: Values) -> Floats:
        with np.errstate(all="ignore"):
            return evaluate(self.tree, values, np)


def subject(part: Part) -> Node:
    """What a part is a function of: its one column, or else a comparison or other expression."""
    tree = part.tree
    while tree.calls("I"):
        tree = tree.args[0]
    if len(tree.columns) == 1 and not tree.calls(*STEPWISE):
        return column(tree.columns[0])
    return tree


def product_at(parts: Sequence[Part], x: Floats, design: Design) -> Floats:
    """The product of some parts of one subject, at values x of that subject."""
    tree = subject(parts[0])
    if tree.kind != "column":
        tree = column("x")
        parts = [replace(part, tree=tree) for part in parts]
    with np.errstate(all="ignore"):
        product = Column("", "", tuple(parts))
        return evaluate_columns([product], {tree.value: x}, design.knots, np)[0]


def read_per(per: object) -> Mapping[str, float]:
    found = read_mapping("per", per, "covariates to units, as in {'age': 10}")
    for name, unit in found.items():
        check_number(f"per[{name!r}]", unit, 0)
    return found


def read_scales(
    cohort: Cohort, designs: Sequence[Design], labels: Mapping[str, str] | None, per: object
) -> list[dict[Node, Scale]]:
    """Those of each design, after checking the user's ``labels`` and ``per``."""
    named, units = labels_of(cohort.frame, labels), read_per(per)
    found = [_scales(cohort, design, named, units) for design in designs]
    continuous = [name_of(s.tree) for own in found for s in own.values() if s.kind != "levels"]
    for name in units:
        check_choice("continuous covariate in per", name, dict.fromkeys(continuous))
    return found


def _scales(
    cohort: Cohort, design: Design, labels: Mapping[str, str], per: Mapping[str, float]
) -> dict[Node, Scale]:
    """The scale of each subject of a design. Only observed values and readings decide it."""
    products: dict[Node, dict[tuple[Part, ...], None]] = {}
    for own in design.columns:
        for tree in map(subject, own.parts):
            parts = tuple(part for part in own.parts if subject(part) == tree)
            products.setdefault(tree, {})[parts] = None
    return {
        tree: _scale(tree, list(forms), cohort, design, labels, per.get(name_of(tree)))
        for tree, forms in products.items()
    }


def name_of(tree: Node) -> str:
    """A subject's key in ``per=``."""
    return tree.value if tree.kind == "column" else tree.source


def _scale(
    tree: Node,
    forms: Sequence[tuple[Part, ...]],
    cohort: Cohort,
    design: Design,
    labels: Mapping[str, str],
    per: float | None,
) -> Scale:
    label = labels[tree.value] if tree.kind == "column" else expression_text(tree.source, labels)
    if tree.calls(*STEPWISE):
        no, yes = Step("No", 0.0), Step("Yes", 1.0)
        return Scale(tree, label, "levels", no, (no, yes))
    if tree.kind == "column":
        variable = cohort.variables[tree.value]
        coded = {part.equals for parts in forms for part in parts} - {None}
        if coded or variable.labelled or len(variable.levels) == 2:
            steps = tuple(map(Step, map(level_text, variable.levels), variable.points.tolist()))
            uncoded = [step for step in steps if step.value not in _contrasted(tree, design)]
            return Scale(tree, label, "levels", (uncoded or steps)[0], steps)

    with np.errstate(all="ignore"):
        sample = evaluate(tree, cohort.rough_values, np)
    sample = sample[np.isfinite(sample)]
    if not len(sample):
        raise BayesmiError(f"{tree.source} is never observed, so a table has no unit for it.")
    middle = round_within(float(np.median(sample)), sample)
    base = Step(level_text(middle), middle)

    def changes_alike(moved: Floats) -> bool:
        """Whether this move changes the model's one column equally from every observed value."""
        change = product_at(forms[0], moved, design) - product_at(forms[0], sample, design)
        return len(forms) == 1 and bool(np.allclose(change, change[0], rtol=1e-7, atol=0))

    if changes_alike(sample + sample.std()):
        slope = abs(np.diff(product_at(forms[0], np.array([middle, middle + 1]), design))[0])
        # Whoever writes I(age / 10) has chosen the unit.
        default = sensible_unit(sample) if math.isclose(slope, 1) else float(f"{1 / slope:.6g}")
        unit = float(per or default)
        step = Step("", middle + unit)
        return Scale(tree, label, "slope", base, (step,), f"per {level_text(unit)}")

    shift = 0.0
    if tree.kind == "column":
        shift = positive_shifts([forms[0][0].tree]).get(tree.value, 0.0)
    if changes_alike(2 * (sample + shift) - shift):
        fold = float(per or sensible_fold(sample + shift))
        if fold <= 1:
            raise BayesmiError(
                f"{name_of(tree)!r} enters as a logarithm, so per= multiplies it and must be above "
                f"1, as in 2 for a doubling; found {per!r}."
            )
        words = "per doubling" if fold == 2 else f"per {level_text(fold)}-fold increase"
        if fold < 1.5:
            words = f"per {level_text(round(100 * (fold - 1), 9))}% increase"
        if shift:
            words += f" of (value + {level_text(shift)})"
        step = Step("", fold * (middle + shift) - shift)
        return Scale(tree, label, "slope", base, (step,), words)

    points = _curve_points(sample, middle, per, name_of(tree))
    return Scale(tree, label, "curve", base, tuple(Step(level_text(x), x) for x in points))


def _contrasted(tree: Node, design: Design) -> set[float | None]:
    """The levels that have a column in the first term of a factor. The reference has none."""
    uses = [(c, part) for c in design.columns for part in c.parts if subject(part) == tree]
    fewest = min(len(own.parts) for own, _ in uses)
    return {part.equals for own, part in uses if len(own.parts) == fewest}


def sensible_unit(sample: Floats) -> float:
    """The power of ten between ¼ and 2½ SDs, but no less than a step of a whole or half score."""
    unit = 10.0 ** math.floor(math.log10(2.5 * sample.std()))
    for step in (1.0, 0.5):
        if (sample % step == 0).all():
            return max(unit, step)
    return unit


def sensible_fold(sample: Floats) -> float:
    """A doubling; or if that is over 2½ SDs of the logarithm, a rise of 10% or of 1%."""
    longest = 2.5 * np.log(sample[sample > 0]).std()
    return next((fold for fold in (2.0, 1.1) if math.log(fold) <= longest), 1.01)


def round_within(value: float, sample: Floats) -> float:
    """A value to two digits of the sample's spread, or more if it would leave their range."""
    spread = float(np.ptp(np.percentile(sample, [25, 75]))) or float(np.ptp(sample)) or 1.0
    digits = 1 - math.floor(math.log10(spread))
    for more in range(15):
        rounded = round(value, digits + more)
        if sample.min() <= rounded <= sample.max():
            return rounded
    return value


def _curve_points(sample: Floats, middle: float, per: float | None, name: str) -> list[float]:
    """The values that are compared with the middle one, and that one, in order."""
    if per:
        points = {x for x in (middle - per, middle + per) if sample.min() <= x <= sample.max()}
        if not points:
            raise BayesmiError(
                f"The effect of {name!r} is a curve, so per= is a step each way from its median, "
                f"{middle:g}. A step of {per:g} leaves the data. Choose a smaller one."
            )
        return sorted({middle, *points})
    found = np.percentile(sample, CURVE_PERCENTILES, method="nearest")
    if len(set(found)) < 3:
        found = np.percentile(np.unique(sample), CURVE_PERCENTILES, method="nearest")
    else:
        found = found[np.array(CURVE_PERCENTILES) != 50]
    return sorted({middle, *(round_within(float(x), sample) for x in found)})
