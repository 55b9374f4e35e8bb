"""The warning that the formula fits clearly worse than the hazard that was imputed under."""

from collections.abc import Hashable

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.data.richer_formula import richer_formula
from bayesmi.errors import listed
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.cox.fit import needs_sandwich

# Twice the log Bayes factor: "very strong" for Kass and Raftery (1995).
CLEAR_EVIDENCE = 10.0


def formula_misfit(posterior: Posterior) -> str | None:
    """The clear terms in words, and a formula to try for each cause that has any."""
    cohort, study = posterior.recast.cohort, posterior.recast.study
    sentences = []
    for cause, terms in _clear_terms(posterior).items():
        which = f" for cause {listed([cause])}" if len(cohort.outcome.causes) > 1 else ""
        lacked = ", and ".join(map(str, terms))
        sentences.append(f"The formula{which} fits clearly worse than a hazard with {lacked}.")
        if richer := richer_formula(cohort, cause, terms):
            # With a tve(), matched sets would be imputed as the strata of a cohort.
            analyse_only = study.matched and any(term.varies for term in terms)
            sentences.append(f"Try {richer}{' in imputations.cox()' if analyse_only else ''}.")
    if not sentences:
        return None
    kept = "The imputations allow for this, but the formula's own hazard ratios are only averages"
    sets = DataSets(cohort, study=study)
    if sets.is_plain and cohort.groups is None and not needs_sandwich(sets):
        kept += ", for which cox(robust=True) has safer intervals"
    return " ".join([*sentences, f"{kept}."])


def _clear_terms(posterior: Posterior) -> dict[Hashable, list[AddedTerm]]:
    """By cause. Those of auxiliary variables are no fault of the formula."""
    causes, auxiliary = posterior.model.causes, set(posterior.cohort.auxiliary)
    found: dict[Hashable, list[AddedTerm]] = {}
    if causes.added is not None:
        for term, theta in causes.added.by_term(posterior.parameters[causes.added_site]).items():
            if _evidence(theta) > CLEAR_EVIDENCE and auxiliary.isdisjoint(term.variables):
                found.setdefault(term.cause, []).append(term)
    return found


def _evidence(theta: Floats) -> float:
    """2 log(Bayes factor): the prior's density at 0 over the posterior's, taken as normal."""
    mean, covariance = theta.mean(axis=0), np.atleast_2d(np.cov(theta.T))
    return float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1])
