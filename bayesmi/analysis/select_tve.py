"""Forward selection of time-varying effects (MI-MTVE)."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from bayesmi.analysis.cox import fit_cox
from bayesmi.analysis.selection import Selection, with_formulas
from bayesmi.columns.frame import DataLike
from bayesmi.design.combinations import Feature, refuse_conflicts
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, check_number
from bayesmi.formula.model_matrix import build_design
from bayesmi.formula.parse import Formula, Formulas
from bayesmi.pooling import congeniality
from bayesmi.pooling.complete_cases import complete_sets
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.cox.fit import Fits, check_features, fit_cause, needs_sandwich
from bayesmi.survival.cox.ph_test import time_coefficients

FORMS = {
    "linear": (("form", "linear"),),
    "3 knots": (("knots", 3),),
    "4 knots": (("knots", 4),),
    "5 knots": (("knots", 5),),
}


class _Candidate(NamedTuple):
    term: str
    form: str


def select(sets: DataSets, alpha: float, ties: str, n_dropped: int = 0) -> Selection:
    check_number("alpha", alpha, 0, 1)
    cohort = sets.cohort
    check_features(sets, False, ties)
    if ties == "exact":
        refuse_conflicts({Feature.EXACT: "ties='exact'", Feature.TVE: "tve()"})
    tested = [design.terms for design in cohort.designs]
    warned = congeniality.warn_if_imputed_as_proportional(sets, tested)
    rows, chosen = [], []
    for k, cause in enumerate(cohort.outcome.causes):
        model = cohort.formulas[k]
        model = replace(model, terms=tuple(replace(term, tve=None) for term in model.terms))
        for step in range(1, len(model.terms) + 1):
            trials = {
                _Candidate(term.name, form): _with_form(model, term.name, form)
                for term in model.terms
                if term.tve is None
                for form in FORMS
            }
            tests = {key: _test(sets, trial, k, key.term, ties) for key, trial in trials.items()}
            passed = [key for key, test in tests.items() if test["p"] < alpha]
            best = min(passed, key=lambda key: tests[key]["p"], default=None)
            rows += [
                {"cause": cause, "step": step, "term": key.term, "form": key.form}
                | {name: test[name] for name in ("statistic", "df", "p")}
                | {"selected": key == best}
                for key, test in tests.items()
            ]
            if best is None:
                break
            model = trials[best]
        chosen.append(model)
    final = with_formulas(sets, chosen)
    # After that warning, only the sampling and the kind of hazard remain to be checked.
    plain = [replace(d, bases=(None,) * len(d.bases)) for d in final.cohort.designs]
    congeniality.warn_if_outside(final, plain if warned else None)
    result = fit_cox(final, ties, False, n_dropped)
    return Selection(final.cohort.formula, result, pd.DataFrame(rows))


def _with_form(model: Formula, name: str, form: str) -> Formula:
    terms = (replace(t, tve=FORMS[form]) if t.name == name else t for t in model.terms)
    return replace(model, terms=tuple(terms))


def _test(sets: DataSets, model: Formula, k: int, term: str, ties: str) -> dict[str, float]:
    """The Wald test of one candidate, or NaN if the events are too few to fit it."""
    cohort, failed = sets.cohort, dict.fromkeys(("statistic", "df", "p"), float("nan"))
    try:
        times = cohort.outcome.exit[cohort.outcome.event == k + 1]
        design = build_design(model, cohort.variables, cohort.rough_values, times)
        fit = fit_cause(sets, design, k, ties)
        rubin = Fits((fit,), needs_sandwich(sets)).stacked
    except BayesmiError:
        return failed
    chosen = time_coefficients(fit.design, term)
    if any(fit.design.names[j] in fit.unbounded for j in chosen):
        return failed
    return rubin.wald(chosen)


def select_tve(
    formula: Formulas,
    data: DataLike,
    *,
    alpha: float = 0.01,
    ties: str = "efron",
    missing: str = "raise",
    weights: str | None = None,
    subcohort: str | None = None,
    cohort_size: int | None = None,
) -> Selection:
    """Choose time-varying effects in one data set, by the MI-MTVE algorithm.

    Starting from proportional hazards, each step tries a linear effect and splines with 3, 4 and
    5 knots for every remaining term, and adds the one whose joint Wald test has the smallest p,
    while that is below ``alpha`` (Keogh and Morris, 2018, section 4). Each cause is selected on
    its own. A candidate that the events cannot support has p = NaN in the table. The other
    arguments are those of :func:`cox`.

    Examples
    --------
    >>> from bayesmi.simulate import scenario
    >>> data = scenario("keogh-morris/2-continuous").generate(seed=1).full
    >>> select_tve("Surv(time, status) ~ x1 + x2", data).selected["term"].tolist()
    ['x1']
    """
    study = StudyDesign(weights=weights, subcohort=subcohort, cohort_size=cohort_size)
    sets, n_dropped = complete_sets(formula, data, missing, study)
    return select(sets, alpha, ties, n_dropped)
