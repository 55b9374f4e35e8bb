"""The one table of features that cannot be combined. docs/designs.md prints it."""

from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

from bayesmi.columns.frame import name_rows
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, quoted


class Feature(Enum):
    """Each value is its name in the manual."""

    FINE_GRAY = "a Fine–Gray model"
    WEIGHTS = "`weights=`"
    SUBCOHORT = "`subcohort=`"
    MATCHED = "matched sets"
    LATE_ENTRY = "delayed entry"
    SEVERAL_ROWS = "several rows per patient"
    TVE = "`tve()`"
    OFFSET = "`offset()`"
    FRAILTY = "`frailty()`"
    CLUSTER = "`cluster()`"
    ROBUST = "`robust=True`"
    EXACT = '`ties="exact"`'
    READINGS = "`readings=`"
    VISITS = "gaps in a covariate that changes"
    CHAINED = "`smc`, `fcs`, `pmm`"
    NNMI = "`nnmi`"
    AIPW = "`aipw`"


Features = Mapping[Feature, str]
"""Those that a call has, each with words that say where."""


class Conflict(NamedTuple):
    """Nothing in ``these`` goes with anything in ``those``."""

    these: tuple[Feature, ...]
    those: tuple[Feature, ...]
    reason: str
    cure: str


_SAMPLES = (Feature.WEIGHTS, Feature.SUBCOHORT)
_COMPARATORS = (Feature.CHAINED, Feature.NNMI, Feature.AIPW)

CONFLICTS = (
    Conflict(
        (Feature.WEIGHTS,),
        (Feature.SUBCOHORT,),
        "each says how the sample was drawn",
        "For a stratified case-cohort sample give weights alone: 1 for a case, and otherwise one "
        "over the share that was sampled.",
    ),
    Conflict(
        (Feature.MATCHED,),
        _SAMPLES,
        "the sets allow for their own sampling",
        "Impute without weights= and subcohort=.",
    ),
    Conflict(
        (Feature.FINE_GRAY,),
        (Feature.SEVERAL_ROWS, Feature.LATE_ENTRY),
        "whoever had a competing event before a row starts belongs in its risk set, but is not in "
        "the data",
        "Use cause-specific hazards, or one row for each patient from time 0.",
    ),
    Conflict(
        (Feature.FRAILTY,),
        (Feature.FINE_GRAY, *_SAMPLES, Feature.MATCHED),
        "its variance needs the cause-specific hazards of whole groups",
        "Use cluster() or strata() in the frailty's place.",
    ),
    Conflict(
        (Feature.FRAILTY,),
        (Feature.CLUSTER, Feature.ROBUST),
        "a frailty models the dependence that a sandwich variance only allows for",
        "Keep one of them.",
    ),
    Conflict(
        (Feature.EXACT,),
        (
            Feature.FINE_GRAY,
            *_SAMPLES,
            Feature.TVE,
            Feature.FRAILTY,
            Feature.CLUSTER,
            Feature.ROBUST,
        ),
        "the exact likelihood is that of independent, unweighted patients with constant effects",
        "Use ties='efron'.",
    ),
    Conflict(
        (Feature.VISITS,),
        (*_SAMPLES, Feature.READINGS),
        "its mixed model needs a whole cohort, and covariates that are measured without error",
        "Complete that column first, or use its value at entry.",
    ),
    Conflict(
        _COMPARATORS,
        (Feature.FRAILTY,),
        "the method has no random effects",
        "Use impute() with method='bayes', or strata() in the frailty's place.",
    ),
    Conflict(
        _COMPARATORS,
        (Feature.VISITS,),
        "the method imputes only baseline covariates",
        "Use impute() with method='bayes', or the column's value at entry.",
    ),
    Conflict(
        _COMPARATORS,
        (Feature.READINGS,),
        "the method has no model of measurement error",
        "Use method='bayes'; or if the true value is known for some patients, name the readings "
        "in auxiliary= instead.",
    ),
    Conflict(
        (Feature.NNMI, Feature.AIPW),
        (Feature.FINE_GRAY, *_SAMPLES),
        "its working models are those of a whole cohort's cause-specific hazards",
        "Use 'bayes', 'smc', 'fcs' or 'pmm'.",
    ),
    Conflict(
        (Feature.AIPW,),
        (Feature.SEVERAL_ROWS, Feature.TVE, Feature.OFFSET, Feature.CLUSTER),
        "it resamples independent rows, and solves the equations of a plain Cox model",
        "Use an imputation method.",
    ),
)


def refuse_conflicts(features: Features) -> None:
    for these, those, reason, cure in CONFLICTS:
        this = next((features[own] for own in these if own in features), None)
        that = next((features[own] for own in those if own in features), None)
        if this and that:
            raise BayesmiError(f"Cannot combine {this} with {that}: {reason}. {cure}")


def cohort_features(cohort: Cohort) -> Features:
    """Those of the formula and the outcome."""
    found, start = {}, cohort.outcome.start
    if cohort.groups is not None:
        found[Feature.FRAILTY] = f"frailty({quoted(cohort.groups.name)})"
    if cohort.cluster is not None:
        found[Feature.CLUSTER] = f"cluster({quoted(cohort.cluster)})"
    if any(design.distinct_bases for design in cohort.designs):
        found[Feature.TVE] = "tve()"
    if any(design.offsets for design in cohort.designs):
        found[Feature.OFFSET] = "offset()"
    if cohort.outcome.has_several_rows:
        found[Feature.SEVERAL_ROWS] = "several rows per patient"
    if (late := start > start.min()).any():
        found[Feature.LATE_ENTRY] = f"delayed entry, in {name_rows(cohort.frame, late)}"
    return found
