"""The warning that a few patients decide a Cox coefficient.

The rule: one patient decides a coefficient if the fit without that patient moves it by more than 2
standard errors. For two patients the limit is 2.5, and for three it is 3. The standard error is the
larger of those with and without them. The refit keeps the knots, and over imputations it is pooled
like the fit itself. Under ``tve()``, the effect's mean over the event times is judged in place of
its value at time 0, which is too vague to show a move.

Two things are passed over. A level whose log hazard ratio has a standard error above 1/3, as with
under nine events, rests on a few patients by its nature, and its interval says so. And a patient
is no suspect for a term in which that patient's value was imputed.

Refits are dear, so a screen of one data set chooses them. Leaving out a group moves a coefficient
by about Σ dfbeta / (1 − Σ h), where h is a patient's share of the information on it. The dfbeta
alone is not enough: an outlier supplies much of the information that it is divided by, and
outliers that mask one another each have a small one.
"""

import contextlib
import contextvars
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.columns.frame import name_rows
from bayesmi.data.cohort import Cohort
from bayesmi.errors import BayesmiError, BayesmiWarning, ModelWarning, listed, quoted, warn
from bayesmi.machine import serial_blas
from bayesmi.pooling.complete_cases import cohort_rows
from bayesmi.pooling.data_sets import DataSets
from bayesmi.pooling.rubin import Rubin
from bayesmi.survival.cox.fit import CauseFit, Fits, fit_cause

LIMITS = np.array([2.0, 2.5, 3.0])  # in standard errors, for one, two and three patients
RARE_LEVEL_SE = 1 / 3
SCREEN = 0.5  # The share of its limit that a predicted move must pass, to earn a refit.
MOST_SUSPECTS = 4  # coefficients of one cause

_allowed = contextvars.ContextVar("fits_that_may_warn_of_influence", default=np.inf)


class _Suspect(NamedTuple):
    """Groups of patients who may decide one coefficient. Each holds the one before."""

    share: float  # the greatest predicted move, as a multiple of its limit
    coefficient: int
    groups: list[Ints]


class _Finding(NamedTuple):
    patients: Ints
    coefficients: Ints  # those that they decide, the most moved first
    without: Rubin


@contextlib.contextmanager
def limiting_influence_warnings(most_fits: int) -> Iterator[None]:
    """For functions that fit the same model many times."""
    token = _allowed.set(min(most_fits, _allowed.get()))
    try:
        yield
    finally:
        _allowed.reset(token)


def warn_of_influence(fits: Fits) -> None:
    """One warning for each group of patients who decide a coefficient."""
    # A refit without some patients would need their derived weights made again.
    if not _allowed.get() or fits.sets.own_weights is not None:
        return
    messages = []
    for cause, fit, reported in fits:
        if not fit.design.columns:
            continue
        rubin = _averaged(fit, reported)
        with serial_blas(), np.errstate(all="ignore"):
            findings = list(_findings(fit, rubin, fits.robust))
        messages += [_message(cause, fit, rubin, finding) for finding in findings]
    if messages:
        _allowed.set(_allowed.get() - 1)
    for message in messages:
        warn(message, ModelWarning)


def _findings(fit: CauseFit, rubin: Rubin, robust: bool) -> Iterator[_Finding]:
    """Groups are tried in one data set, and the best for each suspect is then tried in all."""
    i, judged = _typical_data_set(rubin), _judged(fit)
    alone = replace(fit.sets, cells={name: x[i : i + 1] for name, x in fit.sets.cells.items()})
    before = Rubin(rubin.estimates[i : i + 1], rubin.covariances[i : i + 1], rubin.df_complete)
    refits: dict[frozenset[int], Rubin | None] = {}
    named: set[int] = set()
    for _, j, groups in _screen(fit, i, _se(before), judged):
        best, last = np.zeros(0, int), before
        for group in (group for group in groups if named.isdisjoint(group)):
            if (key := frozenset(group)) not in refits:
                refits[key] = _refit(fit, alone, group, robust)
            # Further patients are named only if they decide it once the first have gone.
            after = refits[key]
            if after is not None and _excess(last, after, len(group) - len(best))[j] > 0:
                best, last = group, after
        if not len(best):
            continue
        without = last if fit.sets.m == 1 else _refit(fit, fit.sets, best, robust)
        if without is None:
            continue
        excesses = np.where(judged, _excess(rubin, without, len(best)), 0.0)
        if excesses[j] > 0:
            named.update(best)
            yield _Finding(best, np.argsort(-excesses)[: np.sum(excesses > 0)], without)


