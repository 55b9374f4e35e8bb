"""From coefficients and their completed data sets to a risk model.

The baseline hazard is Breslow's or Efron's estimate at those coefficients, averaged over the data
sets. It is kept on a grid of round times, and not at each patient's own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bayesmi.arrays import Floats
from bayesmi.data.gap_model import GapModel
from bayesmi.data.outcome import TIE_TOLERANCE
from bayesmi.errors import BayesmiError
from bayesmi.formula.model_matrix import Design
from bayesmi.likelihood.partial_likelihood import PartialLikelihood
from bayesmi.machine import serial_blas
from bayesmi.pooling.data_sets import DataSets
from bayesmi.prognosis.calculator import Calculator, Development
from bayesmi.prognosis.equation import SLOPES, Equation
from bayesmi.survival.cox.fit import fitted_causes, risk_sets_of_study
from bayesmi.survival.probabilities import read_times

N_TIMES = 1000
N_ROUND_STEPS = 10  # at most
N_EVENT_STEPS = 20
MOST_DATA_SETS = 20
LEAST_TIED = 2
JUMP_WIDTH = 1e-7  # as a share of its time; wider than the rounding noise that ties times


def round_times(end: float, count: int) -> Floats:
    """0 and ``count`` multiples of 1, 2 or 5 times a power of ten, which reach ``end``."""
    power = math.floor(math.log10(end / count))
    step = next(own for own in (1, 2, 5, 10) if own * count * 10.0**power >= end * (1 - 1e-9))
    return np.round(np.arange(count + 1) * step * 10.0**power, 1 - power)


def _grid(end: float, event_times: Floats) -> tuple[Floats, Floats]:
    """Round times. But a time that many events share, such as day 365, replaces the next.

    Those shared times are returned too, the commonest first.
    """
    grid = round_times(end, N_TIMES)
    times, counts = np.unique(event_times, return_counts=True)
    cell = np.searchsorted(grid * (1 + TIE_TOLERANCE), times)
    is_shared = counts >= max(LEAST_TIED, len(event_times) / N_TIMES)
    is_shared &= counts > np.bincount(cell, counts)[cell] / 2
    grid[cell[is_shared]] = times[is_shared]
    return grid, times[is_shared][np.argsort(-counts[is_shared], kind="stable")]


def _with_jumps(grid: Floats, shared: Floats, event_times: Floats) -> Floats:
    """With a time just before each shared one, so that none of its hazard accrues earlier.

    Each takes the place of a time where the baseline is flat, for as long as there are any.
    """
    edges = shared[shared > 0] * (1 - JUMP_WIDTH)
    while True:
        finer = np.union1d(grid, edges)
        cell = np.searchsorted(finer * (1 + TIE_TOLERANCE), event_times)
        flat = np.setdiff1d(np.arange(1, len(finer) - 1), [cell - 1, cell])
        excess = len(finer) - len(grid)
        if excess <= len(flat):
            return np.delete(finer, flat[len(flat) - excess :])
        edges = edges[: len(flat) - excess]


def check_has_risks(sets: DataSets) -> None:
    if not sets.study.sampling_in(_source(sets).cohort).keeps_times:
        raise BayesmiError(
            "Matched sets give hazard ratios but no absolute risk, since the design chose the "
            "share of cases. For a risk model, use the whole cohort or a weighted sample."
        )


@serial_blas()
def build_calculator(
    sets: DataSets,
    designs: Sequence[Design],
    coefs: Sequence[Floats],
    ties: str,
    times: ArrayLike | None,
) -> Calculator:
    """``designs`` and ``coefs`` are those of the fitted causes."""
    check_has_risks(sets)
    cohort, outcome, causes = sets.cohort, sets.cohort.outcome, fitted_causes(sets)
    end = float(outcome.exit.max())
    even = round_times(end, N_ROUND_STEPS)
    horizons = even[(even > 0) & (even <= end)] if times is None else np.unique(read_times(times))
    if horizons.max() > end + TIE_TOLERANCE * max(1.0, end):
        raise BayesmiError(
            f"The time {horizons.max():.10g} is past follow-up, which ends at {end:.10g}."
        )
    cuts = [t for d in designs for b in d.distinct_bases if b.form == "step" for t in b.knots]
    marks = np.r_[even[even < end], horizons, cuts, end]
    event_times = outcome.exit[outcome.event > 0]
    rounded, shared = _grid(end, event_times)
    grid = np.union1d(rounded, marks)
    shares = np.linspace(0, 1, N_EVENT_STEPS + 1)[1:-1]
    quantiles = np.quantile(event_times, shares)
    steps = np.union1d(grid[np.searchsorted(grid, quantiles)], marks)
    grid = np.union1d(_with_jumps(rounded, shared, event_times), steps)

    fitted = zip(causes, designs, coefs, strict=True)
    equations = tuple(_equation(sets, k, design, coef, ties, grid) for k, design, coef in fitted)
    used = {name for design in designs for name in design.variables}
    development = Development(
        formulas=(cohort.formula,) if isinstance(cohort.formula, str) else tuple(cohort.formula),
        causes=outcome.causes,
        n_patients=cohort.n_patients,
        n_events=tuple(int(np.sum(outcome.event == k + 1)) for k in causes),
        study=sets.study,
        method=sets.origin.method if sets.origin else "bayes" if sets.cells else None,
        is_grouped=cohort.groups is not None,
    )
    variables = {name: own for name, own in cohort.variables.items() if name in used}
    # A new patient's derived column cannot be made from the values that fill the gaps.
    source = None if cohort.blends else _source(sets).gap_model
    gap_model = None if source is None else extended(source, sets)
    return Calculator(equations, variables, steps, horizons, development, gap_model)


def extended(gap_model: GapModel, sets: DataSets) -> GapModel:
    """With a model for every covariate of the analysis and of its imputation."""
    source, cohort = _source(sets), sets.cohort
    variables, values = {**source.cohort.variables, **cohort.variables}, source.values(0)
    whole = replace(source.cohort, variables=variables, values=values | sets.values(0), readings={})
    return gap_model.extended(whole, sets.weights[cohort.outcome.first])


def _source(sets: DataSets) -> DataSets:
    return sets if sets.origin is None else sets.origin.sets


def _equation(
    sets: DataSets, k: int, design: Design, coef: Floats, ties: str, grid: Floats
) -> Equation:
    cohort, stratum = sets.cohort, sets.cohort.stratum(design)
    risk = sets.study.sampling.cohort_risk_sets(cohort, risk_sets_of_study(sets, design, k))
    centre, count = design.matrix(sets.values(0)).mean(axis=0), min(sets.m, MOST_DATA_SETS)
    hazards = np.zeros((len(SLOPES), len(risk.time)))
    for i in range(count):
        values = sets.values(own := i * sets.m // count)
        if sets.own_weights is not None:
            risk = risk_sets_of_study(sets.as_weighted(own), design, k)
        matrix, risk = design.matrix(values) - centre, risk.with_offsets(values)
        for total, slope in zip(hazards, SLOPES, strict=True):
            at = PartialLikelihood(risk, matrix, slope * coef, ties)
            while finer := risk.refined(at.weights):
                risk, at = finer, PartialLikelihood(finer, matrix, slope * coef, ties)
            total += at.hazard / count
    _, first = np.unique(stratum, return_index=True)
    jumps = np.zeros((len(SLOPES), len(first), len(grid)))
    cell = np.searchsorted(grid * (1 + TIE_TOLERANCE), risk.time)
    for table, total in zip(jumps, hazards, strict=True):
        np.add.at(table, (risk.stratum, cell), total)
    ends = np.zeros(len(first))
    np.maximum.at(ends, stratum, cohort.outcome.exit)
    strata = np.reshape([cohort.values[name][first] for name in design.strata], (-1, len(first)))
    return Equation(design, coef, centre, strata.T, ends, grid, jumps)
