"""The terms that a hazard might add to its formula, each with the shapes that its prior may take.

Curves are linear splines with knots at even normal scores, written as a sum of ramps from 0 to 1.
So they follow a skewed covariate into its tail, need no logarithm, and are level beyond the data.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmi.arrays import Floats, Values
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import dummy_columns
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.formula.model_matrix import Column, Design, Part, evaluate_columns
from bayesmi.formula.parse import column
from bayesmi.formula.splines import TimeBasis
from bayesmi.joint.hazards.baseline import Baseline
from bayesmi.joint.selection.regressions import MOST_CROSSED_LEVELS
from bayesmi.joint.selection.screen import product

# The normal scores of the knots, by the name of the spline.
KNOTS = {
    "curve": np.linspace(-2.7, 2.7, 13),
    "bend": np.linspace(-2.5, 2.5, 6),
    "line": np.array([-2.0, 2.0]),
}
# In a small sample they close up, so that this many values lie beyond each end.
LEAST_BEYOND = 5
# The distance in normal scores over which a smooth curve keeps its slope.
SMOOTHNESS = 2.0
# The variance of each ramp's own rise, as a share of the smooth part's: for a gentle curve, and for
# one with a step.
ROUGHNESS = (0.03, 3.0)
# An effect may change when these shares of the events have happened.
PERIODS = (0.1, 0.25, 0.5, 0.75)


class Candidate(NamedTuple):
    """The coefficients of ``design`` are a multiple of ``shape @ θ``, with θ standard normal."""

    term: AddedTerm
    design: Design
    shapes: list[Floats]
    least_size: float = 0.0  # of that multiple


class _Form(NamedTuple):
    """Columns of one variable. Under each of the ``shapes`` their sum has a variance of 1."""

    columns: tuple[Column, ...]
    knots: Values
    means: Floats
    shapes: list[Floats]


@dataclass(frozen=True, eq=False)
class Candidates:
    """Those of one hazard."""

    cohort: Cohort
    cause: Hashable | None
    design: Design
    event_times: Floats
    baseline: Baseline

    def curve(self, name: str) -> list[Candidate]:
        form = self._form(name, "curve")
        design = Design.constant(form.columns, (), form.knots)
        term = AddedTerm(self.cause, (name,), of_levels=self._is_factor(name))
        return [Candidate(term, design, form.shapes)]

    def products(self, name: str, others: Sequence[str]) -> list[Candidate]:
        """With each other variable. A factor with many levels, such as the centre, has none."""
        if not self._can_be_crossed(name):
            return []
        return [self._product(name, other) for other in others if self._can_be_crossed(other)]

    def under_product(self, name: str, size: float) -> list[Candidate]:
        """The curve that goes with a number's product of this size.

        A product is a difference between groups' curves. Their mean is as likely to bend.
        """
        if self._is_factor(name):
            return []
        form = self._form(name, "bend")
        design = Design.constant(form.columns, (), form.knots)
        return [Candidate(AddedTerm(self.cause, (name,)), design, form.shapes, size)]

    def over_time(self, name: str) -> list[Candidate]:
        """The variable's effect as a random walk from period to period, unless it has a tve()."""
        pairs = zip(self.design.columns, self.design.bases, strict=True)
        varies = any(basis and own.variables == {name} for own, basis in pairs)
        steps = np.unique(np.quantile(self.event_times, PERIODS, method="inverted_cdf"))
        steps = steps[steps < self.event_times.max()]
        one_cell = np.ptp(self.baseline.cell(self.event_times)) == 0
        if varies or one_cell or not len(steps) or not self._can_be_crossed(name):
            return []
        form, basis = self._form(name, "line"), TimeBasis("step", tuple(steps.tolist()))
        design = Design(form.columns, (basis,) * len(form.columns), (), form.knots)
        # The first period's effect, and each later one's difference from it. Their mean is 0.
        differences = np.tri(len(steps))
        walk = np.vstack([-basis(self.event_times).mean(axis=0) @ differences, differences])
        trend = _root(np.ones((len(steps), len(steps))) + ROUGHNESS[0] * np.eye(len(steps)))
        shapes = [
            np.kron(form.shapes[0], own / np.sqrt(len(steps))) for own in (walk @ trend, walk)
        ]
        return [Candidate(AddedTerm(self.cause, (name,), varies=True), design, shapes)]

    def _product(self, name: str, other: str) -> Candidate:
        """(L − mean) × (R − mean), multiplied out. So no reference level or origin is favoured."""
        left, right = self._form(name, "bend"), self._form(other, "line")
        columns = (*left.columns, *right.columns, *product(left.columns, right.columns))
        of_left, of_right = np.eye(len(left.columns)), np.eye(len(right.columns))
        multiplied_out = np.vstack(
            [
                np.kron(of_left, -right.means),
                np.kron(-left.means, of_right),
                np.kron(of_left, of_right),
            ]
        )
        shapes = [multiplied_out @ np.kron(own, right.shapes[0]) for own in left.shapes]
        design = Design.constant(columns, (), {**left.knots, **right.knots})
        return Candidate(AddedTerm(self.cause, (name, other)), design, shapes)

    def _is_factor(self, name: str) -> bool:
        variable = self.cohort.variables[name]
        named = name in self.cohort.factors or name in self.cohort.union_design.strata
        return variable.labelled or named or len(variable.levels) == 2

    def _can_be_crossed(self, name: str) -> bool:
        n_levels = len(self.cohort.variables[name].levels)
        return not self._is_factor(name) or 1 < n_levels <= MOST_CROSSED_LEVELS

    @functools.cached_property
    def _seen(self) -> Values:
        return {name: x[~np.isnan(x)] for name, x in self.cohort.rough_values.items()}

    @functools.cached_property
    def _form(self) -> Callable[[str, str], _Form]:
        return functools.cache(self._build_form)

    def _build_form(self, name: str, spline: str) -> _Form:
        """A factor's dummies, or a number's ramps."""
        seen, knots = self._seen[name], {}
        if self._is_factor(name):
            columns = tuple(dummy_columns(self.cohort.variables[name]))
            # Each level has an effect of its own, and the dummies are differences from the first.
            covariances: list[Floats] = [1 + np.eye(len(columns))]
        else:
            key = f"{spline}({name})"
            knots[key] = _knots(seen, KNOTS[spline])
            columns = tuple(
                Column(f"{key}[{i + 1}]", key, (Part(key, column(name), ramp=i),))
                for i in range(len(knots[key]) - 1)
            )
            covariances = _covariances_of_rises(seen, knots[key], with_line=spline != "curve")
        x = np.array(evaluate_columns(columns, {name: seen}, knots, np))
        spread = np.atleast_2d(np.cov(x))
        shapes = [_root(own / np.sum(own * spread)) for own in covariances]
        return _Form(columns, knots, x.mean(axis=1), shapes)


