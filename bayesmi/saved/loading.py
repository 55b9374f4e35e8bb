"""Open a saved fit or saved imputations."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from bayesmi.columns.families import FAMILIES
from bayesmi.columns.measurement import Measurement
from bayesmi.columns.variables import Variable
from bayesmi.data.cohort import Cohort
from bayesmi.data.covariate import Covariate
from bayesmi.data.outcome import Outcome
from bayesmi.data.reading_scales import ReadingScale
from bayesmi.design.study_design import StudyDesign
from bayesmi.errors import BayesmiError
from bayesmi.files.saved_format import Archive, read_archive, read_record
from bayesmi.files.writing import PathLike
from bayesmi.formula.added_terms import AddedTerm
from bayesmi.formula.expression import Node, check_functions
from bayesmi.formula.model_matrix import Column, Design, Part
from bayesmi.formula.splines import TimeBasis
from bayesmi.imputation.imputations import Imputations, data_sets
from bayesmi.imputation.spec import ImputationSpec
from bayesmi.pooling.data_sets import DataSets
from bayesmi.saved import version1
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


def load(path: PathLike) -> "JointFit | Imputations":
    """Read what ``fit.save`` or ``imputations.save`` wrote: a ``JointFit`` or an ``Imputations``.

    The file holds only numbers and text, and its formula is parsed, never executed. A fit that
    had not converged warns again.
    """
    archive = read_archive(path)
    try:
        return _fit(archive) if archive.header["kind"] == "fit" else _imputations(archive)
    except BayesmiError as error:
        raise BayesmiError(f"Cannot load {path}. {error}") from error
    except (AttributeError, KeyError, TypeError, ValueError, IndexError) as error:
        raise BayesmiError(f"Cannot load {path}: its contents are damaged.") from error


def _imputations(archive: Archive) -> Imputations:
    if archive.version == 1:
        found: object = version1.imputations(archive)
    else:
        found = read_record(
            archive,
            [Imputations, DataSets, ImputationSpec, *_COHORT_CLASSES, *FAMILIES.values()],
            MIGRATIONS,
        )
    if not isinstance(found, Imputations):
        raise TypeError(found)
    cohort, cells = data_sets(found).cohort, data_sets(found).cells
    _check_cohort(cohort)
    shapes = {name: (found.m, np.isnan(cohort.values[name]).sum()) for name in cohort.gaps}
    version1.require(shapes == {name: x.shape for name, x in cells.items()})
    return found


def _fit(archive: Archive) -> "JointFit":
    # These import JAX, which imputations do not need.
    from bayesmi.joint.interface import SAVED_CLASSES, SavedFit, restore_fit
    from bayesmi.saved.version1_fit import saved_fit

    if archive.version == 1:
        found: object = saved_fit(archive)
    else:
        found = read_record(
            archive, [*SAVED_CLASSES, *_COHORT_CLASSES, *FAMILIES.values()], MIGRATIONS
        )
    if not isinstance(found, SavedFit):
        raise TypeError(found)
    model, parameters = found.specified.model, found.draws.parameters
    _check_cohort(found.specified.cohort)
    _check_columns([*model.design.columns, *model.predictors.columns])
    expected = model.site_values({site: prior.mean for site, prior in model.priors.items()})
    expected |= {own.site: own.information.ravel() for own in model.effects if not own.latent}
    shapes = {site: (*found.draws.shape, *x.shape) for site, x in expected.items()}
    version1.require(shapes == {site: x.shape for site, x in parameters.items()})
    has_refit = model.causes.added is not None or bool(found.refit)
    refitted = model.causes.without_added().priors if has_refit else {}
    version1.require(
        {s: shapes[s] for s in refitted} == {s: x.shape for s, x in found.refit.items()}
    )
    return restore_fit(found)


def _check_cohort(cohort: Cohort) -> None:
    version1.require(len(cohort.formulas) == len(cohort.designs))
    for design in (*cohort.designs, *cohort.imputation_designs):
        _check_columns(design.columns)


def _check_columns(columns: Iterable[Column]) -> None:
    """A saved term may call only the functions that a formula may."""
    for column in columns:
        for part in column.parts:
            check_functions(part.tree)
