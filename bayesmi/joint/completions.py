"""Completions: patients with a level for every discrete covariate.

A patient who lacks a binary and a three-level covariate has six. Summing the gaps out and Gibbs
sampling use the same densities, and differ only in which completions they list.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace, repeated
from bayesmi.data.cohort import Cohort
from bayesmi.joint.batches import rung
from bayesmi.joint.data import Data, padded
from bayesmi.joint.model import Model
from bayesmi.joint.terms import pick

ALWAYS_AFFORDABLE = 15_000


class Ties(NamedTuple):
    """The sum over completions when visits share the gaps of steady covariates.

    A *case* is a combination of the steady levels that a subject lacks. Given a case the visits are
    independent, so a visit's own gaps are summed out first, within a *cell*: one visit in one case.
    """

    cell: Ints  # of each completion
    case: Ints  # of each cell
    subject: Ints  # of each case
    first_visit: Ints  # of each subject


class Completions(NamedTuple):
    """The indexes are None when each patient has one completion, in order."""

    levels: Floats  # (discrete covariates, completions): the position of each one's level
    patient: Ints | None = None  # of each completion
    row: Ints | None = None  # each completion's rows in the data, end to end
    owner: Ints | None = None  # the completion of each of those rows; None if it has one row
    ties: Ties | None = None

    def total(self, by_row: Floats, xp: Namespace) -> Floats:
        """The sum over each completion's rows."""
        size = self.levels.shape[1]
        return by_row if self.owner is None else total_by(by_row, self.owner, size, xp)


def total_by(terms: Floats, group: Ints, size: int, xp: Namespace) -> Floats:
    """Sums along the last axis."""
    if xp is not np:
        totals = xp.zeros((*terms.shape[:-1], size)).at[..., group]
        return totals.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
    if terms.ndim > 1:
        return np.array([total_by(row, group, size, np) for row in terms])
    return np.bincount(group, terms, size).astype(float)


def log_total_by(terms: Floats, group: Ints, size: int, xp: Namespace) -> Floats:
    """log Σ exp by group, less the largest term so that nothing overflows."""
    if xp is np:
        top = np.full(size, -np.inf)
        np.maximum.at(top, group, terms)
    else:
        still = jax.lax.stop_gradient(terms)
        top = cast(Floats, jax.ops.segment_max(still, group, size, mode="promise_in_bounds"))
    return top + xp.log(total_by(xp.exp(terms - pick(top, group)), group, size, xp))


def one_each(data: Data, levels: Floats) -> Completions:
    """Every patient once, with the given levels."""
    return Completions(levels, owner=data.patient_of_row)


def completions_of(data: Data, patient: Ints, levels: Floats) -> Completions:
    """Completions of the listed patients, with every row of each."""
    if data.patient_of_row is None:
        return Completions(levels, patient, row=patient)
    n_rows = np.bincount(data.patient_of_row, minlength=len(data.patients.weight))
    if data.patients.weight[-1] == 0:
        n_rows[-1] = 0  # Those rows are padding.
    first_row = np.cumsum(n_rows) - n_rows
    owner, within = repeated(n_rows[patient])
    return Completions(levels, patient, first_row[patient][owner] + within, owner)


def all_completions(model: Model, data: Data, size: int | None = None) -> Completions:
    """Every combination of the levels that each patient lacks.

    Any spare ones, up to ``size``, go to the last patient, who must be padding.
    """
    recorded, variables = data.patients.discrete, [c.variable for c in model.discrete]
    if not variables:
        return one_each(data, recorded.scores)
    # A seed's imputations depend on this order, so saved fits need it to stay.
    order = sorted(
        range(len(variables)), key=lambda j: (variables[j].family.name, len(variables[j].levels))
    )
    n_levels = [len(variables[j].levels) for j in order]
    patient, codes = combinations(recorded.lacking[order], n_levels)
    if size is not None:
        codes = np.pad(codes, [(0, 0), (0, size - len(patient))])
        patient = padded(patient, size, len(data.patients.weight) - 1)
    levels = recorded.scores[:, patient] + codes[np.argsort(order)]

    found = completions_of(data, patient, levels)
    if data.first_visit is not None and model.steady_factors:
        steady = [levels[model.discrete.index(covariate)] for covariate in model.steady_factors]
        return found._replace(ties=_ties(patient, data.first_visit[patient], steady))
    return found