def _knots(seen: Floats, scores: Floats) -> Floats:
    furthest = -special.ndtri(min(LEAST_BEYOND / len(seen), 0.1))
    shares = special.ndtr(scores * min(1, furthest / scores[-1]))
    knots = np.unique(np.quantile(seen, shares, method="inverted_cdf"))
    return knots if len(knots) > 1 else np.array([seen.min(), seen.max()])


def _covariances_of_rises(seen: Floats, knots: Floats, with_line: bool) -> list[Floats]:
    """A curve whose slope in the normal score drifts, plus steps, and perhaps a line in the value.

    A main effect must do without that line. It would cancel the formula's own between the knots,
    and leave the slope beyond them to a handful of patients.
    """
    ordered = np.sort(seen)
    ranks = sum(np.searchsorted(ordered, knots, side) for side in ("left", "right")) / 2
    scores = special.ndtri(ranks / len(seen))
    middles = np.array([(a + b) / 2 for a, b in itertools.pairwise(scores)])
    in_score, in_value = np.diff(scores), np.diff(knots) / np.clip(seen, knots[0], knots[-1]).std()
    drift = np.exp(-(np.subtract.outer(middles, middles) ** 2) / (2 * SMOOTHNESS**2))
    smooth = with_line * np.outer(in_value, in_value) + np.outer(in_score, in_score) * drift
    return [smooth + share * np.diag(in_score) for share in ROUGHNESS]


def _root(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance).astype(float)
