"""A Gibbs sweep over the discrete gaps, as compiled code.

Patients are independent given the parameters, so one gap of each can be updated at once. A *round*
lists such gaps, of whichever covariates, with a trial completion for every level of each.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from bayesmi.arrays import Floats, Ints, Values
from bayesmi.joint.completions import Completions, completions_of, level_values, with_spare_rows
from bayesmi.joint.data import Data, padded, rung
from bayesmi.joint.model import Model
from bayesmi.joint.program import completion_terms, continuous_values
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.terms import pick

# The share of updates that are over-relaxed.
REFLECTED = 0.85


class Round(NamedTuple):
    """Rounds of one size are stacked, along a further first axis."""

    patient: Ints  # of each gap
    covariate: Ints  # its place in ``model.discrete``; −1 for padding
    possible: Floats  # (levels, gaps): 1 for a level that its covariate has
    trials: Completions  # every gap at level 0, then at level 1, and so on; without the levels


def _classes(model: Model) -> list[list[int]]:
    """Places in ``model.discrete`` of covariates that share their rounds, and so their code.

    A gap changes its own model and the later ones. Within a class, the numbers of those differ by
    at most a factor of 2, and so do the numbers of levels. That bounds both the waste and the code.
    """
    classes: dict[tuple[int, int], list[int]] = {}
    for j, covariate in enumerate(model.discrete):
        n_later, n_levels = len(model.discrete) - 1 - j, len(covariate.variable.levels)
        classes.setdefault((n_later.bit_length(), (n_levels - 1).bit_length()), []).append(j)
    return list(classes.values())


def plan_rounds(model: Model, data: Data) -> list[Round]:
    """A stack of rounds for each class."""
    return [_stack(model, data, members) for members in _classes(model)]


def _stack(model: Model, data: Data, members: list[int]) -> Round:
    lacking = np.array(
        [data.lacking[c.name] * (j in members) for j, c in enumerate(model.discrete)]
    )
    patient, covariate = np.nonzero(lacking.T)
    # Dealt out in turn, a patient's gaps fall in different rounds.
    n_rounds = max(int(lacking.sum(axis=0).max()), 1)
    size, spare = rung(len(patient) // n_rounds + 2), len(data.weight) - 1
    n_levels = np.array([len(c.variable.levels) for c in model.discrete] + [1])
    levels = np.arange(n_levels[members].max())
    rounds = []
    for k in range(n_rounds):
        own, which = (
            padded(patient[k::n_rounds], size, spare),
            padded(covariate[k::n_rounds], size, -1),
        )
        trials = completions_of(data, np.tile(own, len(levels)), {})
        rounds.append(Round(own, which, 1.0 * (levels[:, None] < n_levels[which]), trials))
    if data.patient_of_row is not None:
        n_rows = rung(max(np.size(cast(Ints, own.trials.row)) for own in rounds))
        rounds = [own._replace(trials=with_spare_rows(own.trials, n_rows)) for own in rounds]
    return jax.tree.map(lambda *parts: np.stack(parts), *rounds)


def count_uniforms(rounds: Sequence[Round]) -> int:
    return sum(own.patient.size for own in rounds)


def sweep(
    model: Model,
    data: Data,
    rounds: Sequence[Round],
    parameters: Parameters,
    scores: Values,
    uniforms: jax.Array,
) -> dict[str, Floats]:
    """New ``scores`` of every patient, with each gap drawn from its exact conditional."""
    names = [covariate.name for covariate in model.discrete]
    values = continuous_values(model, parameters, data, jnp)

    def update(
        first: int, table: jax.Array, given: tuple[Round, jax.Array]
    ) -> tuple[jax.Array, None]:
        (patient, covariate, possible, trials), uniform = given
        level = jnp.arange(len(possible))[:, None] * possible
        tried = {
            name: jnp.where(covariate == j, level, pick(cast(Floats, table[j]), patient)).ravel()
            for j, name in enumerate(names)
        }
        completions = trials._replace(levels=level_values(model, cast(Values, tried), jnp))
        terms = completion_terms(
            model, model.discrete[first:], parameters, data, values, completions, jnp
        )
        # As a plain sum, XLA would fuse the terms into one loop that it cannot vectorise.
        joint = jnp.ones(len(terms)) @ jnp.stack(list(terms.values()))
        joint = joint.reshape(possible.shape)
        current = table[covariate, patient]
        drawn = _redraw(jnp.where(possible > 0, joint, -jnp.inf), current, uniform)
        return table.at[covariate, patient].set(jnp.where(covariate < 0, current, drawn)), None

    table, used = jnp.stack([scores[name] for name in names]), 0
    for members, stack in zip(_classes(model), rounds, strict=True):
        own = uniforms[used : used + stack.patient.size].reshape(stack.patient.shape)
        table, _ = jax.lax.scan(functools.partial(update, members[0]), table, (stack, own))
        used += stack.patient.size
    return dict(zip(names, table, strict=True))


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
