"""Open a saved fit, saved imputations or a saved risk model."""

from typing import TYPE_CHECKING

from bayesmi.columns.families import FAMILIES
from bayesmi.columns.measurement import Measurement
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import Covariate
from bayesmi.data.outcome import Outcome
from bayesmi.data.reading_scales import ReadingScale
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError, BayesmiWarning
from bayesmi.files.saved_format import Archive, read_archive, read_record
from bayesmi.files.writing import PathLike
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.formula.expression import Node
from bayesmi.formula.model_matrix import Column, Design, Part
from bayesmi.formula.splines import TimeBasis
from bayesmi.imputation.imputations import Imputations
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.pooling.data_sets import DataSets
from bayesmi.prognosis.calculator import Calculator, Development
from bayesmi.prognosis.equation import Equation
from bayesmi.prognosis.risk_model import RiskModel
from bayesmi.saved import version1
from bayesmi.saved.consistency import check_record
from bayesmi.saved.migrations import MIGRATIONS

if TYPE_CHECKING:
    from bayesmi.joint.interface import JointFit

_COHORT_CLASSES = (
    Cohort,
    Outcome,
    Variable,
    Design,
    Column,
    Part,
    Node,
    TimeBasis,
    ReadingScale,
    AddedTerm,
    Covariate,
    Measurement,
    StudyDesign,
)


def load(path: PathLike) -> "JointFit | Imputations | RiskModel":
    """Read what a ``save`` wrote: a ``JointFit``, an ``Imputations`` or a ``RiskModel``.

    The file holds only numbers and text, and its formula is parsed, never executed. Every field is
    checked before it is used. A fit that had not converged warns again.
    """
    archive = read_archive(path)
    try:
        if archive.header["kind"] == "risk model":
            return _risk_model(archive)
        return _fit(archive) if archive.header["kind"] == "fit" else _imputations(archive)
    except BayesmiError as error:
        raise BayesmiError(f"Cannot load {path}. {error}") from error
    except BayesmiWarning:  # The caller has made these errors.
        raise
    except Exception as error:
        raise BayesmiError(f"Cannot load {path}: its contents are damaged.") from error


def _imputations(archive: Archive) -> Imputations:
    if archive.version == 1:
        found: object = version1.imputations(archive)
    else:
        found = read_record(
            archive,
            [Imputations, DataSets, ImputationSpec, *_COHORT_CLASSES, *FAMILIES.values()],
            MIGRATIONS,
            _gap_model_classes,
        )
    if not isinstance(found, Imputations):
        raise TypeError(found)
    check_record(found)
    return found


def _risk_model(archive: Archive) -> RiskModel:
    classes = [RiskModel, Calculator, Development, Equation, *_COHORT_CLASSES, *FAMILIES.values()]
    found = read_record(archive, classes, MIGRATIONS, _gap_model_classes)
    if not isinstance(found, RiskModel):
        raise TypeError(found)
    check_record(found)
    return found


def _gap_model_classes() -> list[type]:
    """These import JAX, which only the joint model's files need."""
    from bayesmi.joint.posterior.gap_model import ChainOfCovariates, SomeLinks
    from bayesmi.joint.pytrees import PYTREES

    return [ChainOfCovariates, SomeLinks, *PYTREES]


def _fit(archive: Archive) -> "JointFit":
    # These import JAX.
    from bayesmi.joint.interface import SAVED_CLASSES, SavedFit, restore_fit
    from bayesmi.saved.fit_consistency import check_fit
    from bayesmi.saved.version1_fit import saved_fit

    if archive.version == 1:
        found: object = saved_fit(archive)
    else:
        found = read_record(
            archive, [*SAVED_CLASSES, *_COHORT_CLASSES, *FAMILIES.values()], MIGRATIONS
        )
    if not isinstance(found, SavedFit):
        raise TypeError(found)
    check_record(found)
    check_fit(found)
    return restore_fit(found)
