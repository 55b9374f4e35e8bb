"""The risks that held-out patients would have if complete, drawn with their outcomes.

Imputing them from their own fold's model would repeat its overfitting, and a fold is too small for
a model of its own. So the gaps follow the fold's covariate models, and the outcome follows its
hazards with the coefficients times γ. That one number is learnt from the held-out outcomes of all
folds. It is about 0 if the model is noise, and 1 if it is right.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from bayesmi.arrays import Floats, Ints
from bayesmi.data.gap_model import WeightedFills
from bayesmi.data.risk_table import RiskTable
from bayesmi.prognosis.calculator import Calculator, NewPatients
from bayesmi.prognosis.horizon import Horizon

GAMMAS = np.arange(-1, 2.01, 0.25)
_FINE = np.linspace(GAMMAS[0], GAMMAS[-1], 601)
N_PERIODS = 12  # An outcome is known as the period that it fell in.


class HeldOut(NamedTuple):
    calculator: Calculator
    patients: NewPatients
    rows: Ints  # their places in the horizon


def completed_risks(
    folds: Sequence[HeldOut], horizon: Horizon, m: int, rng: np.random.Generator
) -> Floats:
    """(m, patients); or one row if nobody has a gap."""
    times, k = np.array([horizon.time]), horizon.cause - 1
    likelihood = _Likelihood(horizon)
    gammas: Floats = np.ones(1)
    if any(fold.patients.incomplete.any() for fold in folds):
        gammas = rng.choice(_FINE, m, p=_chances_of_gamma(folds, likelihood))
    found = np.zeros((len(gammas), len(horizon.exit)))
    for calculator, patients, rows in folds:
        for fills in calculator.fills(patients):
            risks = calculator.complete_risks(fills.values, times)[:, k, 0]
            starts = np.flatnonzero(np.diff(fills.row, prepend=-1))
            own = rows[fills.row[starts]]
            if len(starts) == len(risks):
                found[:, own] = risks
                continue
            for drawn, gamma in zip(found, gammas, strict=True):
                weights = likelihood.times_weights(calculator.scaled(gamma), fills, rows)
                drawn[own] = risks[_one_of_each(weights, starts, rng)]
    return found


def _one_of_each(weights: Floats, starts: Ints, rng: np.random.Generator) -> Ints:
    sizes = np.diff(starts, append=len(weights))
    shares = weights / np.repeat(np.add.reduceat(weights, starts), sizes)
    drawn = np.searchsorted(shares.cumsum(), np.arange(len(starts)) + rng.random(len(starts)))
    return drawn.clip(starts, starts + sizes - 1)


class _Likelihood:
    def __init__(self, horizon: Horizon) -> None:
        self.horizon, exits = horizon, horizon.outcome.exit
        shares = np.arange(1, N_PERIODS) / N_PERIODS
        self.ends = np.union1d(np.quantile(exits[horizon.event > 0], shares), horizon.time)
        self.period = np.searchsorted(self.ends, exits)
        table = RiskTable.build(horizon.outcome, horizon.weights)
        # Of those who escape the cause by the horizon, the share with another by a patient's exit.
        self.competing = table.states_at(exits)[2] / (1 - table.states[1, -1])

    def times_weights(self, calculator: Calculator, fills: WeightedFills, rows: Ints) -> Floats:
        """Each fill's weight, times the chance of its patient's outcome."""
        patient, each = rows[fills.row], np.arange(len(fills.row))
        event, period = self.horizon.event[patient], self.period[patient]
        risks = np.pad(calculator.complete_risks(fills.values, self.ends), [(0, 0), (0, 0), (1, 0)])
        before, after, last = risks[each, :, period], risks[each, :, period + 1], risks[..., -1]
        escapes, free = 1 - last.sum(axis=1), 1 - (before + after).sum(axis=1) / 2
        if calculator.development.study.subdistribution is not None:
            free = free - escapes * self.competing[patient]
        is_modelled = (event > 0) & (event <= len(calculator.equations))
        own = (after - before)[each, np.where(is_modelled, event - 1, 0)]
        has_escaped = self.horizon.is_followed[patient] | (event > 0)
        chance = np.select([is_modelled, has_escaped], [own, escapes], free)
        return fills.weight * np.maximum(chance, 1e-12)


def likeliest_gamma(folds: Sequence[HeldOut], horizon: Horizon) -> float:
    """The shrinkage of the judged cause's coefficients, with all else in the risks as it is."""
    cause = folds[0].calculator.causes[horizon.cause - 1]
    chances = _chances_of_gamma(folds, _Likelihood(horizon), cause)
    # If no fold kept a term, they differ only by rounding noise.
    return float(_FINE[chances.argmax()]) if np.ptp(chances) > 1e-6 * chances.max() else 0.0


def _chances_of_gamma(
    folds: Sequence[HeldOut], likelihood: _Likelihood, cause: Hashable = None
) -> Floats:
    """Under a flat prior over the range of ``GAMMAS``. It multiplies one cause's, or all."""
    weights, logs = likelihood.horizon.weights, np.zeros(len(GAMMAS))
    for calculator, patients, rows in folds:
        for fills in calculator.fills(patients):
            starts = np.flatnonzero(np.diff(fills.row, prepend=-1))
            for j, gamma in enumerate(GAMMAS):
                each = likelihood.times_weights(calculator.scaled(gamma, cause), fills, rows)
                logs[j] += weights[rows[fills.row[starts]]] @ np.log(np.add.reduceat(each, starts))
    return special.softmax(interpolate.CubicSpline(GAMMAS, logs / weights.mean())(_FINE))
