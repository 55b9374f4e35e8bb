"""The model with its like parts stacked, which is the form that the program takes.

Its compiled code depends on which kinds of part there are, and not on how many of each.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from bayesmi.arrays import Floats, Namespace
from bayesmi.columns.families import Family
from bayesmi.columns.measurement import How
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import score
from bayesmi.joint.column_table import ColumnTable
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.covariates.stacks import ContinuousStack, DiscreteStack
from bayesmi.joint.hazards.stack import HazardStack
from bayesmi.joint.model import Model
from bayesmi.joint.pytrees import static, unsaved_pytree
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.site_tables import end_to_end, site_places
from bayesmi.joint.terms import Terms


@unsaved_pytree
class Moving:
    """The columns of some ``Terms`` that follow the continuous gaps, and the discrete ones."""

    continuous: ColumnTable | None
    discrete: ColumnTable | None


@unsaved_pytree
class Scales:
    """From the continuous covariates' scores to their values."""

    families: tuple[Family, ...] = static()  # the distinct ones
    family: Floats  # the place of each covariate's; like the rest, as a column
    centre: Floats
    scale: Floats

    def values(self, scores: Floats, xp: Namespace) -> Floats:
        found = y = self.centre + self.scale * scores
        for k, family in enumerate(self.families):
            own = self.family == k
            found = xp.where(own, family.untransform(xp.where(own, y, 0.0), xp), found)
        return found


@unsaved_pytree
class Stacked:
    model: Model
    chain: tuple[ContinuousStack, ...]  # in order, in runs whose gaps are filled alike
    measured: tuple[ContinuousStack, ...]  # again, by how they were measured
    discrete: DiscreteStack | None
    hazards: HazardStack
    scales: Scales
    of_chain: ColumnTable | None  # the predictors that one continuous covariate hands to another
    predictors: Moving
    design: Moving

    @classmethod
    def build(cls, model: Model, cohort: Cohort) -> "Stacked":
        continuous, discrete, terms = model.continuous, model.discrete, model.predictors
        names, scores = [c.name for c in continuous], [score(c.name) for c in continuous]
        places = site_places(_covariate_priors(model))
        # Columns are in the order of the models that first use them.
        used = [c.predictors + (c.spread.predictors if c.spread else ()) for c in continuous]
        last = max(map(max, used), default=-1)
        handed_on = range(terms.n_fixed, last + 1)

        def stack(members: Sequence[CovariateModel], how: How, width: int) -> ContinuousStack:
            return ContinuousStack.build(members, continuous, how, places, terms.n_fixed + width)

        def moving(own: Terms, stacked: list[str]) -> Moving:
            of_continuous = ColumnTable.build(own, own.continuous, stacked, names + scores)
            return Moving(of_continuous, _of_discrete(model, own, own.discrete))

        alike: dict[Hashable, list[CovariateModel]] = {}
        for c in continuous:
            alike.setdefault((_filling(c), c.measurement.how), []).append(c)
        runs = [list(run) for _, run in itertools.groupby(continuous, _filling)]
        families = tuple(dict.fromkeys(c.variable.family for c in continuous))
        scales = [
            (families.index(v.family), v.centre, v.scale) for v in (c.variable for c in continuous)
        ]
        return cls(
            model=model,
            chain=tuple(stack(run, _filling(run[0])[0], len(handed_on)) for run in runs),
            measured=tuple(
                stack(own, own[0].measurement.how, terms.n_continuous) for own in alike.values()
            ),
            discrete=_discrete_stack(model, discrete, terms.discrete) if discrete else None,
            hazards=HazardStack.build(model.outcomes, len(model.design.columns), cohort),
            scales=Scales(families, *np.reshape(scales, (-1, 3)).T[..., None]),
            of_chain=ColumnTable.build(terms, handed_on, scores, names + scores),
            predictors=moving(terms, scores),
            design=moving(model.design, names),
        )

    def from_discrete(self, first: int) -> "Stacked":
        """Without the discrete models before that one, which no later covariate's gap changes."""
        later, terms = self.model.discrete[first:], self.model.predictors
        used = [j for j in terms.discrete if any(j in c.predictors for c in later)]
        predictors = replace(self.predictors, discrete=_of_discrete(self.model, terms, used))
        return replace(
            self, discrete=_discrete_stack(self.model, later, used), predictors=predictors
        )

    def theta(self, parameters: Parameters, xp: Namespace) -> Floats:
        """The covariate models' parameters, as their stacks take them."""
        return end_to_end(_covariate_priors(self.model), parameters, xp)


def _of_discrete(model: Model, terms: Terms, places: Sequence[int]) -> ColumnTable | None:
    continuous = [key for c in model.continuous for key in (c.name, score(c.name))]
    return ColumnTable.build(terms, places, [c.name for c in model.discrete], continuous)


def _discrete_stack(
    model: Model, members: Sequence[CovariateModel], used: Sequence[int]
) -> DiscreteStack:
    """Of the predictors that follow a discrete gap, it takes those that are ``used``."""
    columns = [*model.predictors.fixed, *model.predictors.continuous, *used]
    return DiscreteStack.build(
        members, model.discrete, site_places(_covariate_priors(model)), columns
    )


def _covariate_priors(model: Model) -> dict[str, Prior]:
    return {site: prior for c in model.covariates for site, prior in c.priors.items()}


def _filling(covariate: CovariateModel) -> tuple[How, Hashable]:
    """How its gaps are filled, and whatever else those that share a stack must share."""
    how, support = covariate.measurement.how, covariate.support
    if how == "readings":
        return how, covariate.name
    return how if how == "brackets" else "exact", support is not None and support.truncates
