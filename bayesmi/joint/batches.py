"""The patients, dealt into batches of one shape for the sampler.

A batch's arrays fit the processor's cache, so a gradient's time and memory stay linear in the rows.
Sizes are padded up to a rung of a ladder, so that data sets of about the same size share compiled
code. Padding repeats a patient, with weight 0 and no gap.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Ints, repeated
from bayesmi.joint.data import Data, Room, among, assemble, padded
from bayesmi.joint.hazards.proportional import Hazards
from bayesmi.joint.model import Model

BATCH = 2000
# Fewer batches than this would not repay the code of their loop.
LEAST_BATCHES = 3
_RUNGS = (1.1, 1.35, 1.75, 2.2, 2.75, 3.4, 4.4, 5.5, 6.7, 8.6, 11)
# The shares of a batch for which a list of its patients may have room.
_SHARES = (1 / 8, 3 / 8, 5 / 8, 1)
_CELL_STEP = 6


class Batch(NamedTuple):
    patients: Ints  # of the cohort, in order. Padding follows them
    data: Data


def deal(model: Model, whole: Data) -> list[Batch]:
    """Patients with like gaps go to the batches in turn, so that each has about as many."""
    patients, n = whole.patients, len(whole.patients.weight)
    # Every batch has a gradient for each random effect.
    least = max(BATCH, sum(effect.information.size for effect in model.effects))
    count, size = math.ceil(n / least), rung(n + 1)
    if count < LEAST_BATCHES or whole.first_visit is not None:
        count = 1
    else:
        size = 8 + 64 * math.ceil(n / count / 64)
    n_rows = np.ones(n, int) if whole.patient_of_row is None else np.bincount(whole.patient_of_row)
    order = np.lexsort([n_rows, *patients.continuous.lacking, *patients.discrete.lacking])
    dealt = [np.sort(order[b::count]) for b in range(count)]

    lacking = [patients.continuous.lacking[:, own] for own in dealt]
    room = Room(
        incomplete=_room(max(own.any(axis=0).sum() for own in lacking), size),
        gaps=_room(max(own.sum(axis=1).max(initial=0) for own in lacking), size),
    )
    row_room, first_row = (
        rung(1 + max(n_rows[own].sum() for own in dealt)),
        n_rows.cumsum() - n_rows,
    )

    def batch(own: Ints) -> Batch:
        listed, is_real = padded(own, size, own[0]), 1.0 * (np.arange(size) < len(own))
        some = among(patients, listed)._replace(weight=is_real * patients.weight[listed])
        some.continuous.lacking[:] *= is_real
        some.discrete.lacking[:] *= is_real
        rows, owner, first_visit = listed, None, None
        if whole.patient_of_row is not None:
            owner, within = repeated(n_rows[own])
            rows = padded(first_row[own][owner] + within, row_room, first_row[own[0]])
            owner = padded(owner, row_room, size - 1)
        if whole.first_visit is not None:
            first_visit = np.r_[whole.first_visit, n:size]
        return Batch(own, assemble(model, some, among(whole.rows, rows), owner, first_visit, room))

    return [batch(own) for own in dealt]


def _room(count: int, size: int) -> int:
    """For that many of a batch's patients, and one more as padding."""
    return next(room for share in _SHARES if (room := 8 * math.ceil(share * size / 8)) > count)


def pad_model(model: Model) -> Model:
    """The same model, in shapes that do not depend on the ties and counts in these data."""

    def pad(part: Hazards) -> Hazards:
        baselines = [hazard.baseline for hazard in part.hazards]
        further = max(len(baseline.functions) for baseline in baselines) - model.intervals
        n_cells = model.intervals + _CELL_STEP * math.ceil(max(further, 0) / _CELL_STEP)
        most_rates = sum(len(baseline.index) * n_cells for baseline in baselines)
        return part.padded(n_cells, min(most_rates, rung(len(part.rate_prior.mean))))

    censoring = None if model.censoring is None else pad(model.censoring)
    return replace(model, causes=pad(model.causes), censoring=censoring)


def rung(size: int) -> int:
    """The next size up a ladder whose rungs avoid round numbers, where real sizes gather."""
    decade = 10 ** max(2, len(str(size)) - 1)
    return next(8 * math.ceil(step * decade / 8) for step in _RUNGS if step * decade >= size)
