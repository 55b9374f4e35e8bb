"""Where the sampler measures an ordinal model's intercept: at the threshold next to the median.

The site has it at the first threshold. If the first level is rare, that intercept can move only
together with the steps after it, along a curve that makes trajectories diverge. The change of
variable is a shear, so it changes no volume.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace
from bayesmi.columns.families import Ordinal
from bayesmi.data.cohort import Cohort
from bayesmi.joint.completions import total_by
from bayesmi.joint.layout import Sites
from bayesmi.joint.model import Model
from bayesmi.joint.terms import pick


class Anchor(NamedTuple):
    coef_site: str
    steps_site: str
    passed: Floats  # 1 for each step between the first threshold and the anchor


def find_anchors(model: Model, cohort: Cohort) -> list[Anchor]:
    found = []
    for c in model.discrete:
        family = c.variable.family
        if isinstance(family, Ordinal) and family.n_extra:
            levels = c.variable.to_model(cohort.seen(c.name))
            up_to = np.mean(levels[:, None] <= np.arange(family.n_levels - 1), axis=0)
            passed = np.arange(family.n_extra) < np.abs(up_to - 0.5).argmin()
            found.append(Anchor(c.coef_site, c.extra_site, 1.0 * passed))
    return found


def shifted(theta: Sites, anchors: list[Anchor], direction: int) -> dict[str, Floats]:
    """From the sampler's intercepts to the sites'; or with a ``direction`` of −1, back."""
    found = dict(theta)
    for coef_site, steps_site, passed in anchors:
        found[coef_site] = theta[coef_site].copy()
        found[coef_site][..., 0, 0] += direction * np.exp(theta[steps_site]) @ passed
    return found


class Shear(NamedTuple):
    """The same for a whole position, with an entry for each step."""

    intercept: Ints
    step: Ints
    passed: Floats

    @classmethod
    def build(cls, anchors: list[Anchor], places: Mapping[str, Ints]) -> "Shear | None":
        if not anchors:
            return None
        return cls(
            np.array([places[own.coef_site][0] for own in anchors for _ in own.passed]),
            np.concatenate([places[own.steps_site] for own in anchors]),
            np.concatenate([own.passed for own in anchors]),
        )

    def to_sites(self, position: Floats, xp: Namespace) -> Floats:
        steps = self.passed * xp.exp(pick(position, self.step))
        return position + total_by(steps, self.intercept, len(position), xp)
