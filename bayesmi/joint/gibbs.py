"""A Gibbs sweep over the discrete gaps, as compiled code.

Patients are independent given the parameters, so one gap of each can be updated at once. A *round*
lists such gaps, of whichever covariates, with a trial completion for every level of each.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from bayesmi.arrays import Floats, Ints
from bayesmi.joint.batches import rung
from bayesmi.joint.completions import Completions, completions_of, with_spare_rows
from bayesmi.joint.data import Data, padded
from bayesmi.joint.filling import Filled
from bayesmi.joint.model import Model
from bayesmi.joint.program import completion_terms
from bayesmi.joint.stacked import Stacked
from bayesmi.joint.terms import pick

# The share of updates that are over-relaxed.
REFLECTED = 0.85
MANY = 4  # discrete covariates


class Round(NamedTuple):
    patient: Ints  # of each gap
    covariate: Ints  # its place in ``model.discrete``; −1 for padding
    possible: Floats  # (levels, gaps): 1 for a level that its covariate has
    trials: Completions  # every gap at level 0, then at level 1, and so on; without the levels


def _classes(model: Model) -> list[list[int]]:
    """Places in ``model.discrete`` of covariates that share their rounds, and so their code.

    A gap changes only its own model and the later ones. So if there are many, the later half, which
    has most of the gaps, goes apart. A gap is also tried at as many levels as the largest in its
    class has, so those of up to 4 levels go apart from those of up to 16, and so on.
    """
    classes: dict[tuple[bool, int], list[int]] = {}
    for j, covariate in enumerate(model.discrete):
        is_late = MANY <= len(model.discrete) <= 2 * j
        size = math.ceil(math.log2(len(covariate.variable.levels)) / 2)
        classes.setdefault((is_late, size), []).append(j)
    return list(classes.values())


def class_models(stacked: Stacked) -> list[Stacked]:
    """For each class, the parts that its gaps change."""
    return [stacked.from_discrete(members[0]) for members in _classes(stacked.model)]


def plan_rounds(model: Model, batches: Sequence[Data]) -> list[Round]:
    """Those of each class, along two further axes: the batches, and the rounds of each."""
    return [_rounds(model, batches, members) for members in _classes(model)]


def _rounds(model: Model, batches: Sequence[Data], members: list[int]) -> Round:
    is_member = np.isin(np.arange(len(model.discrete)), members)[:, None]
    lacking = [data.patients.discrete.lacking * is_member for data in batches]
    # Dealt out in turn, a patient's gaps fall in different rounds.
    n_rounds = max(1, *(int(own.sum(axis=0).max()) for own in lacking))
    size = rung(int(max(own.sum() for own in lacking)) // n_rounds + 2)
    n_levels = np.array([len(c.variable.levels) for c in model.discrete] + [1])
    levels = np.arange(n_levels[members].max())
    no_levels, rounds = np.zeros((0, size * len(levels))), []
    for data, gaps in zip(batches, lacking, strict=True):
        patient, covariate = np.nonzero(gaps.T)
        for k in range(n_rounds):
            own = padded(patient[k::n_rounds], size, len(data.patients.weight) - 1)
            which = padded(covariate[k::n_rounds], size, -1)
            trials = completions_of(data, np.tile(own, len(levels)), no_levels)
            rounds.append(Round(own, which, 1.0 * (levels[:, None] < n_levels[which]), trials))
    evened = with_spare_rows([own.trials for own in rounds])
    rounds = [own._replace(trials=trials) for own, trials in zip(rounds, evened, strict=True)]
    shape = len(batches), n_rounds
    return jax.tree.map(lambda *parts: np.reshape(parts, (*shape, *parts[0].shape)), *rounds)


def count_uniforms(rounds: Sequence[Round]) -> int:
    return sum(own.patient.size for own in rounds)


def sweep(
    filled: Filled,
    models: Sequence[Stacked],
    rounds: Sequence[Round],
    levels: jax.Array,
    uniforms: jax.Array,
) -> jax.Array:
    """New ``levels`` (covariates, patients) of one batch, with each gap drawn exactly."""
    covariates = np.arange(len(levels))[:, None, None]

    def update(
        filled: Filled, levels: jax.Array, given: tuple[Round, jax.Array]
    ) -> tuple[jax.Array, None]:
        (patient, covariate, possible, trials), uniform = given
        level = jnp.arange(len(possible))[:, None] * possible
        held = pick(cast(Floats, levels), patient)[:, None]
        tried = jnp.where(covariates == covariate, level, held).reshape(len(levels), -1)
        terms = completion_terms(filled, trials._replace(levels=cast(Floats, tried)), jnp)
        joint, current = terms.sum(axis=0).reshape(possible.shape), levels[covariate, patient]
        drawn = _redraw(jnp.where(possible > 0, joint, -jnp.inf), current, uniform)
        return levels.at[covariate, patient].set(jnp.where(covariate < 0, current, drawn)), None

    ends = np.cumsum([own.patient.size for own in rounds])
    for stacked, own, numbers in zip(models, rounds, jnp.split(uniforms, ends[:-1]), strict=True):
        of_class = functools.partial(update, replace(filled, stacked=stacked))
        levels, _ = jax.lax.scan(of_class, levels, (own, numbers.reshape(own.patient.shape)))
    return levels


def _redraw(log_weights: jax.Array, current: jax.Array, uniform: jax.Array) -> jax.Array:
    """An over-relaxed Gibbs draw for each column of (levels, gaps).

    A uniform point in the current level's share of (0, 1) is uniform overall, and so is its mirror
    image, whose level therefore has the same distribution and tends to differ. That shortens the
    chain's memory. The other gaps get a fresh draw, which keeps any from merely alternating.
    """
    weights = jnp.exp(log_weights - log_weights.max(axis=0))
    shares, level = weights / weights.sum(axis=0), jnp.arange(len(weights))[:, None]
    above, own = (shares * (level > current)).sum(axis=0), (shares * (level == current)).sum(axis=0)
    # One number both chooses the kind of draw and, stretched back to (0, 1), makes it.
    mirrored, fresh = above + own * uniform / REFLECTED, (uniform - REFLECTED) / (1 - REFLECTED)
    point = jnp.where(uniform < REFLECTED, mirrored, fresh)
    below = np.tri(len(shares), k=-1) @ shares
    return jnp.where((below <= point) & (shares > 0), level, 0).max(axis=0)