def _averaging(fit: CauseFit) -> Floats:
    """From the coefficients to those judged. Without ``tve()`` it is the identity."""
    design, risk = fit.design, fit.risk
    means = (risk.ties @ risk.functions / len(risk.events))[design.function_of]
    same_column = np.equal.outer(design.column_of, design.column_of)
    return np.where((design.function_of == 0)[:, None], same_column * means, np.eye(len(means)))


def _averaged(fit: CauseFit, rubin: Rubin) -> Rubin:
    if not fit.design.distinct_bases:
        return rubin
    a = _averaging(fit)
    return Rubin(rubin.estimates @ a.T, a @ rubin.covariances @ a.T, rubin.df_complete)


def _se(rubin: Rubin) -> Floats:
    return np.sqrt(np.diag(rubin.total))


def _excess(before: Rubin, after: Rubin, n_patients: int) -> Floats:
    """By how many standard errors each coefficient's move passes the limit."""
    move = np.abs(after.estimates.mean(axis=0) - before.estimates.mean(axis=0))
    return move / np.maximum(_se(before), _se(after)) - LIMITS[n_patients - 1]


def _typical_data_set(rubin: Rubin) -> int:
    """That nearest the median estimates, which an extreme imputed value has not disturbed."""
    distance = np.abs(rubin.estimates - np.median(rubin.estimates, axis=0)) / _se(rubin)
    return int(np.argmin(np.nan_to_num(distance).max(axis=1, initial=0)))


def _judged(fit: CauseFit) -> Bools:
    """Every coefficient but those of rare levels, and those that run to infinity."""
    design = fit.design
    vague = np.diag(_averaged(fit, fit.rubin).covariances.mean(axis=0)) > RARE_LEVEL_SE**2
    skipped = np.zeros(len(design.columns), bool)
    skipped[design.column_of[vague & (design.function_of == 0)]] = True
    if skipped.any():
        matrix = design.matrix(fit.sets.values(0))
        skipped &= ((matrix == 0) | (matrix == 1)).all(axis=0)
    return ~skipped[design.column_of] & ~np.isin(design.names, fit.unbounded)


def _screen(fit: CauseFit, i: int, se: Floats, judged: Bools) -> list[_Suspect]:
    """The coefficients that some group may decide in data set i, the likeliest first."""
    cohort, design = fit.sets.cohort, fit.design
    at, _ = fit.likelihood(i)
    dfbetas = (_averaging(fit) @ fit.rubin.covariances[i] / se[:, None]) @ at.score_residuals().T
    leverages = _leverages(at.matrix, at.expected(np.ones((len(at.x), 1)))[:, 0])
    suspects = []
    for j in np.flatnonzero(judged):
        column = design.column_of[j]
        seen = np.ones(len(cohort.frame), bool)
        for name in design.columns[column].variables & set(fit.sets.cells):
            seen &= ~np.isnan(cohort.values[name])
        dfbeta = np.bincount(cohort.outcome.patient, dfbetas[j] * seen).astype(float)
        leverage = np.bincount(cohort.outcome.patient, leverages[column] * seen).astype(float)
        singly = _predicted(dfbeta, leverage)
        found = []
        for order in map(_largest, (singly, -singly, leverage)):
            moves = _predicted(np.cumsum(dfbeta[order]), np.cumsum(leverage[order]))
            shares = np.abs(moves) / LIMITS[: len(order)]
            if groups := [order[: k + 1] for k in np.flatnonzero(shares > SCREEN)]:
                found.append(_Suspect(float(shares.max()), int(j), groups))
        suspects += sorted(found, key=lambda own: -own.share)[:1]
    return sorted(suspects, key=lambda own: -own.share)[:MOST_SUSPECTS]


def _predicted(dfbeta: Floats, leverage: Floats) -> Floats:
    return dfbeta / np.maximum(1 - leverage, 1e-6)


