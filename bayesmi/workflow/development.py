"""The whole procedure that makes a risk model from some patients: impute, select and fit."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmi.analysis.backward_selection import AIC_ALPHA, read_kept, select_backward
from bayesmi.analysis.cox import fits_of
from bayesmi.analysis.fine_gray import fit_as_designed
from bayesmi.arrays import Ints
from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import Covariate
from bayesmi.errors import BayesmiError, BayesmiWarning, DataWarning, check_choice
from bayesmi.imputation.imputations import count_imputations, data_sets
from bayesmi.imputation.reader import read_for_imputation
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.pooling.data_sets import DataSets, Origin
from bayesmi.prognosis.building import extended
from bayesmi.prognosis.risk_model import RiskModel, calculator_of
from bayesmi.workflow.impute import impute_by
from bayesmi.workflow.workers import ONE_AT_A_TIME

if TYPE_CHECKING:
    from bayesmi.joint.specifying import Specified


class Backward(NamedTuple):
    alpha: float
    keep: tuple[str, ...]


def read_select(select: object, cohort: Cohort) -> Backward | None:
    if select is None or select is False:
        return None
    given: Mapping[str, Any] = {} if select is True else {"alpha": select}
    if isinstance(select, Mapping):
        given = select
    for name in given:
        check_choice("option of select", name, Backward._fields)
    alpha = given.get("alpha", AIC_ALPHA)
    kept = read_kept(cohort, alpha, given.get("keep", ()))
    return Backward(float(alpha), tuple(sorted(kept)))


class Developed(NamedTuple):
    """``model`` is None after an ``error``."""

    number: int
    model: RiskModel | None
    warned: Iterable[tuple[str, str]]  # the name of each warning's class, and its text
    error: str = ""


@dataclass(frozen=True, eq=False)
class Recipe:
    cohort: Cohort  # everyone
    spec: ImputationSpec
    m: int | None
    select: Backward | None
    ties: str
    time: float
    needs_gap_model: bool
    joint: "Specified | None" = None

    @property
    def runs_chains(self) -> bool:
        return self.spec.method == "bayes" and bool(self.cohort.incomplete)

    def with_joint_model(self, progress: bool) -> "Recipe":
        """Samples with no repeated patient then share the model's form, and so its compiled code.

        That form is chosen from everyone. Its parameters come from the sample alone.
        """
        from bayesmi.joint.interface import specify_spec

        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found = specify_spec(self.cohort.formula, self.cohort.frame, self.spec, progress)
        return replace(self, joint=found)

    def develop(self, number: int, patients: Ints, seed: int) -> Developed:
        model, error = None, ""
        with ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayesmiWarning)
            try:
                model = self._model(self._completed(patients, seed))
            except BayesmiError as failure:
                error = str(failure)
        ours = (own for own in caught if issubclass(own.category, BayesmiWarning))
        warned = dict.fromkeys((own.category.__name__, str(own.message)) for own in ours)
        return Developed(number, model, list(warned), error)

    def _sample(self, patients: Ints) -> tuple[pd.DataFrame, ImputationSpec]:
        """The rows of these patients. One who is listed twice becomes two."""
        cohort, spec, name = self.cohort, self.spec, self.cohort.formulas[0].response.id
        if _has_repeats(patients):
            rows, owner = cohort.outcome.rows_of(patients)
            frame = cohort.frame.iloc[rows]
            return (frame if name is None else frame.assign(**{name: owner})), spec
        kept = np.isin(cohort.outcome.patient, patients)
        return cohort.frame[kept], replace(spec, study=spec.study.of_rows(cohort.frame, kept, name))

    def _keeping_numbers(self, spec: ImputationSpec, patients: Ints) -> ImputationSpec:
        """A sample with two of a number's values must not take it as binary, and refuse a third."""
        covariates = dict(spec.covariates)
        for name, variable in self.cohort.variables.items():
            count = pd.Series(self.cohort.baseline[name][patients]).nunique()
            if not variable.levels and count == 2:
                own = covariates.get(name, Covariate())
                covariates[name] = replace(own, family=variable.family.name)
        return replace(spec, covariates=covariates)

    def _completed(self, patients: Ints, seed: int) -> DataSets:
        frame, spec = self._sample(patients)
        spec = self._keeping_numbers(spec, patients)
        with warnings.catch_warnings(action="ignore"):
            cohort = read_for_imputation(self.cohort.formula, frame, spec)
        sets = DataSets(cohort, study=spec.study)
        if not cohort.incomplete:
            return sets
        if self.joint is None or _has_repeats(patients):
            sets = data_sets(impute_by(cohort.formula, frame, spec, self.m, seed, progress=False))
        else:
            sets = self._by_joint_model(self.joint, sets, patients, seed)
        return replace(sets, origin=Origin(sets, spec.method))

    def _by_joint_model(
        self, joint: "Specified", sample: DataSets, patients: Ints, seed: int
    ) -> DataSets:
        from bayesmi.joint.folds import impute_without
        from bayesmi.joint.interface import fit_specified

        left_out = ~np.isin(np.arange(self.cohort.n_patients), patients)
        m = count_imputations(self.cohort, self.m)
        if not left_out.any():
            return data_sets(fit_specified(joint, self.spec, m, seed, False).impute(m))
        whole = impute_without(joint, self.spec, left_out, m, seed)
        kept = ~left_out[self.cohort.outcome.patient]
        cells = {
            name: whole.cells[name][:, kept[np.isnan(self.cohort.values[name])]]
            for name in sample.cohort.gaps
        }
        cohort = replace(sample.cohort, variables=whole.cohort.variables)
        return replace(whole, cohort=cohort, cells=cells, study=sample.study)

    def _model(self, sets: DataSets) -> RiskModel:
        if self.select is None:
            result = fit_as_designed(sets, self.ties)
        else:
            result = select_backward(sets, *self.select, self.ties).result
        model = result.risk_model(times=self.time)
        if not self.needs_gap_model or calculator_of(model).gap_model is not None:
            return model
        from bayesmi.joint.posterior.gap_model import ChainOfCovariates

        gap_model = extended(ChainOfCovariates(), fits_of(result).sets)
        return RiskModel(replace(calculator_of(model), gap_model=gap_model))


def _has_repeats(patients: Ints) -> bool:
    return len(np.unique(patients)) < len(patients)
