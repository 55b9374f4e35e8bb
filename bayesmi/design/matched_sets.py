"""Matched sets, as in a nested case-control sample: the rule for them, and their imputation.

Whatever its time, a set's controls are a random draw from those at risk then, and its case is such
a draw tilted by exp(η). The same is true of the survivors and the cases of one interval in which
events are rare. So the sets are pooled into a few such intervals, by their times, and stand-ins for
the controls make the events rare. No set has a parameter of its own, so there may be thousands.

Events are still common where η is large. The tilt then gives a logistic regression, which the joint
model uses. `smc` keeps the hazard of grouped times, which is near it only where they are rare.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayesmi.arrays import Floats, Ints
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import complete_variables
from bayesmi.design.combinations import Feature, Features
from bayesmi.design.sampling import Cite, Sampling
from bayesmi.design.stand_ins import with_stand_ins
from bayesmi.errors import DataWarning, ImputationWarning, listed, warn

LEAST_SETS = 10
MAX_STRATA = 500  # that an imputation can give parameters of their own
MOST_PER_SET = 50  # on average
# Shares of the sets. Exclusions take some cases, and dates are sometimes a little out. By chance,
# at most half of a cohort's strata would have exactly one event.
MOST_WITHOUT_CASE = 0.25
MOST_IRREGULAR = 0.05
CONTROLS_PER_CASE = 10
MOST_PERIODS = 5
LEAST_CASES_PER_PERIOD = 40
# Within a set, for a warning.
LEAST_CORRELATION = 0.1
LEAST_DEGREES_OF_FREEDOM = 10
# Strata with fewer patients, on average, cannot support parameters of their own.
LEAST_PER_STRATUM = 10


def is_matched(cohort: Cohort) -> bool:
    """Whether the strata are risk sets: their events share a time, at which all were at risk."""
    outcome, design = cohort.outcome, cohort.union_design
    if not design.strata or cohort.groups is not None or outcome.has_several_rows:
        return False
    if any(own.varying_terms or own.strata != design.strata for own in cohort.designs):
        return False
    if any(np.isnan(cohort.values[name]).any() for name in design.strata):
        return False
    stratum = cohort.stratum(design)
    n_sets = stratum.max() + 1
    if n_sets < LEAST_SETS or len(stratum) > MOST_PER_SET * n_sets:
        return False
    has_case = np.bincount(stratum, outcome.event > 0) > 0
    if np.mean(~has_case) > MOST_WITHOUT_CASE:
        return False
    time = set_times(cohort)
    at_risk = outcome.exit >= time
    if outcome.entry is not None:
        at_risk &= outcome.entry < time
    fits = np.where(outcome.event > 0, outcome.exit == time, at_risk)
    irregular = np.bincount(stratum, ~fits)[has_case] > 0
    return bool(irregular.mean() <= MOST_IRREGULAR and (outcome.event == 0).any())


def set_times(cohort: Cohort) -> Floats:
    """For each row, the time of its set's first event; or its own exit if the set has none."""
    outcome, stratum = cohort.outcome, cohort.stratum(cohort.union_design)
    first = np.full(stratum.max() + 1, np.inf)
    np.minimum.at(first, stratum[outcome.event > 0], outcome.exit[outcome.event > 0])
    return np.where(np.isfinite(first[stratum]), first[stratum], outcome.exit)


def without_strata(cohort: Cohort, frailty: str | None = None) -> Cohort:
    used = {name for column in cohort.union_design.columns for name in column.variables}
    kept = [name for name in cohort.variables if name in used]
    formulas = [
        str(replace(own, strata=(), absorbed=(), frailty=frailty)) for own in cohort.formulas
    ]
    return replace(
        cohort,
        formula=formulas[0] if isinstance(cohort.formula, str) else tuple(formulas),
        variables={name: cohort.variables[name] for name in kept},
        values={name: cohort.values[name] for name in kept},
        designs=tuple(replace(own, strata=()) for own in cohort.designs),
        imputation_designs=tuple(replace(own, strata=()) for own in cohort.imputation_designs),
    )


