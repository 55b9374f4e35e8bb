"""p(outcome | x, z): a proportional hazard for each cause, and in the same way for censoring.

    h(t) = λ_stratum(t) · exp(Σ_j β_j(t) X_j + Σ_j γ_j(t) Z_j + frailty)

The columns are centred, and t runs on the clock of follow_up.py. The X_j are the formula's. The Z_j
are added so that imputations need not believe it: γ = weights @ θ, with θ ~ N(0, I). Each θ also
takes off the formula's columns as much as they explain of it, so β keeps its meaning. The
likelihood is in stack.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesmi.arrays import Floats, Namespace
from bayesmi.data.cohort import Cohort
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.formula.model_matrix import Design
from bayesmi.joint.hazards.baseline import Baseline
from bayesmi.joint.hazards.follow_up import Timing, totals
from bayesmi.joint.pytrees import pytree, static
from bayesmi.joint.random_effects import RandomEffect
from bayesmi.joint.site_priors import MappedPrior, Parameters, Prior

CENSORING = "censoring"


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


@pytree
class HazardModel:
    """One hazard. The three tuples have an entry for each coefficient of its formula.

    ``columns`` and ``functions`` go on with those of any added terms.
    """

    name: str = static()
    number: int = static()  # of its cause, from 1; 0 for censoring
    strata: tuple[str, ...] = static()
    terms: tuple[int, ...] = static()  # its place in this hazard's row of the site beta
    columns: tuple[int, ...] = static()  # the place of its column X_j in the shared Terms
    functions: tuple[int, ...] = static()  # its function of time, where 0 is the constant
    baseline: Baseline
    grouped: bool = static(default=False)  # whether a recorded time stands for an interval

    @property
    def timing(self) -> Timing:
        return Timing(self.number, self.strata, self.grouped)

    @property
    def varying(self) -> list[int]:
        """The columns whose effect changes with time."""
        return sorted({j for j, f in zip(self.columns, self.functions, strict=True) if f > 0})

    def constant_effects(self, beta: Floats, n_columns: int) -> Floats:
        """The constant part of each β_j(t): (..., columns)."""
        # Row i has a 1 in the column that coefficient i multiplies.
        weights = np.eye(n_columns)[list(self.columns)]
        return beta @ (weights * (np.array(self.functions) == 0)[:, None])

    def varying_effects(self, beta: Floats) -> Floats:
        """The rest of β_j(t) in each cell: (..., cells, varying columns)."""
        functions = np.array(self.functions)
        # Row i has a 1 in the column of coefficient i, if that goes with a function of time.
        weights = np.equal.outer(self.columns, self.varying) * (functions > 0)[:, None]
        return (beta[..., None, :] * self.baseline.functions[:, functions]) @ (1.0 * weights)


@pytree
class Hazards:
    """The hazards of all causes, or that of censoring, with their two sites.

    ``beta`` is (hazards, terms) in the data's units, with 0 for a term that a hazard lacks.
    ``log_rate`` lists the log baseline rates of each hazard in turn. With ``logistic``, each row is
    a case or a control of one interval of length 1, and a hazard stands for the odds of a case.
    """

    hazards: tuple[HazardModel, ...]
    terms: tuple[str, ...] = static()
    beta_prior: MappedPrior
    rate_prior: Prior
    frailty: RandomEffect | None = None  # with a row for each hazard
    added: Additions | None = None
    logistic: bool = static(default=False)

    @property
    def suffix(self) -> str:
        return f"_{CENSORING}" if self.hazards[0].name == CENSORING else ""

    @property
    def beta_site(self) -> str:
        return f"beta{self.suffix}"

    @property
    def rate_site(self) -> str:
        return f"log_rate{self.suffix}"

    @property
    def added_site(self) -> str:
        return f"beta_added{self.suffix}"

    @property
    def priors(self) -> dict[str, Prior]:
        added = {} if self.added is None else {self.added_site: self.added.prior}
        return {self.beta_site: self.beta_prior, self.rate_site: self.rate_prior, **added}

    def beta(self, parameters: Parameters, k: int) -> Floats:
        """Hazard k's own coefficients, in the order of its design."""
        row, own = parameters[self.beta_site][..., k, :], self.hazards[k].terms
        return row if own == tuple(range(len(self.terms))) else row[..., np.array(own)]

    def with_added(self, parameters: Parameters, k: int, xp: Namespace) -> Floats:
        """The same, and then those of its added terms."""
        beta = self.beta(parameters, k)
        if self.added is None:
            return beta
        added = parameters[self.added_site] @ self.added.weights[k].T
        of_formula, of_added = xp.split(added, [beta.shape[-1]], axis=-1)
        return xp.concatenate([beta + of_formula, of_added], axis=-1)

    def without_added(self) -> "Hazards":
        """The hazards that the formula states."""
        hazards = tuple(
            replace(h, columns=h.columns[: len(h.terms)], functions=h.functions[: len(h.terms)])
            for h in self.hazards
        )
        return replace(self, hazards=hazards, added=None)

    def coefficients(self, parameters: Parameters) -> Floats:
        """The coefficients of every hazard, end to end."""
        return np.concatenate([self.beta(parameters, k) for k in range(len(self.hazards))], axis=-1)

    def start(self, cohort: Cohort) -> dict[str, Floats]:
        """No effects, and each rate's events over its time at risk."""
        events, exposure = np.zeros((2, len(self.rate_prior.mean)))
        for hazard in self.hazards:
            index = hazard.baseline.index
            tables = totals(hazard.timing, hazard.baseline, cohort)
            for total, table in zip((events, exposure), tables, strict=True):
                np.add.at(total, index[index >= 0], table[index >= 0])
        log_rate = self.rate_prior.mean.copy()
        known = (events > 0) & (exposure > 0)
        log_rate[known] = np.log(events[known] / exposure[known])
        start = {site: np.zeros_like(prior.mean) for site, prior in self.priors.items()}
        return start | {self.rate_site: log_rate}

    def padded(self, n_cells: int, n_rates: int) -> "Hazards":
        """The same hazards, with spare cells and rates that no row uses."""
        hazards = tuple(replace(h, baseline=h.baseline.padded(n_cells)) for h in self.hazards)
        mean, sd = self.rate_prior.mean, self.rate_prior.sd
        spare = (0, n_rates - len(mean))
        prior = Prior(np.pad(mean, spare), np.pad(sd, spare, constant_values=1.0))
        return replace(self, hazards=hazards, rate_prior=prior)