def _largest(values: Floats) -> Ints:
    """The patients with the few largest positive values, in falling order."""
    count = min(len(LIMITS), len(values))
    top = np.argpartition(-values, count - 1)[:count]
    top = top[values[top] > 0]
    return top[np.argsort(-values[top])]


def _leverages(matrix: Floats, expected: Floats) -> Floats:
    """Each row's share of the information on each column, given the others: (columns, rows).

    These are the partial leverages of a Poisson regression with the same expected events.
    """
    centred = matrix - expected @ matrix / expected.sum()
    information = (centred.T * expected) @ centred
    if not np.isfinite(information).all():
        return np.zeros(matrix.T.shape)
    unit = np.sqrt(np.maximum(np.diag(information), 1e-100))
    inverse = np.linalg.pinv(information / np.outer(unit, unit), hermitian=True)
    shares = ((inverse / unit) @ centred.T) ** 2 * expected
    return shares / shares.sum(axis=1, keepdims=True)


def _refit(fit: CauseFit, sets: DataSets, patients: Ints, robust: bool) -> Rubin | None:
    """The estimates without some patients, or None if the rest cannot support the model."""
    cohort = sets.cohort
    kept = ~np.isin(cohort.outcome.patient, patients)
    if not (cohort.outcome.event[kept] == fit.k + 1).any():
        return None
    cells = {name: x[:, kept[np.isnan(cohort.values[name])]] for name, x in sets.cells.items()}
    rest = replace(sets, cohort=cohort_rows(cohort, kept), cells=cells)
    try:
        # The fit itself has given any warning about the study's design.
        with warnings.catch_warnings(action="ignore", category=BayesmiWarning):
            refit = fit_cause(rest, fit.design, fit.k, fit.ties)
            return _averaged(fit, Fits((refit,), robust).stacked)
    except (BayesmiError, np.linalg.LinAlgError):
        return None


def _message(cause: Hashable, fit: CauseFit, rubin: Rubin, finding: _Finding) -> str:
    cohort, design, (patients, coefficients, without) = fit.sets.cohort, fit.design, finding
    rows, j = np.isin(cohort.outcome.patient, patients), coefficients[0]
    who, them = "One patient decides", "that patient"
    if len(patients) > 1:
        who, them = f"{len(patients)} patients decide", "them"
    term = listed([design.names[j]])
    if design.bases[design.column_of[j]] and design.function_of[j] == 0:
        term += " (its mean over the event times)"
    if len(cohort.outcome.causes) > 1:
        term += f" for cause {cause}"
    measured = [
        name
        for name in sorted(design.columns[design.column_of[j]].variables)
        if not cohort.variables[name].levels
    ]
    where = _identify(cohort, rows)
    for name in measured:
        x = cohort.values[name][rows]
        shown = dict.fromkeys(float(f"{value:.4g}") for value in x[~np.isnan(x)])
        where += f", where {name!r} is {listed(shown, 5)}"
    before, after = (
        f"{own.estimates[:, j].mean():.3g} (SE {_se(own)[j]:.2g})" for own in (rubin, without)
    )
    others = [design.names[other] for other in coefficients[1:]]
    also = f" The same goes for {listed(others, 4)}." if others else ""
    advice = "Check the data. If they are right, report both fits"
    if (name := design.columns[design.column_of[j]].term) in measured:
        logarithm = f"log({quoted(name)}) or " if np.nanmin(cohort.values[name]) > 0 else ""
        advice += f", or try {logarithm}rcs({quoted(name)}) in place of a straight line"
    return (
        f"{who} the coefficient of {term}: {where}. It is {before} with {them} and {after} "
        f"without.{also} {advice}."
    )


def _identify(cohort: Cohort, rows: Bools) -> str:
    """The rows by index, and their patients by ``id=``, or else by a column that is called id."""
    frame, name = cohort.frame, cohort.formulas[0].response.id
    found = [i for i, label in enumerate(frame.columns) if label == name]
    found += [i for i, label in enumerate(frame.columns) if str(label).casefold() == "id"]
    if not found:
        return name_rows(frame, rows)
    ids = frame.iloc[rows, found[0]]
    return f"{ids.name} {listed(ids[~ids.astype(str).duplicated()])}, in {name_rows(frame, rows)}"
