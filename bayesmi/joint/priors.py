"""Prior distributions, and the scale on which they are set."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, check_fields, check_number
from bayesmi.formula.model_matrix import Design


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Standard deviations of the joint model's normal priors.

    They are set on standardised covariates and around the crude event rate, so that no choice of
    unit changes a result.

    Parameters
    ----------
    beta
        A log hazard ratio: per SD of a continuous column, or between two levels.
    tve
        Each orthonormal component of an effect's change over time. Keep it wide: shrinking it
        imputes under proportional hazards, which costs a later test its power.
    baseline
        A log baseline hazard, around the log of events per unit of time.
    intercept, slope
        The coefficients of the covariate models.
    scale
        The log of a residual SD, and the log of a gap between ordinal thresholds.
    group
        The SD of a frailty, whose prior is half of this normal. So have the random effects of the
        covariate models, per SD of the covariate: doubled in log odds, and halved for a slope.
    terms
        ``{term: (mean, sd)}`` for chosen log hazard ratios, in the data's own units. It applies
        in every cause that has the term.

    Examples
    --------
    >>> Priors(beta=1.0, terms={"age": (0.03, 0.01)}).baseline
    5.0
    """

    beta: float = 2.5
    tve: float = 2.5
    baseline: float = 5.0
    intercept: float = 5.0
    slope: float = 2.5
    scale: float = 1.5
    group: float = 1.0
    terms: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("beta", "tve", "baseline", "intercept", "slope", "scale", "group"):
            check_number(f"The prior SD {name}", getattr(self, name), 0)
        if not isinstance(self.terms, Mapping) or any(
            np.shape(pair) != (2,) for pair in self.terms.values()
        ):
            raise BayesmiError("terms must map terms to (mean, sd), as in {'age': (0.03, 0.01)}.")
        for term, (mean, sd) in self.terms.items():
            check_number(f"The prior mean of {term!r}", mean)
            check_number(f"The prior SD of {term!r}", sd, 0)
        pairs = {term: (float(mean), float(sd)) for term, (mean, sd) in self.terms.items()}
        object.__setattr__(self, "terms", pairs)


def read_priors(priors: object) -> Priors:
    if isinstance(priors, Mapping):
        check_fields(priors, Priors)
        return Priors(**priors)
    if priors is not None and not isinstance(priors, Priors):
        raise BayesmiError("priors must be a bayesmi.Priors, or a dict such as {'beta': 1.0}.")
    return priors or Priors()


class CoefficientPrior(NamedTuple):
    """One hazard's coefficients are ``mix @ θ / scale``, with independent θ ~ N(mean, sd²)."""

    mix: Floats
    scale: Floats
    mean: Floats
    sd: Floats


def coefficient_prior(
    cohort: Cohort, design: Design, event_times: Floats, priors: Priors
) -> CoefficientPrior:
    """The prior of one hazard's coefficients.

    The coefficients of a square, a spline or an interaction can be huge and cancel, so a prior on
    them directly would not be weak. It is set instead on what each such column adds to the
    simpler columns in the same variables, and on orthonormal functions of time.
    """
    scale, matrix = standardisation(cohort, design).scale, _typical_matrix(cohort, design)
    added = _added_columns(design, (matrix - matrix.mean(axis=0)) / scale)
    main = design.function_of == 0
    to_theta = _orthonormal_in_time(design, event_times)
    to_theta[main] = np.linalg.solve(added, to_theta[main])

    scale = scale[design.column_of]
    mean, sd = np.zeros(len(main)), np.where(main, priors.beta, priors.tve).astype(float)
    for j, name in enumerate(design.names):
        if name in priors.terms:
            to_theta[j] = np.arange(len(main)) == j
            mean[j], sd[j] = np.multiply(priors.terms[name], scale[j])
    return CoefficientPrior(np.linalg.inv(to_theta), scale, mean, sd)


def _added_columns(design: Design, matrix: Floats) -> Floats:
    """Weights that turn each column into its standardised residual on the simpler ones."""
    added = np.eye(len(design.columns))
    for j, column in enumerate(design.columns):
        simpler = [i for i in range(j) if design.columns[i].variables <= column.variables]
        if simpler and any(part.equals is None for part in column.parts):
            weights = np.linalg.lstsq(matrix[:, simpler], matrix[:, j])[0]
            added[simpler, j] = -weights
            added[:, j] /= max(float(np.std(matrix[:, j] - matrix[:, simpler] @ weights)), 1e-6)
    return added


def _orthonormal_in_time(design: Design, event_times: Floats) -> Floats:
    """The map from coefficients to those of functions that are orthonormal over the events."""
    result = np.eye(len(design.names))
    functions = design.functions(event_times) / np.sqrt(len(event_times))
    for j, basis in enumerate(design.bases):
        if basis:
            own = np.flatnonzero(design.column_of == j)
            root = np.linalg.qr(functions[:, design.function_of[own]], mode="r")
            result[np.ix_(own, own)] = root * np.sign(np.diag(root))[:, None]
    return result


class Standardisation(NamedTuple):
    centre: Floats
    scale: Floats


def standardisation(cohort: Cohort, design: Design) -> Standardisation:
    """Each column's observed mean; and its SD, or the gap between its values if it has two."""
    observed, filled = design.matrix(cohort.values), _typical_matrix(cohort, design)
    centre, scale = np.zeros((2, observed.shape[1]))
    for j, x in enumerate(observed.T):
        x = x[~np.isnan(x)]
        if len(x) == 0 or np.ptp(x) == 0:
            x = filled[:, j]
        two_valued = ((x == x.min()) | (x == x.max())).all()
        spread = np.ptp(x) if two_valued else x.std()
        centre[j], scale[j] = x.mean(), spread or 1.0
    return Standardisation(centre, scale)


def _typical_matrix(cohort: Cohort, design: Design) -> Floats:
    return design.matrix(cohort.completed(cohort.typical_fills))
