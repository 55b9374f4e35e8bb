"""A method for missing covariates with all of its options, read once from keyword arguments."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesmi.data.cohort import Cohort, auxiliary_names
from bayesmi.data.covariate import Covariate, read_covariates
from bayesmi.design.combinations import Feature, Features, refuse_conflicts
from bayesmi.design.matched_cohort import is_matched_cohort
from bayesmi.design.matched_sets import is_matched
from bayesmi.design.shared_rows import has_shared_rows
from bayesmi.design.study_design import DESIGN_OPTIONS, StudyDesign
from bayesmi.errors import check_choice, listed

CENSORING = ("model", "independent")

COVARIATE_OPTIONS = ("families", "auxiliary")
SAMPLER_OPTIONS = ("chains", "draws", "warmup", "discrete", "sampler")
# Each method's own. Their defaults are in the signature of its function.
OPTIONS = {
    "bayes": (
        "censoring",
        "intervals",
        "priors",
        "grouped_times",
        "flexible",
        "added_terms",
        "covariates",
        "delta",
        *SAMPLER_OPTIONS,
    ),
    "smc": ("censoring", "iterations", "proposals", "grouped_times"),
    "fcs": ("outcome", "h1", "censoring", "iterations"),
    "pmm": ("donors", "outcome", "h1", "censoring", "iterations"),
    "nnmi": ("neighbours", "weights", "covariate_model", "missing_model"),
    "aipw": ("bootstrap", "covariate_model", "missing_model"),
}
METHODS = tuple(name for name in OPTIONS if name != "aipw")  # those that impute


@dataclass(frozen=True)
class ImputationSpec:
    """Imputations keep this, and save it."""

    method: str
    study: StudyDesign = field(default_factory=StudyDesign)  # as asked for; see ``study_of``
    covariates: Mapping[str, Covariate] = field(default_factory=dict)  # with families and deltas
    auxiliary: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # the method's own, where given

    @property
    def models_censoring(self) -> bool:
        default = "model" if self.method == "bayes" else "independent"
        return bool(self.options.get("censoring", default) == "model")

    @property
    def families(self) -> dict[str, str]:
        return {name: own.family for name, own in self.covariates.items() if own.family}

    @property
    def readings(self) -> dict[str, tuple[str, ...]]:
        return {name: tuple(own.readings) for name, own in self.covariates.items() if own.readings}

    @property
    def columns(self) -> set[str]:
        """Those that the options name, and that ``~ .`` therefore leaves out."""
        ends = (end for own in self.covariates.values() for end in own.between or ())
        readings = (name for own in self.readings.values() for name in own)
        limits = (end for end in ends if isinstance(end, str))
        return {*self.auxiliary, *limits, *readings, *self.study.sampling.columns}

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that make it again."""
        design = {name: getattr(self.study, name) for name in DESIGN_OPTIONS}
        found = {name: value for name, value in design.items() if value is not None}
        if self.method == "bayes":
            found["covariates"] = self.covariates
        else:
            found["families"] = self.families
        return {**found, "auxiliary": self.auxiliary, **self.options}

    @property
    def features(self) -> Features:
        found = dict(self.study.features)
        if self.method != "bayes":
            kind = {"nnmi": Feature.NNMI, "aipw": Feature.AIPW}.get(self.method, Feature.CHAINED)
            found[kind] = f"method {self.method!r}"
        if self.readings:
            found[Feature.READINGS] = f"the readings of {listed(self.readings)}"
        return found

    def study_of(self, cohort: Cohort) -> StudyDesign:
        """The design, with what the strata or the groups turn out to be."""
        study, is_plain = self.study, self.study.subdistribution is None
        if self.method in ("nnmi", "aipw"):
            return study
        if is_plain and is_matched(cohort):
            return replace(study, matched=True)
        if study.sampling.is_sample:
            return study
        if is_plain and is_matched_cohort(cohort):
            return replace(study, matched_cohort=True)
        models_each_row = is_plain and self.method == "bayes"
        return replace(study, shared_rows=has_shared_rows(cohort, models_each_row))


def option_names(method: str) -> tuple[str, ...]:
    return (*OPTIONS[method], *COVARIATE_OPTIONS, *DESIGN_OPTIONS)


def read_spec(method: str, arguments: Mapping[str, Any]) -> ImputationSpec:
    """Refuses an unknown option, or a conflict. A method checks its own options' values."""
    check_choice("method", method, OPTIONS)
    given = dict(arguments)
    covariates = read_covariates(
        given.get("covariates"), given.pop("families", None), given.get("delta")
    )
    # nnmi has weights of its own, which name no column.
    own_weights = method == "nnmi" and not isinstance(given.get("weights"), str | None)
    design = [name for name in DESIGN_OPTIONS if not (own_weights and name == "weights")]
    study = StudyDesign(**{name: given.pop(name, None) for name in design})
    censoring = given.get("censoring", "model")
    if study.subdistribution is None or not isinstance(censoring, str):
        check_choice("value of censoring", censoring, CENSORING)
    elif censoring not in CENSORING:
        study = replace(study, censoring=censoring)
    auxiliary = auxiliary_names(given.pop("auxiliary", ()))
    options = {name: _kept(x) for name, x in given.items() if name not in ("covariates", "delta")}
    spec = ImputationSpec(method, study, covariates, auxiliary, options)
    refuse_conflicts(spec.features)
    for name in given:
        check_choice("option", name, option_names(method))
    return spec


def _kept(value: object) -> object:
    """A list, an array or the like becomes a tuple, which cannot change and can be saved."""
    if isinstance(value, Collection) and not isinstance(value, str | Mapping):
        return tuple(map(_kept, value))
    return value.item() if isinstance(value, np.generic) else value
