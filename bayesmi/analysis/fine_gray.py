"""The Fine–Gray model of one cause's cumulative incidence."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from bayesmi.analysis.cox import CoxResult, checked_fits, fit_cox
from bayesmi.columns.frame import DataLike
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, DataWarning, listed, quoted, warn
from bayesmi.formula.parse import Formulas
from bayesmi.pooling.complete_cases import complete_sets
from bayesmi.pooling.data_sets import DataSets

# The ratio of mean weights, between the censored and the rest, that shows sampling on the outcome.
UNEVEN_WEIGHTS = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class FineGrayResult(CoxResult):
    """A Fine–Gray fit to one data set, or pooled over imputations by Rubin's rules.

    Its ratios are subdistribution hazard ratios, and its cumulative incidence is 1 − exp(−H(t)),
    for its own cause alone. It has no survival curves and no concordance.
    """

    @property
    def cause(self) -> Hashable:
        """The cause that was modelled."""
        return self._causes[0]

    def concordance(self, *, level: float = 0.95) -> pd.DataFrame:
        """Refused, since Harrell's C is of a cause-specific hazard."""
        raise BayesmiError(
            "Harrell's C counts a competing event as censoring, which a Fine–Gray model does not. "
            "Use cox(...).concordance() for the cause-specific hazard."
        )


def fit_fine_gray(sets: DataSets, ties: str, n_dropped: int = 0) -> FineGrayResult:
    if sets.study.subdistribution is None:
        raise BayesmiError("A Fine–Gray model is of one cause. Name it, as in cause=1.")
    result = FineGrayResult(checked_fits(sets, ties, robust=True), n_dropped)
    censored, study = sets.cohort.outcome.event == 0, sets.study
    if study.sampling.columns and not study.weights_censoring and censored.any():
        weights = sets.weights
        ratio = weights[censored].mean() / weights[~censored].mean()
        if not 1 / UNEVEN_WEIGHTS <= ratio <= UNEVEN_WEIGHTS:
            strata = sets.cohort.union_design.strata
            weighted = f"strata({', '.join(map(quoted, strata))})" if strata else "1"
            warn(
                f"The weights {listed(study.sampling.columns)} depend on the outcome, but the "
                "distribution of censoring was estimated without them, as by R's finegray. That "
                f"can bias the fit. To use them there too, pass censoring={weighted!r}.",
                DataWarning,
            )
    return result


def fit_as_designed(sets: DataSets, ties: str, n_dropped: int = 0) -> CoxResult:
    """A Fine–Gray model if the study design names a cause, and otherwise Cox's."""
    if sets.study.subdistribution is not None:
        return fit_fine_gray(sets, ties, n_dropped)
    return fit_cox(sets, ties, False, n_dropped)


def fine_gray(
    formula: Formulas,
    data: DataLike,
    *,
    cause: Hashable,
    ties: str = "efron",
    missing: str = "raise",
    censoring: str | None = None,
    weights: str | None = None,
    subcohort: str | None = None,
    cohort_size: int | None = None,
) -> FineGrayResult:
    """Fit −log(1 − F_k(t | x)) = ∫ h_0(u) exp(x · β(u)) du to cause k (Fine and Gray, 1999).

    A patient with a competing event stays at risk, weighted by the chance of not yet having been
    censored. The variance is the sandwich, by patient or by ``cluster()``, and takes those weights
    as known. This is R's ``finegray`` followed by a clustered ``coxph``.

    Arguments not described here are those of :func:`cox`. Delayed entry is refused.

    Parameters
    ----------
    cause
        The value of the status to model. Every other event competes with it.
    censoring
        What censoring depends on, in complete columns: ``"strata(centre)"`` for Kaplan–Meier
        within each, or ``"age + strata(centre)"`` for a Cox model. By default, the formula's
        strata. Any model given here, even ``"1"``, is fitted with the sampling weights; the
        default is not, as in R.
    subcohort, cohort_size
        A case-cohort sample, which is analysed with a weight of 1 for each case, and the rest
        weighted up to the cohort.

    Examples
    --------
    >>> data = pd.DataFrame({"t": [1, 2, 3, 4, 5, 6], "d": [2, 1, 0, 1, 1, 0]})
    >>> result = fine_gray("Surv(t, d) ~ x", data.assign(x=[0, 1, 1, 0, 1, 0]), cause=1)
    >>> result.summary()[["cause", "term"]]
       cause term
    0      1    x
    """
    study = StudyDesign(cause, censoring, weights, subcohort, cohort_size)
    sets, n_dropped = complete_sets(formula, data, missing, study)
    return fit_fine_gray(sets, ties, n_dropped)
