"""Terms that a hazard has beyond its formula, so that imputations need not believe the formula.

    log h(t) = log λ(t) + Σ_j β_j(t) X_j + Σ_j γ_j(t) Z_j,    γ = weights @ θ,    θ ~ N(0, I)

The Z_j are the added columns, and the weights carry the prior that shrinks them. Each θ also takes
off the formula's columns as much as they explain of it. So β stays near the formula's own effects,
and its prior keeps its meaning.
"""

from dataclasses import dataclass

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.formula.model_matrix import Design
from bayesmi.joint.pytrees import pytree, static
from bayesmi.joint.site_priors import Prior


@dataclass(frozen=True, eq=False)
class Addition:
    """One term, as it was chosen. It has the coefficients ``root @ θ`` in its ``design``."""

    term: AddedTerm
    design: Design
    root: Floats
    explained: Floats  # (the formula's coefficients, θ)


@pytree
class Additions:
    """Those of all hazards of one ``Hazards``. Their site lists each term's θ in turn."""

    terms: tuple[AddedTerm, ...] = static()
    sizes: tuple[int, ...] = static()  # of each term's θ
    weights: tuple[Floats, ...]  # for each hazard: (the formula's and added coefficients, θ)

    @property
    def prior(self) -> Prior:
        return Prior(np.zeros(sum(self.sizes)), np.ones(sum(self.sizes)))

    def by_term(self, theta: Floats) -> dict[AddedTerm, Floats]:
        parts = np.split(theta, np.cumsum(self.sizes)[:-1], axis=-1)
        return dict(zip(self.terms, parts, strict=True))
