"""Whether the formula fits clearly worse than the hazard with added terms, and what to try."""

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.errors import listed
from bayesmi.inputs.added_terms import AddedTerm
from bayesmi.inputs.cohort import Cohort
from bayesmi.inputs.formula import Formula, column
from bayesmi.joint.posterior.draws import Posterior

# Twice the log Bayes factor: "very strong" for Kass and Raftery (1995).
CLEAR_EVIDENCE = 10.0
# A covariate with this skewness is better drawn against its logarithm.
SKEWED = 1.0


def formula_misfit(posterior: Posterior) -> str | None:
    """The clear terms in words, strongest first. Those of auxiliary variables are no misfit."""
    causes, cohort = posterior.model.causes, posterior.cohort
    if causes.added is None:
        return None
    draws = causes.added.by_term(posterior.parameters[causes.added_site])
    evidence = {term: _evidence(theta) for term, theta in draws.items()}
    clear = [
        term
        for term in sorted(evidence, key=evidence.__getitem__, reverse=True)
        if evidence[term] > CLEAR_EVIDENCE and set(term.variables).isdisjoint(cohort.auxiliary)
    ]
    if not clear:
        return None
    found = []
    for term in clear:
        cause = f" for cause {listed([term.cause])}" if len(cohort.outcome.causes) > 1 else ""
        found.append(f"{term}{cause} (try {term_to_try(term, cohort)})")
    return (
        f"The formula fits clearly worse than a hazard with {', and '.join(found)}. The "
        "imputations allow for that, but the formula's hazard ratios are only averages, and their "
        "intervals may need robust=True."
    )


def _evidence(theta: Floats) -> float:
    """2 log(Bayes factor): the prior's density at 0 over the posterior's, taken as normal."""
    mean, covariance = theta.mean(axis=0), np.atleast_2d(np.cov(theta.T))
    return float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1])


def term_to_try(term: AddedTerm, cohort: Cohort) -> str:
    """Text for a formula, in place of the variables' present terms."""
    formula = cohort.formulas[cohort.outcome.causes.index(term.cause)]
    written = [_as_written(name, formula) for name in term.variables]
    if term.varies:
        return f"tve({written[0]})"
    if len(written) > 1:
        return " * ".join(written)
    (name,), variable = term.variables, cohort.variables[term.variables[0]]
    text = column(name).source
    if variable.levels:
        return text if variable.labelled or len(variable.levels) == 2 else f"C({text})"
    x = cohort.seen(name)
    if x.min() > 0 and np.mean((x - x.mean()) ** 3) > SKEWED * x.std() ** 3:
        text = f"log({text})"
    has_spline = any(own.calls("rcs") and own.columns == (name,) for own in formula.factors)
    return f"rcs({text}, knots=7)" if has_spline else f"rcs({text})"


def _as_written(name: str, formula: Formula) -> str:
    """The variable's first term of its own, such as ``log(bili)``."""
    own = (t.factors[0] for t in formula.terms if t.columns == {name} and len(t.factors) == 1)
    return next(own, column(name)).source