class MatchedSets(Sampling):
    is_sample = True
    keeps_times = False

    @property
    def features(self) -> Features:
        return {Feature.MATCHED: "matched sets"}

    def warn_of_risks(self) -> None:
        warn(
            "The data are matched sets, whose share of cases was chosen by the design, so this "
            "does not describe the cohort. For absolute risks, analyse the whole cohort with what "
            "was not measured imputed, or each sampled patient once with weights=.",
            DataWarning,
        )

    def working(self, cohort: Cohort) -> Cohort:
        """The cohort without its strata, in which period k is the grouped time (k − 1, k]."""
        period = _periods(set_times(cohort), cohort.outcome.event)
        outcome = replace(cohort.outcome, entry=period - 1, exit=period)
        unmatched = replace(without_strata(cohort), outcome=outcome)
        pooled = with_stand_ins(unmatched, _copied(cohort))
        # The periods say when a set was drawn, and nobody has outlived a hazard of theirs.
        times = {name: x for name, x in pooled.entry_terms.items() if name == "entry time"}
        return replace(pooled, entry_terms=times)

    def warn_before_imputing(self, cohort: Cohort) -> None:
        """Pooling the sets is right only if the imputation has whatever they were matched on.

        Otherwise a set's members are more alike than their covariates explain, as an F test shows.
        """
        stratum, time = cohort.stratum(cohort.union_design), set_times(cohort)
        complete = [
            v for v in complete_variables(cohort) if v.name not in cohort.union_design.strata
        ]
        rows = [v.predictors(cohort.values[v.name]) for v in complete]
        x = np.vstack(
            [np.ones(len(time)), cohort.outcome.event > 0, pd.Series(time).rank(), *rows]
        ).T
        for variable in cohort.incomplete:
            y = variable.to_model(cohort.values[variable.name])
            seen = ~np.isnan(y)
            y = pd.Series(y[seen]).rank().to_numpy()
            residuals = pd.Series(y - x[seen] @ np.linalg.lstsq(x[seen], y)[0])
            by_set = residuals.groupby(stratum[seen])
            df_between, df_within = by_set.ngroups - 1, len(y) - by_set.ngroups
            if min(df_between, df_within) < LEAST_DEGREES_OF_FREEDOM:
                continue
            means = by_set.transform("mean")
            between, within = (
                (means**2).sum() / df_between,
                ((residuals - means) ** 2).sum() / df_within,
            )
            alike = within < (1 - LEAST_CORRELATION) * residuals.var()
            if alike and special.fdtrc(df_between, df_within, between / max(within, 1e-300)) < 1e-3:
                warn(
                    f"The members of a matched set are more alike in {variable.name!r} than their "
                    "other covariates explain, so its imputations will weaken its effect. Name the "
                    "columns that they were matched on in auxiliary=.",
                    ImputationWarning,
                )

    def describe_sample(self, cohort: Cohort) -> Iterator[str]:
        cases = np.count_nonzero(cohort.outcome.event)
        yield (
            f"They were {cases} cases and {cohort.n_patients - cases} controls in "
            f"{cohort.n_strata} matched sets. Anyone in several sets is counted in each."
        )

    def describe_fit(self, cohort: Cohort, labels: Mapping[str, str], cite: Cite) -> Iterator[str]:
        yield (
            f"The strata were {cohort.n_strata} matched sets, so each case was compared only with "
            "its own controls."
        )

    def describe_working(self) -> Iterator[str]:
        yield (
            "To impute, we pooled the matched sets by their times, and made cases rare by adding "
            "copies of the controls. The copies had every incomplete covariate blank, and were "
            "not analysed."
        )


def warn_if_sets_ignored(analysed: Cohort, imputed: Cohort) -> None:
    """For a regression on imputations of matched sets."""
    if not all(own.strata for own in analysed.designs):
        warn(
            "The data are matched sets, but this formula does not stratify by "
            f"{listed(imputed.union_design.strata)}. It takes the sample for a cohort, which "
            "biases the hazard ratios. Keep its strata().",
            DataWarning,
        )


def warn_of_small_strata(cohort: Cohort) -> None:
    """For strata that are not pooled, such as matched sets that were not recognised."""
    design, count = cohort.union_design, cohort.n_strata
    if not cohort.incomplete or count < LEAST_SETS:
        return
    # A patient may pass through several, as through the numbers of episodes, and counts in each.
    patients = len(np.unique(count * cohort.outcome.patient + cohort.stratum(design)))
    if patients < LEAST_PER_STRATUM * count:
        warn(
            f"{listed(design.strata)} makes {count} strata of about {patients / count:.0f} "
            "patients. They are imputed as the strata of a cohort, and not as matched sets, which "
            "with so few in each can bias the hazard ratios badly. Case-control sets need one time "
            "of an event each, at which all their rows are at risk, so remove any without a case; "
            "and no tve() or repeated id. A matched cohort needs one column of sets, in no other "
            "term, and no sampling. Neither takes frailty(), subdistribution or method 'nnmi'.",
            ImputationWarning,
        )


def _periods(time: Floats, event: Ints) -> Floats:
    """Each row's period, from 1. Periods have about as many cases each."""
    count = int(np.clip(np.count_nonzero(event) // LEAST_CASES_PER_PERIOD, 1, MOST_PERIODS))
    cuts = np.quantile(time[event > 0], np.arange(1, count) / count, method="inverted_cdf")
    return 1.0 + np.searchsorted(np.unique(cuts[cuts < time[event > 0].max()]), time)


def _copied(cohort: Cohort) -> Ints:
    """The controls to copy, so that each set has about ``CONTROLS_PER_CASE`` for each case."""
    outcome, stratum = cohort.outcome, cohort.stratum(cohort.union_design)
    control = outcome.event == 0
    n_controls, n_cases = np.bincount(stratum, control), np.bincount(stratum, ~control)
    each = np.round(CONTROLS_PER_CASE * n_cases / np.maximum(n_controls, 1)).astype(int)
    return np.repeat(outcome.patient, control * np.maximum(each[stratum] - 1, 0))
