"""p(readings | x): a covariate that is seen only through measurements with error.

    w_j = shift_j + slope_j · y + error_j,    error_j ~ N(0, τ_j²), independently

w and y are scores: standardised values, or their logarithms. Each reading has first been put
roughly in the true value's unit, so its slope is of the order of 1. data/reading_scales.py does
that, and decides which slopes and errors the data identify. The first reading has no shift, unless
some patients have the true value. Readings say nothing about the outcome once y is known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Floats, Namespace
from bayesmi.columns.families import Normal
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.reading_pairs import LEAST_PAIRED
from bayesmi.data.reading_scales import error_owner, slope_owner
from bayesmi.joint.covariates.continuous import Conditional
from bayesmi.joint.priors import Priors
from bayesmi.joint.pytrees import pytree, static
from bayesmi.joint.site_priors import Parameters, Prior

USUAL_ERROR = 0.5  # the prior median of τ
SLOPE_SD = 0.5  # of the prior, about 1


class Measured(NamedTuple):
    """Arrays (readings, patients)."""

    scores: Floats  # 0 where there is none
    taken: Floats  # 1 where there is one


@pytree
class Readings:
    name: str = static()
    columns: tuple[str, ...] = static()
    error_prior: Prior  # of log τ
    shift_prior: Prior  # of the last readings' shifts
    slope_prior: Prior | None = None
    # For each reading: the one whose slope it has, or None for a slope of 1; and the one whose
    # reliability it has. If these are empty, all have a slope of 1 and the first one's error.
    slope_owners: tuple[int | None, ...] = static(default=())
    error_owners: tuple[int, ...] = static(default=())

    @classmethod
    def build(cls, cohort: Cohort, variable: Variable, priors: Priors) -> "Readings":
        name, columns = variable.name, cohort.readings[variable.name]
        has_both = ~np.isnan(cohort.baseline[name]) & ~np.isnan(cohort.measured(name)).all(axis=0)
        n_shifts = len(columns) - (has_both.sum() < LEAST_PAIRED)
        shifts = Prior(np.zeros(n_shifts), np.full(n_shifts, float(priors.slope)))
        scales = cohort.scales(name)
        slope_owners = tuple(slope_owner(scales, j) for j in range(len(columns)))
        error_owners = tuple(error_owner(scales, j) for j in range(len(columns)))
        n_slopes, n_errors = len(_distinct(slope_owners)), len(_distinct(error_owners))
        errors = Prior(np.log([USUAL_ERROR] * n_errors), np.full(n_errors, float(priors.scale)))
        slopes = Prior(np.ones(n_slopes), np.full(n_slopes, SLOPE_SD)) if n_slopes else None
        return cls(name, columns, errors, shifts, slopes, slope_owners, error_owners)

    @property
    def error_site(self) -> str:
        return f"{self.name}_log_error_sd"

    @property
    def shift_site(self) -> str:
        return f"{self.name}_shift"

    @property
    def slope_site(self) -> str:
        return f"{self.name}_reading_slope"

    @property
    def priors(self) -> dict[str, Prior]:
        priors = {self.error_site: self.error_prior, self.shift_site: self.shift_prior}
        return priors if self.slope_prior is None else priors | {self.slope_site: self.slope_prior}

    @property
    def labels(self) -> list[str]:
        shifted = self.columns[len(self.columns) - len(self.shift_prior.mean) :]
        owners = [self.columns[j] for j in _distinct(self.error_owners)]
        return [
            *(f"{name}, log SD of error" for name in (owners if len(owners) > 1 else [self.name])),
            *(f"{name}, shift" for name in shifted),
            *(f"{self.columns[j]}, standardised slope" for j in _distinct(self.slope_owners)),
        ]

    def slopes(self, parameters: Parameters, xp: Namespace) -> Floats:
        """Each reading's slope."""
        if self.slope_prior is None:
            return np.ones(len(self.columns))
        places = [None, *_distinct(self.slope_owners)]
        with_one = xp.concatenate([xp.ones(1), parameters[self.slope_site]])
        return with_one[np.array([places.index(j) for j in self.slope_owners])]

    def log_errors(self, parameters: Parameters, xp: Namespace) -> Floats:
        """Each reading's log τ. Among readings that are equally reliable, τ follows the slope."""
        owners = self.error_owners or (0,) * len(self.columns)
        places = np.searchsorted(_distinct(owners), owners)
        log_slopes = xp.log(xp.abs(self.slopes(parameters, xp)))
        return parameters[self.error_site][places] + (log_slopes - log_slopes[np.array(owners)])

    def log_prior_factor(self, parameters: Parameters, log_sd: Floats, xp: Namespace) -> Floats:
        """log λ³, where λ = σ² / (σ² + τ²) is the first reading's reliability given the predictors.

        The correction to an effect is about 1 / λ, and with few replicates its posterior mean is
        too large. To first order, one power of λ offsets the curvature of 1 / λ, one the flat prior
        on log σ, and one the flat prior on the effect, which has more room when λ is small.

        An estimated slope is near 1 and is left out of λ. With it, the factor would forbid a slope
        of 0, and so find information in a reading that has none.
        """
        return -3 * xp.logaddexp(0.0, 2 * (parameters[self.error_site][0] - log_sd)).sum()

    def log_prob(self, parameters: Parameters, y: Floats, read: Measured, xp: Namespace) -> Floats:
        """log p(readings | y), by patient."""
        slope, log_error = self.slopes(parameters, xp), self.log_errors(parameters, xp)
        errors = self._unshifted(parameters, read, xp) - slope[:, None] * y
        each = Normal().log_prob(xp.zeros((1, 1)), log_error[:, None], errors, xp)
        return (read.taken * each).sum(axis=0)

    def update(
        self, parameters: Parameters, prior: Conditional, read: Measured, xp: Namespace
    ) -> Conditional:
        """The distribution of y given its readings too. Precisions add, and weight the means."""
        slope, of_prior = self.slopes(parameters, xp)[:, None], xp.exp(-2 * prior.log_sd)
        weight = read.taken * slope * xp.exp(-2 * self.log_errors(parameters, xp))[:, None]
        precision = of_prior + (weight * slope).sum(axis=0)
        total = (weight * self._unshifted(parameters, read, xp)).sum(axis=0)
        mean = (of_prior * prior.eta + total) / precision
        return prior._replace(eta=mean, log_sd=-xp.log(precision) / 2)

    def _unshifted(self, parameters: Parameters, read: Measured, xp: Namespace) -> Floats:
        shifts = parameters[self.shift_site]
        return read.scores - xp.pad(shifts, (len(self.columns) - len(shifts), 0))[:, None]


def _distinct(owners: Sequence[int | None]) -> list[int]:
    return sorted({j for j in owners if j is not None})
