"""Several methods on one data set, side by side."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmi.analysis.cox import CoxResult
from bayesmi.analysis.influence import limiting_influence_warnings
from bayesmi.analysis.predictions import study_of
from bayesmi.analysis.tables import Shown
from bayesmi.errors import (
    BayesmiError,
    ImputationWarning,
    check_choice,
    check_options,
    keyword_options,
    listed,
    unknown,
    warn,
)
from bayesmi.frequentist.aipw import AipwResult, aipw
from bayesmi.imputations import Imputations, count_imputations, read_seed
from bayesmi.inputs.cohort import Cohort, auxiliary_names
from bayesmi.inputs.covariate import Covariate, read_covariates, right_side
from bayesmi.inputs.formula import Formulas, parse_formulas
from bayesmi.inputs.matching import is_matched
from bayesmi.workflow.analyses import (
    DESIGN_OPTIONS,
    analysis_of,
    design_lines,
    fit_as_imputed,
    fit_rows,
    read_for_study,
    read_study,
)
from bayesmi.workflow.imputing import design_options, impute, option_takers, refuse_readings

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
        lines = design_lines(study_of(fitted[0])) if fitted else []
        lines += [f"{method} does not apply: {reason}" for method, reason in self.skipped.items()]
        lines += [f"{method} {note}" for method, note in self.notes.items()]
        table = self.summary()
        return lines, table[table["method"].isin(list(self.results))].drop(columns="note")


def analyse(
    method: str,
    formula: Formulas,
    data: object,
    m: int,
    seed: int,
    analysis: Mapping[str, object],
    options: Mapping[str, Any],
) -> CoxResult | AipwResult | Imputations:
    """One method's result. Imputations are returned as they are, still to be pooled."""
    if method == "complete-case":
        return fit_rows(formula, data, {**analysis, "missing": "drop"})
    if method == "aipw":
        if analysis:
            raise BayesmiError(
                "aipw solves its own equations, which are those of a plain Cox model in a whole "
                "cohort. It has no Fine–Gray model, weights or subcohort."
            )
        return aipw(formula, data, seed=seed, **options)
    return impute(formula, data, method=method, m=m, seed=seed, **options)


def _takers(method: str) -> Sequence[Callable[..., object]]:
    """The functions whose keyword arguments are a method's options."""
    check_choice("method", method, METHODS)
    if method == "complete-case":
        return []
    if method == "aipw":
        return [aipw]
    return option_takers(method)


def _short_forms(
    cohort: Cohort, covariates: Mapping[str, Covariate], auxiliary: Sequence[str]
) -> dict[str, object]:
    """What a comparator can take of ``covariates``: the families, and the further columns."""
    used = {name for formula in parse_formulas(cohort.formula) for name in formula.covariates}
    further = list(auxiliary_names(auxiliary))
    for terms in map(right_side, covariates.values()):
        if terms is not None:
            further += [name for name in terms.covariates if name not in {*used, *further}]
    families = {name: own.family for name, own in covariates.items() if own.family}
    return {"families": families, "auxiliary": further}


def _check_true_values(method: str, cohort: Cohort, covariates: Mapping[str, Covariate]) -> None:
    """Only the joint model uses readings. The complete cases need some true values."""
    if method not in ("bayes", "complete-case"):
        refuse_readings(covariates)
    unseen = [name for name in cohort.readings if np.isnan(cohort.values[name]).all()]
    unseen = [name for name in unseen if name not in cohort.auxiliary]
    if method == "complete-case" and unseen:
        raise BayesmiError(
            f"No patient has the true value of {listed(unseen)}, so there are no complete cases. "
            "For an uncorrected fit, put a reading in its place in the formula."
        )


def _note_complete_cases(cohort: Cohort, methods: Sequence[str]) -> dict[str, str]:
    noisy = [name for name in cohort.readings if name not in cohort.auxiliary]
    changing = [name for name in cohort.changing if name not in cohort.auxiliary]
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
    **options: Any,
) -> Comparison:
    """Fit one Cox or Fine–Gray model by several methods for missing covariates, and time each.

    Parameters
    ----------
    methods
        Any of ``"complete-case"``, ``"aipw"`` and the methods of :func:`impute`.
    m, seed
        As in :func:`impute`.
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
    takers = {method: _takers(method) for method in methods}
    known = [function for method in methods for function in takers[method]]
    design = design_options(options, nnmi="nnmi" in methods)
    study = read_study(design | {"censoring": options.get("censoring", "independent")})
    shared = {"families", "auxiliary", "covariates", "progress", *DESIGN_OPTIONS}
    if study.subdistribution is not None:
        shared.add("censoring")
    check_options(set(options) - shared, *known)
    covariates = read_covariates(options.get("covariates"), options.get("families"), delta=None)
    auxiliary = options.get("auxiliary", ())
    cohort = read_for_study(formula, data, covariates, auxiliary, study)
    options |= _short_forms(cohort, covariates, auxiliary)
    m = count_imputations(cohort, m)
    seed = read_seed(seed)
    results, skipped, seconds = {}, {}, {}
    for method in methods:
        own = {name: options[name] for name in keyword_options(*takers[method]) if name in options}
        if method != "nnmi":
            own.pop("weights", None)  # Any sampling weights are in the design.
        start = time.perf_counter()
        try:
            _check_true_values(method, cohort, covariates)
            found = analyse(
                method, cohort.formula, cohort.frame, m, seed, analysis_of(study), own | design
            )
            results[method] = fit_as_imputed(found) if isinstance(found, Imputations) else found
        except BayesmiError as error:
            skipped[method] = str(error)
        seconds[method] = time.perf_counter() - start
    notes = _note_ignored_limits(cohort, list(results))
    further = _note_ignored_matching(cohort, list(results))
    for method, note in (further | _note_complete_cases(cohort, list(results))).items():
        notes[method] = f"{notes[method]} It also {note}" if method in notes else note
    return Comparison(results, skipped, seconds, seed, notes)