def padded_completions(model: Model, batches: Sequence[Data]) -> list[Completions]:
    """``all_completions`` of each batch, in one shape."""
    n_levels = np.reshape([len(c.variable.levels) for c in model.discrete], (-1, 1))
    counts = [(n_levels**data.patients.discrete.lacking).prod(axis=0) for data in batches]
    size = _room(len(counts[0]), int(max(own.sum() for own in counts)))
    return with_spare_rows([all_completions(model, data, size) for data in batches])


def with_spare_rows(listed: Sequence[Completions]) -> list[Completions]:
    """With as many rows each. The spare ones go to the last completion, which must be padding."""
    found = []
    size = rung(max(0 if own.row is None else len(own.row) for own in listed))
    for own in listed:
        if own.row is None or own.owner is None or own.ties is not None:
            found.append(own)
        else:
            owner = padded(own.owner, size, own.levels.shape[1] - 1)
            found.append(own._replace(row=padded(own.row, size, 0), owner=owner))
    return found


def case_densities(joint: Floats, ties: Ties, xp: Namespace) -> Floats:
    """The log density of each case, from that of each completion."""
    by_cell = log_total_by(joint, ties.cell, len(ties.case), xp)
    return total_by(by_cell, ties.case, len(ties.subject), xp)


def _ties(visit: Ints, first_visit: Ints, steady: Sequence[Floats]) -> Ties:
    """The arguments run over completions."""
    of_case, case = _distinct([first_visit, *steady])
    of_cell, cell = _distinct([visit, case])
    first, subject = np.unique(first_visit[of_case], return_inverse=True)
    return Ties(cell, case[of_cell], subject, first)


def _distinct(rows: Sequence[Floats | Ints]) -> tuple[Ints, Ints]:
    """Where each distinct column first comes, and which of them each column is."""
    _, first, which = np.unique(np.array(rows), return_index=True, return_inverse=True, axis=1)
    return first, which.ravel()


def _room(n_patients: int, n_completions: int) -> int:
    """Room for a fifth more completions than patients, or 2, 4 or 8 fifths; else the next rung."""
    for fifths in (1, 2, 4, 8):
        size = n_patients + math.ceil(n_patients * fifths / 5)
        if size >= n_completions:
            return size
    return rung(n_completions)


def combinations(lacking: Floats, n_levels: Sequence[int]) -> tuple[Ints, Ints]:
    """Count through the levels that each patient lacks, as the digits of a number.

    ``lacking`` is (covariates, patients). Returns the patient of each combination, and its levels
    (covariates, combinations), which are 0 for a covariate that the patient has.
    """
    base = np.where(lacking > 0, np.reshape(n_levels, (-1, 1)), 1).astype(int)
    patient, number = repeated(base.prod(axis=0))
    place_value = np.cumprod(base, axis=0) // base
    return patient, number // place_value[:, patient] % base[:, patient]


def count_completions(model: Model, cohort: Cohort) -> float:
    counts = np.ones(cohort.n_patients)
    for covariate in model.discrete:
        counts[cohort.gaps[covariate.name]] *= len(covariate.variable.levels)
    return float(counts.sum())


def cheaper_method(model: Model, cohort: Cohort) -> str:
    """The cheaper way to a given effective sample size, by rows evaluated per gradient.

    Gibbs evaluates each patient once, plus a sweep that costs about a tenth as much per gap and
    level. It needs some three times the iterations. Small sums are always marginalised.
    """
    if model.steady_factors:
        return "marginalise"
    sweep = sum(len(cohort.gaps[c.name]) * len(c.variable.levels) for c in model.discrete)
    gibbs = 3 * (cohort.n_patients + sweep / 10)
    affordable = count_completions(model, cohort) <= max(gibbs, ALWAYS_AFFORDABLE)
    return "marginalise" if affordable else "gibbs"
