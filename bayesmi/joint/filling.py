"""The continuous gaps, filled one covariate after another, and the columns that follow them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from bayesmi.arrays import Bools, Floats, Ints, Namespace, Values
from bayesmi.data.predictors import score
from bayesmi.joint.column_table import ColumnTable
from bayesmi.joint.completions import Completions, total_by
from bayesmi.joint.covariates.continuous import Conditional
from bayesmi.joint.covariates.recorded import Recorded
from bayesmi.joint.covariates.stacks import ContinuousStack
from bayesmi.joint.data import Data
from bayesmi.joint.measurement import KINDS
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.stacked import Moving, Stacked
from bayesmi.joint.terms import Matrix, pick, pick_rows


@dataclass(frozen=True, eq=False)
class Filled:
    """The data at given θ and u, with the columns that no discrete gap changes."""

    stacked: Stacked
    parameters: Parameters
    theta: Floats  # from ``Stacked.theta``
    data: Data
    value_of: Callable[[str], Floats]  # any continuous covariate's value or score, by patient
    predictors: Matrix  # of the covariate models, by patient
    design: Matrix  # of the hazards, by row

    def predictors_at(self, completions: Completions, xp: Namespace) -> Matrix:
        x = self.predictors._replace(unit=completions.patient)
        return self._with(x, self.stacked.predictors, completions.levels, self.value_of, xp)

    def design_at(self, completions: Completions, xp: Namespace) -> Matrix:
        x, levels = self.design._replace(unit=completions.row), completions.levels
        value_of = functools.partial(_value_by_row, self.value_of, self.data)
        return self._with(x, self.stacked.design, pick(levels, completions.owner), value_of, xp)

    def _with(
        self,
        x: Matrix,
        moving: Moving,
        levels: Floats,
        by_unit: Callable[[str], Floats],
        xp: Namespace,
    ) -> Matrix:
        """``x`` with its discrete columns."""
        if moving.discrete is None or self.stacked.discrete is None:
            return x
        values = self.stacked.discrete.values(levels, xp)
        names = [covariate.name for covariate in self.stacked.model.discrete]

        def value_of(key: str) -> Floats:
            return values[names.index(key)] if key in names else pick(by_unit(key), x.unit)

        return x._replace(discrete=moving.discrete.evaluate(values, value_of, xp))


def _value_by_row(by_patient: Callable[[str], Floats], data: Data, key: str) -> Floats:
    if key in data.rows.values:
        return data.rows.values[key]
    return pick(by_patient(key), data.patient_of_row)


def _value_of(stacked: Stacked, scores: Floats, others: Values, xp: Namespace, key: str) -> Floats:
    for j, covariate in enumerate(stacked.model.continuous):
        if key == score(covariate.name):
            return scores[j]
        if key == covariate.name:
            return covariate.variable.from_model(scores[j], xp)
    return others[key]


def _matrix(
    table: ColumnTable | None,
    fixed: Floats,
    stack: Floats,
    value_of: Callable[[str], Floats],
    xp: Namespace,
) -> Matrix:
    x = Matrix.whole(fixed)
    return x if table is None else x._replace(continuous=table.evaluate(stack, value_of, xp))


def fill(stacked: Stacked, parameters: Parameters, data: Data, xp: Namespace) -> Filled:
    """``parameters`` includes each u."""
    theta, patients = stacked.theta(parameters, xp), data.patients
    scores = filled_scores(stacked, parameters, theta, data, xp)
    values = pick(stacked.scales.values(scores, xp), data.patient_of_row)
    value_of = functools.partial(_value_of, stacked, scores, patients.values, xp)
    by_row = functools.partial(_value_by_row, value_of, data)
    predictors = _matrix(stacked.predictors.continuous, patients.fixed, scores, value_of, xp)
    design = _matrix(stacked.design.continuous, data.rows.fixed, values, by_row, xp)
    return Filled(stacked, parameters, theta, data, value_of, predictors, design)


def filled_scores(
    stacked: Stacked, parameters: Parameters, theta: Floats, data: Data, xp: Namespace
) -> Floats:
    """(continuous covariates, patients), with T⁻¹(η + σu) in the gaps.

    The outcome says little about one gap, so u stays near its standard normal prior whatever θ is.
    That is far easier to sample than the values themselves.
    """
    observed, some = data.patients.continuous.scores, data.of_incomplete.continuous
    if not stacked.chain:
        return observed
    sites = xp.concatenate([parameters[c.gaps_site] for c in stacked.model.continuous])
    u = total_by(sites, data.gap_places, some.scores.size, xp).reshape(some.scores.shape)
    scores = some.scores
    for run in stacked.chain:
        scores = _fill_run(stacked, run, parameters, theta, data, u, scores, xp)
    return observed + total_by(scores * some.lacking, data.incomplete, observed.shape[1], xp)


class _Link(NamedTuple):
    """One covariate of a run."""

    is_own: Bools  # (continuous covariates, 1)
    given_fixed: Conditional  # before the earlier covariates have had their say
    coef: Floats  # of those
    u: Floats
    recorded: Recorded
    measurer: Ints | None


def _fill_run(
    stacked: Stacked,
    run: ContinuousStack,
    parameters: Parameters,
    theta: Floats,
    data: Data,
    u: Floats,
    scores: Floats,
    xp: Namespace,
) -> Floats:
    """``u`` and ``scores`` are those of the incomplete patients."""
    patients, tables = data.of_incomplete, run.tables.of(theta, xp)
    of_fixed, of_earlier = xp.split(tables["coef"], [len(patients.fixed)], axis=-1)
    fixed = Matrix.whole(patients.fixed)
    links = _Link(
        is_own=pick_rows(xp.eye(len(scores), dtype=bool), run.rows)[..., None],
        given_fixed=run.given({**tables, "coef": of_fixed}, fixed, parameters, patients, xp),
        coef=of_earlier,
        u=pick_rows(u, run.rows),
        recorded=run.recorded(patients),
        measurer=None if data.measurer is None else pick_rows(data.measurer, run.rows),
    )

    def step(scores: Floats, link: _Link) -> tuple[Floats, None]:
        given = link.given_fixed
        if stacked.of_chain is not None:
            value_of = functools.partial(_value_of, stacked, scores, patients.values, xp)
            x = stacked.of_chain.evaluate(scores, value_of, xp)
            given = given.moved(link.coef @ x)
        y = KINDS[run.how](run, given, link.recorded, parameters, patients, xp).draw(link.u)
        is_gap = link.is_own & (link.recorded.lacking > 0)
        return xp.where(is_gap, pick(y, link.measurer), scores), None

    if xp is not np and len(run.sites) > 1:
        # Working a step out again is cheaper than storing its every array for the gradient.
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), scores, links)[0]
    for j in range(len(run.sites)):
        scores, _ = step(scores, jax.tree.map(lambda x, j=j: x[j], links))
    return scores
