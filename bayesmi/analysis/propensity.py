"""Two treatments compared by propensity weights in each imputation (Leyrat et al., 2019)."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesmi.analysis.cox import CoxResult, fit_cox
from bayesmi.analysis.fine_gray import FineGrayResult, fit_fine_gray
from bayesmi.arrays import Floats, Ints, Values
from bayesmi.data.cohort import Cohort
from bayesmi.data.notes import groups_may_be_patients
from bayesmi.data.reader import read_cohort
from bayesmi.design.study_design import StudyDesign
from bayesmi.design.treatment_weights import ESTIMANDS, treatment_weights
from bayesmi.errors import (
    BayesmiError,
    ImputationWarning,
    ModelWarning,
    check_choice,
    listed,
    quoted,
    warn,
)
from bayesmi.files.export.names import free_name
from bayesmi.formatting import Shown, level_text
from bayesmi.formula.expression import parse
from bayesmi.formula.labels import find_level
from bayesmi.formula.parse import Formula, Formulas, expand_dot, parse_formulas
from bayesmi.formula.text import masked
from bayesmi.machine import serial_blas
from bayesmi.pooling.congeniality import warn_if_outside
from bayesmi.pooling.data_sets import DataSets
from bayesmi.survival.differences import (
    cluster_of,
    mean_differences,
    refuse_empty_groups,
    risk_differences,
)
from bayesmi.survival.kaplan_meier import pooled_curves
from bayesmi.survival.propensity_score import (
    Arms,
    balance_columns,
    effective_size,
    on_overlap,
    on_weights,
    propensity_scores,
    standardised_differences,
)
from bayesmi.survival.restricted_mean import restricted_mean

BALANCED = 0.1  # the largest standardised difference that is usually accepted
_EXAMPLE = '"treated ~ age + stage"'

Recode = Callable[[Formulas | None, StudyDesign], DataSets]


class Recipients(NamedTuple):
    """Those who each have one treatment and one score."""

    of_row: Ints
    first: Ints  # the row of each

    def values(self, sets: DataSets, i: int) -> Values:
        return {name: x[self.first] for name, x in sets.values(i).items()}


class Weighting(NamedTuple):
    sets: DataSets  # of the treatment alone, with the weights
    confounders: DataSets
    recipients: Recipients
    arms: Sequence[Arms]
    levels: tuple[Hashable, Hashable]  # the untreated and the treated
    doubts: Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Propensity(Shown):
    """The result of :meth:`Imputations.propensity`.

    The score, the weights and each effect are estimated in every data set, and the effects are
    pooled. Standard errors are robust. They take the weights as known, which usually widens them.
    """

    formula: str
    treatment: str
    """Its column."""
    estimand: str
    _weighting: Weighting

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's chance of being treated, with a column for each data set."""
        return self._by_row([own.score for own in self._weighting.arms])

    @property
    def weights(self) -> pd.DataFrame:
        """Each row's weight in the same way, including that of any sampling."""
        return self._by_row([own.weights for own in self._weighting.arms])

    def _by_row(self, each: ArrayLike) -> pd.DataFrame:
        own = self._weighting
        by_row = np.transpose(each)[own.recipients.of_row]
        return pd.DataFrame(by_row, index=own.sets.cohort.frame.index)

    def balance(self) -> pd.DataFrame:
        """Standardised differences of means, treated less untreated, in the score's every column.

        Returns columns ``term, before, after, worst``. The first two are means over the data sets,
        and ``worst`` is the largest after weighting in any one. Under 0.1 is usually accepted.
        """
        sets, found = self._weighting.confounders, []
        for i, arms in enumerate(self._weighting.arms):
            columns = balance_columns(sets.cohort, self._weighting.recipients.values(sets, i))
            found.append(
                [standardised_differences(x, arms, self.estimand) for x in columns.values()]
            )
        before, after = np.moveaxis(np.array(found), 2, 0)
        means = {"before": before.mean(axis=0), "after": after.mean(axis=0)}
        return pd.DataFrame({"term": list(columns), **means, "worst": np.abs(after).max(axis=0)})

    def cox(self, *, ties: str = "efron") -> CoxResult:
        """The marginal hazard ratio of the treatment, for each cause."""
        result = fit_cox(self._weighting.sets, ties, robust=True)
        warn_if_outside(self._weighting.sets)
        return result

    def fine_gray(
        self, *, cause: Hashable = None, ties: str = "efron", censoring: str | None = None
    ) -> FineGrayResult:
        """The marginal subdistribution hazard ratio. The arguments are those of ``fine_gray``."""
        sets = self._weighting.sets
        imputed = sets.origin.sets.study if sets.origin else sets.study
        cause = imputed.subdistribution if cause is None else cause
        study = replace(sets.study, subdistribution=cause, censoring=censoring or imputed.censoring)
        return fit_fine_gray(replace(sets, study=study), ties)

    def kaplan_meier(self, times: ArrayLike | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each treatment's weighted survival: columns ``group, time, estimate, lower, upper``."""
        return pooled_curves(self._weighting.sets, self.treatment, times, level)[0]

    def aalen_johansen(
        self, times: ArrayLike | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """As :meth:`kaplan_meier`, for each cause's cumulative incidence."""
        return pooled_curves(self._weighting.sets, self.treatment, times, level)[1]

    def risk_difference(self, times: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """Treated less untreated: columns ``group, cause, time, estimate, lower, upper, se, p``."""
        own = self._weighting
        return risk_differences(own.sets, times, self.treatment, own.levels[0], level)

    def restricted_mean(
        self, tau: float, *, difference: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Each treatment's mean event-free time up to ``tau``; or treated less untreated."""
        own = self._weighting
        if difference:
            return mean_differences(own.sets, tau, self.treatment, own.levels[0], level)
        return restricted_mean(own.sets, tau, self.treatment, level)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        own = self._weighting
        lines = [f"Propensity weights for the effect in {ESTIMANDS[self.estimand]}: {self.formula}"]
        for level, (count, effective) in zip(own.levels, arm_sizes(own), strict=True):
            lines.append(
                f"{self.treatment} = {level_text(level)}: {count:,.0f} patients, who count as "
                f"{effective:,.0f}"
            )
        return [*lines, *own.doubts, "Standardised differences:"], self.balance()


def weighting_of(propensity: Propensity) -> Weighting:
    """For other parts of the package."""
    return propensity._weighting


def arm_sizes(weighting: Weighting) -> list[list[float]]:
    """For the untreated and then the treated: their number and their effective number."""
    each = [
        [(rows.sum(), effective_size(own.weights[rows])) for rows in (~own.treated, own.treated)]
        for own in weighting.arms
    ]
    return list(np.mean(each, axis=0).tolist())


def _recipients(
    imputed: Cohort, sets: DataSets, confounders: DataSets, sampled: Floats
) -> Recipients:
    """Rows with one treatment and the same confounders, such as gap times, are one patient's.

    Their number may depend on the outcome, so they must count only once in the score.
    """
    outcome, column = sets.cohort.outcome, None
    if imputed.outcome.overlaps:
        column = imputed.formulas[0].response.id
    elif groups_may_be_patients(imputed):
        column = imputed.grouping
    if column is not None:
        patient = pd.factorize(imputed.frame[column])[0]
        first = np.unique(patient, return_index=True)[1]
        each = (own.values(i) for own in (sets, confounders) for i in range(own.m))
        columns = itertools.chain([sampled], (x for own in each for x in own.values()))
        if all((x == x[first][patient]).all() for x in columns):
            return Recipients(patient, first)
    return Recipients(outcome.patient, outcome.first)


def _outcome_text(formula: Formula, cohort: Cohort) -> str:
    """Rows that overlap, such as two eyes, may each have a treatment of their own."""
    if not cohort.outcome.overlaps:
        return formula.left
    call = parse(formula.left)
    options = [f"{name}={node.source}" for name, node in call.options if name != "id"]
    return f"Surv({', '.join([*(node.source for node in call.args), *options])})"


def read_treatment(
    formula: object, cohort: Cohort, study: StudyDesign
) -> tuple[str, Hashable, Formula]:
    """The treatment's column, any level that was named, and the outcome on the confounders."""
    if not isinstance(formula, str) or masked(formula).count("~") != 1:
        raise BayesmiError(f"A propensity formula is like {_EXAMPLE}; found {formula!r:.80}.")
    split = masked(formula).index("~")
    left, level = parse(formula[:split].strip() or "1"), None
    if left.calls("equal") and left.args[1].kind == "constant":
        left, level = left.args[0], left.args[1].value
    if left.kind != "column":
        raise BayesmiError(f"The left of '~' must be the treatment's column, as in {_EXAMPLE}.")
    check_choice("column", left.value, cohort.frame.columns)
    outcome = cohort.formulas[0]
    aside = [left.value, *outcome.groupings, *study.sampling.columns]
    right = formula[split + 1 :]
    text = expand_dot(f"{_outcome_text(outcome, cohort)} ~ {right}", cohort.frame.columns, aside)
    (model,) = parse_formulas(text)
    if left.value in model.covariates:
        raise BayesmiError(f"{left.value!r} is the treatment, so it cannot be a confounder.")
    if (
        model.strata
        or model.cluster
        or model.frailty
        or model.offsets
        or any(t.tve is not None for t in model.terms)
    ):
        raise BayesmiError(
            "A propensity formula takes no strata(), cluster(), frailty(), offset() or tve(). For "
            "a centre, write C(centre)."
        )
    if not study.sampling_in(cohort).keeps_times:
        raise BayesmiError(
            "Case-control sets were chosen by outcome, so they give no propensity score."
        )
    return left.value, level, model


def check_propensity(formula: str, estimand: str, cohort: Cohort, study: StudyDesign) -> None:
    """Refuse before any imputing what :func:`fit_propensity` would refuse after."""
    check_choice("estimand", estimand.lower(), ESTIMANDS)
    name, named, model = read_treatment(formula, cohort, study)

    def recode(text: Formulas | None, _: StudyDesign) -> DataSets:
        found = read_cohort(text or cohort.formula, cohort.frame, like=cohort)
        if lacking := [own for own in found.gaps if own not in cohort.variables]:
            raise BayesmiError(f"{listed(lacking)} has gaps. Put it in the formula, or auxiliary.")
        return DataSets(found)

    recode(str(model), study)
    _of_treatment(DataSets(cohort), recode, study, name, named)


@serial_blas()
def fit_propensity(
    source: DataSets, recode: Recode, study: StudyDesign, formula: str, estimand: str
) -> Propensity:
    """``recode`` gives the imputations' data sets for another formula."""
    estimand = estimand.lower() if isinstance(estimand, str) else estimand
    check_choice("estimand", estimand, ESTIMANDS)
    name, named, model = read_treatment(formula, source.cohort, study)
    confounders = recode(str(model), study)
    sets, levels = _of_treatment(source, recode, study, name, named)
    cohort, design = sets.cohort, confounders.cohort.designs[0]
    point = cohort.variables[name].points[cohort.variables[name].levels.index(levels[1])]
    refuse_empty_groups(sets, name)
    by_row = study.sampling.patient_weights(cohort)[cohort.outcome.patient]
    who = _recipients(source.cohort, sets, confounders, by_row)
    sampled, arms = by_row[who.first], []
    for i in range(max(sets.m, confounders.m)):
        treated = who.values(sets, i)[name] == point
        score = propensity_scores(design.matrix(who.values(confounders, i)), treated, sampled)
        arms.append(
            Arms(treated, score, sampled, treatment_weights(estimand, treated, score, sampled))
        )
    weighted = StudyDesign(
        weights=free_name("propensity weight", cohort.frame.columns), estimand=estimand
    )
    each = np.array([own.weights[who.of_row] for own in arms])
    sets = replace(sets, study=weighted).with_weights(each)

    doubts = _doubts(confounders, who, arms, estimand)
    for text in doubts:
        warn(text, ModelWarning)
    used = {name: sets} | dict.fromkeys(design.variables, confounders)
    left_out = [own for own, coded in used.items() if not _was_modelled(own, coded, source)]
    if left_out and (sets.cells or confounders.cells):
        doubts.append(
            f"The imputation did not include {listed(left_out)}, so the imputed values are "
            "unrelated to it, and some confounding remains. Impute with the treatment and every "
            "confounder, in the formula or in auxiliary=."
        )
        warn(doubts[-1], ImputationWarning)
    weighting = Weighting(sets, confounders, who, arms, levels, doubts)
    return Propensity(formula, name, estimand, weighting)


def _was_modelled(name: str, sets: DataSets, source: DataSets) -> bool:
    """A derived column was if it was made from imputed ones, or rises or falls with a covariate."""
    if name in (*source.cohort.variables, *sets.cells, source.cohort.formulas[0].frailty):
        return True
    if name not in source.derived:
        return False
    values = sets.values(0)[name]
    steps = (np.diff(values[np.argsort(x)]) for x in source.values(0).values())
    return any((own >= 0).all() or (own <= 0).all() for own in steps)


def _of_treatment(
    source: DataSets, recode: Recode, study: StudyDesign, name: str, named: Hashable
) -> tuple[DataSets, tuple[Hashable, Hashable]]:
    """The data sets for the treatment alone, and its untreated and treated levels."""
    imputed = source.cohort
    # A frailty's groups are dependent, which a marginal analysis allows for as clusters.
    groups = imputed.grouping or cluster_of(source)
    if groups is None and imputed.outcome.overlaps:
        groups = imputed.formulas[0].response.id
    cluster = f" + cluster({quoted(groups)})" if groups else ""
    outcomes = [_outcome_text(own, imputed) for own in parse_formulas(imputed.formula)]

    def coded(term: str) -> DataSets:
        return recode([f"{outcome} ~ {term}{cluster}" for outcome in outcomes], study)

    sets = coded(quoted(name))
    levels = sets.cohort.variables[name].levels
    if len(levels) != 2:
        raise BayesmiError(
            f"The treatment {name!r} must have two levels; it has {len(levels) or 'more'}. Compare "
            "two at a time, or make a column of two groups."
        )
    if name in sets.cohort.changing:
        raise BayesmiError(
            f"The treatment {name!r} changes within a patient, so it has no one score."
        )
    if named is None or find_level(name, named, levels) == 1:
        # The effect of a dose of 10 or 20 is that of the whole step, and not of one unit.
        is_one_step = np.ptp(sets.cohort.variables[name].points) == 1
        return sets if is_one_step else coded(f"C({quoted(name)})"), (levels[0], levels[1])
    untreated = str(levels[1]) if isinstance(levels[1], pd.Interval) else levels[1]
    return coded(f"C({quoted(name)}, reference={untreated!r})"), (levels[1], levels[0])


def _doubts(
    confounders: DataSets, who: Recipients, arms: Sequence[Arms], estimand: str
) -> list[str]:
    """Each from the first data set that has it, if at least half do."""
    cohort, found = confounders.cohort, []
    advice = "Restrict the cohort to patients who could have had either, or use estimand='overlap'."
    checks = {
        "The treatments overlap poorly, so this effect rests on extrapolation.": [
            list(on_overlap(cohort, who.values(confounders, i), own, estimand))
            for i, own in enumerate(arms)
        ],
        "The weights are extreme, so the estimates and their intervals are unreliable.": [
            list(on_weights(own)) for own in arms
        ],
    }
    for verdict, each in checks.items():
        if 2 * len(shown := list(filter(None, each))) >= len(each):
            found.append(" ".join([verdict, *shown[0], advice]))
    return found
