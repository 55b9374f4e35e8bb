"""Several methods on one data set, side by side."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult
from bayesmi.data.cohort import Cohort, auxiliary_names
from bayesmi.design.combinations import refuse_conflicts
from bayesmi.design.matched_sets import is_matched
from bayesmi.design.study_design import DESIGN_OPTIONS
from bayesmi.errors import BayesmiError, ImputationWarning, check_choice, listed, unknown, warn
from bayesmi.formatting import Shown
from bayesmi.formula.parse import Formulas
from bayesmi.frequentist.aipw import AipwResult, aipw
from bayesmi.imputation.imputations import count_imputations, read_seed
from bayesmi.imputation.spec import COVARIATE_OPTIONS, OPTIONS, ImputationSpec, read_spec
from bayesmi.survival.cox.influence import limiting_influence_warnings
from bayesmi.workflow.analyses import (
    Analysis,
    checked_cohort,
    design_in_words,
    fit_as_imputed,
    fit_complete_cases,
)
from bayesmi.workflow.impute import impute

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = ("complete-case", "fcs", "pmm", "nnmi", "aipw", "smc", "bayes")
_COLUMNS = ["cause", "term", "coef", "se", "hr", "hr_lower", "hr_upper", "p", "df", "fmi"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Each method's result, or the reason that it has none.

    ``notes`` says which results ignore a covariate's ``between``, or the sampling of matched sets;
    and what the complete cases are, with readings or a covariate that changes.
    """

    results: Mapping[str, CoxResult | AipwResult]
    skipped: Mapping[str, str]
    seconds: Mapping[str, float]
    seed: int
    notes: Mapping[str, str] = field(default_factory=dict)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The columns of a Cox summary, between ``method`` and ``seconds, note``.

        A method that does not apply has one row, with the reason in ``note``. One that ignores
        ``between`` says so there.
        """
        rows = []
        for method, seconds in self.seconds.items():
            note = self.skipped.get(method, self.notes.get(method, ""))
            about = {"method": method, "seconds": seconds, "note": note}
            if method in self.results:
                found = self.results[method].summary(level=level)
                rows += [row | about for row in found.to_dict("records")]
            else:
                rows.append(about)
        table = pd.DataFrame(rows, columns=["method", *_COLUMNS, "seconds", "note"])
        return table.astype({"cause": "Int64"}) if table["cause"].dtype.kind == "f" else table

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """A forest plot with one colour per method. Returns the axes."""
        from bayesmi.plot import forest

        return forest(self, ax=ax)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        fitted = [result for result in self.results.values() if isinstance(result, CoxResult)]
        lines = design_in_words(fitted[0]) if fitted else []
        lines += [f"{method} does not apply: {reason}" for method, reason in self.skipped.items()]
        lines += [f"{method} {note}" for method, note in self.notes.items()]
        table = self.summary()
        return lines, table[table["method"].isin(list(self.results))].drop(columns="note")


def _spec_of(
    method: str, cohort: Cohort, shared: ImputationSpec, options: Mapping[str, Any]
) -> ImputationSpec:
    """Of ``covariates``, a comparator takes the families, and the further columns as auxiliary."""
    own = {name: options[name] for name in OPTIONS[method] if name in options}
    spec = replace(shared, method=method, options=own)
    refuse_conflicts(spec.features)
    if method == "bayes":
        return spec
    return replace(spec, auxiliary=auxiliary_names((*shared.auxiliary, *cohort.auxiliary)))


def _check_true_values(cohort: Cohort) -> None:
    unseen = [name for name in cohort.readings if np.isnan(cohort.values[name]).all()]
    if unseen := [name for name in unseen if name not in cohort.auxiliary]:
        raise BayesmiError(
            f"No patient has the true value of {listed(unseen)}, so there are no complete cases. "
            "For an uncorrected fit, put a reading in its place in the formula."
        )


def _shared_spec(methods: Sequence[str], options: dict[str, Any]) -> ImputationSpec:
    """Takes what describes the data and the design out of ``options``, and checks the rest."""
    names = [*COVARIATE_OPTIONS, "covariates", *DESIGN_OPTIONS]
    if "nnmi" in methods and not isinstance(options.get("weights"), str | None):
        names.remove("weights")  # They are that method's own.
    shared = {name: options.pop(name) for name in names if name in options}
    if shared.get("subdistribution") is not None and "censoring" in options:
        shared["censoring"] = options["censoring"]
    known = [name for method in methods for name in OPTIONS.get(method, ())]
    for name in options:
        check_choice("option", name, dict.fromkeys([*known, *names, *shared, "progress"]))
    return read_spec("bayes", shared)


def _note_complete_cases(cohort: Cohort, methods: Sequence[str]) -> dict[str, str]:
    noisy = [name for name in cohort.readings if name not in cohort.auxiliary]
    changing = [name for name in cohort.imputed_by_visit if name not in cohort.auxiliary]
    if "complete-case" not in methods or not (noisy or changing):
        return {}
    note = f"keeps the patients with the true value of {listed(noisy)}, and ignores the readings."
    if changing:
        note = f"drops each interval that lacks {listed(changing)}, and keeps the patient's others."
    return {"complete-case": note}


def _note_ignored_limits(cohort: Cohort, methods: Sequence[str]) -> dict[str, str]:
    """Only the joint model uses ``between``. Warn, and give each other method its note."""
    limited = [name for name, bracket in cohort.brackets.items() if np.isfinite(bracket).any()]
    ignoring = [method for method in methods if method != "bayes"]
    if not limited or not ignoring:
        return {}
    warn(
        f"Only 'bayes' uses the limits that the gaps of {listed(limited)} lie between. They are "
        f"ignored by {listed(ignoring)}, which may be biased: a value beyond a limit is not "
        "missing at random.",
        ImputationWarning,
    )
    notes = {}
    for method in ignoring:
        action = (
            "drops those rows" if method == "complete-case" else "takes them as missing at random"
        )
        notes[method] = f"ignores the limits on the gaps of {listed(limited)}, and {action}."
    return notes


def _note_ignored_matching(cohort: Cohort, methods: Sequence[str]) -> dict[str, str]:
    if not cohort.incomplete or not is_matched(cohort):
        return {}
    note = "takes the matched sets for the strata of a whole cohort, which may bias it."
    return {method: note for method in methods if method in ("nnmi", "aipw")}


@limiting_influence_warnings(most_fits=1)
def compare(
    formula: Formulas,
    data: object,
    *,
    methods: Sequence[str] = METHODS,
    m: int | None = None,
    seed: int | None = None,
    ties: str = "efron",
    estimator: str = "prentice",
    **options: Any,
) -> Comparison:
    """Fit one Cox or Fine–Gray model by several methods for missing covariates, and time each.

    Parameters
    ----------
    methods
        Any of ``"complete-case"``, ``"aipw"`` and the methods of :func:`impute`.
    m, seed
        As in :func:`impute`.
    ties, estimator
        As in :func:`cox`. ``"aipw"`` always has Breslow's ties.
    **options
        Each goes to every method that takes it, as ``families`` or ``bootstrap`` would. Of
        ``covariates``, the comparators take the families, and the predictors' further columns as
        auxiliary. Only ``"bayes"`` uses the rest; ignoring ``between`` gives a warning and a note.
        A method that cannot take ``readings``, a ``frailty()`` or gaps in a covariate that
        changes is skipped, with the reason.
        ``subdistribution``, ``weights``, ``subcohort`` and ``cohort_size`` set both the imputation
        and the analysis, also of the complete cases; ``"nnmi"`` and ``"aipw"`` are then skipped.

    Examples
    --------
    >>> from bayesmi.simulate import scenario
    >>> data = scenario("white-royston/mar-rho0.5").generate(seed=1).data
    >>> both = compare("Surv(time, status) ~ x + z", data, methods=["complete-case", "fcs"])
    >>> both.summary()["method"].tolist()
    ['complete-case', 'complete-case', 'fcs', 'fcs']
    """
    methods = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    if not methods:
        raise unknown("method", "", METHODS)
    for method in methods:
        check_choice("method", method, METHODS)
    shared, analysis = _shared_spec(methods, options), Analysis(ties, estimator)
    analysis.check(shared.study)
    cohort = checked_cohort(formula, data, shared)
    m = count_imputations(cohort, m)
    seed = read_seed(seed)

    def fit(method: str) -> CoxResult | AipwResult:
        if method == "complete-case":
            _check_true_values(cohort)
            return fit_complete_cases(cohort, shared.study, analysis)
        own = {"seed": seed, **_spec_of(method, cohort, shared, options).arguments}
        if method == "aipw":
            return aipw(cohort.formula, cohort.frame, **own)
        own |= {"method": method, "m": m, "progress": options.get("progress", True)}
        return fit_as_imputed(impute(cohort.formula, cohort.frame, **own), analysis)

    results, skipped, seconds = {}, {}, {}
    for method in methods:
        start = time.perf_counter()
        try:
            results[method] = fit(method)
        except BayesmiError as error:
            skipped[method] = str(error)
        seconds[method] = time.perf_counter() - start
    notes = _note_ignored_limits(cohort, list(results))
    further = _note_ignored_matching(cohort, list(results))
    for method, note in (further | _note_complete_cases(cohort, list(results))).items():
        notes[method] = f"{notes[method]} It also {note}" if method in notes else note
    return Comparison(results, skipped, seconds, seed, notes)
