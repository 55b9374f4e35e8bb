"""Fine–Gray models to set beside a cause-specific analysis. Each needs its own imputations."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from bayesmi.analysis.cox import CoxResult
from bayesmi.errors import BayesmiError
from bayesmi.imputation.imputations import Imputations, data_sets, read_seed, spec_of
from bayesmi.imputation.spec import ImputationSpec, read_spec
from bayesmi.workflow.analyses import Analysis, fit_as_imputed
from bayesmi.workflow.impute import impute_by


class Pooling(NamedTuple):
    imputations: Imputations
    result: CoxResult


def for_subdistribution(spec: ImputationSpec, cause: Hashable) -> ImputationSpec:
    """The same method and options, for one cause's Fine–Gray model."""
    if spec.study.subdistribution is not None:
        raise BayesmiError(
            "Fine–Gray models are set beside cause-specific ones, so the main analysis can have no "
            "subdistribution. Leave that out."
        )
    return read_spec(spec.method, spec.arguments | {"subdistribution": cause})


def pool_fine_gray(main: Imputations, wanted: Imputations | Hashable, ties: str) -> Pooling:
    """``wanted`` is a cause to impute for as ``main`` was, or imputations for one."""
    own = wanted if isinstance(wanted, Imputations) else _imputed_alike(main, wanted)
    study, of_main = data_sets(own).study, data_sets(main).study
    is_alike = replace(study, subdistribution=None, censoring=None) == of_main
    has_same_data = own.formula == main.formula and own.data.equals(main.data)
    if study.subdistribution is None or not (is_alike and has_same_data):
        raise BayesmiError(
            "fine_gray takes causes, or imputations that were made with subdistribution=. Those "
            "need the formula, data and sampling of the main ones, which can have no "
            "subdistribution."
        )
    return Pooling(own, fit_as_imputed(own, Analysis(ties)))


def _imputed_alike(main: Imputations, cause: Hashable) -> Imputations:
    spec = spec_of(main)
    if spec is None:
        raise BayesmiError(
            "The options of these imputations are not known, so they cannot be made again. Give "
            "fine_gray the result of impute(formula, data, subdistribution=cause)."
        )
    own = for_subdistribution(spec, cause)
    return impute_by(main.formula, main.data, own, main.m, read_seed(main.seed), progress=True)
