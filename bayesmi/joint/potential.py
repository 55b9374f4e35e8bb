"""Hand the model to the sampler, and name what comes back."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.util import log_density

from bayesmi.arrays import Floats
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import score
from bayesmi.errors import BayesmiError
from bayesmi.joint.completions import (
    Completions,
    all_completions,
    count_completions,
    observed_scores,
    one_each,
    total_by,
)
from bayesmi.joint.data import Data, observe_padded, pad_model
from bayesmi.joint.gibbs import Round, count_uniforms, plan_rounds, sweep
from bayesmi.joint.mcmc.blocks import Density
from bayesmi.joint.mcmc.layout import Sites
from bayesmi.joint.mcmc.running import FIRST_DRAWS, Draws, Settings, sample
from bayesmi.joint.mcmc.target import Gibbs, Problem, Units
from bayesmi.joint.model import Model
from bayesmi.joint.program import joint_model
from bayesmi.joint.site_priors import Prior
from bayesmi.machine import count_cores, require_memory

MOST_RANK = 8
FEW_GAPS = 0.15
MOST_RANK_WITH_EFFECTS = 24
WIDEST_EFFECT = 2.0  # an SD, which sets a floor on the curvature


class _Arguments(NamedTuple):
    """The program's arguments. Under Gibbs sampling the completions come from the chain."""

    model: Model
    data: Data
    completions: Completions | None
    rounds: list[Round]  # of a Gibbs sweep
    normals: Prior  # of each normal site, end to end in order of name


def _potential(arguments: _Arguments, scores: Sites, sites: Sites) -> Density:
    model, data, completions = arguments.model, arguments.data, arguments.completions
    mean, sd = arguments.normals.mean, arguments.normals.sd
    if completions is None:
        completions = one_each(model, data, scores, jnp)
    # The program's normal sites are added up as one vector. A sum for each site gives the same
    # number, but takes a fifth longer to compile.
    fixed = _normal_sites(model, sites)
    standardised = (jnp.concatenate([sites[site].ravel() for site in fixed]) - mean) / sd
    log_prior = -(standardised**2 / 2 + jnp.log(sd * np.sqrt(2 * np.pi))).sum()
    for effect in model.effects:
        log_prior += effect.sd_prior.log_slope(sites[effect.sd_site], jnp).sum()
    by_patient = []

    def program() -> None:
        by_patient.append(joint_model(model, data, completions))

    given = handlers.substitute(program, model.site_values(sites, jnp))
    others = handlers.block(given, hide=fixed)
    log_likelihood, _ = log_density(others, (), {}, {})
    (by_unit,) = by_patient
    if data.visits is not None:
        by_unit = total_by(by_unit, data.visits.first, len(by_unit), jnp)
    return Density(-log_prior - log_likelihood, jnp.asarray(by_unit))


def _normal_sites(model: Model, sites: Iterable[str]) -> list[str]:
    """All but those of the random effects, whose densities the program gives."""
    return sorted(set(sites) - {site for own in model.effects for site in (own.site, own.sd_site)})


def _narrowed(leaf: object) -> object:
    """XLA indexes with 32 bits, and would otherwise convert each index in every gradient."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i":
        return leaf.astype(np.int32)
    return leaf


def _sweep(arguments: _Arguments, scores: Sites, sites: Sites, uniforms: jax.Array) -> Sites:
    """A chain's discrete unknowns are every patient's score for each discrete covariate."""
    model, parameters = arguments.model, arguments.model.site_values(sites, jnp)
    return sweep(model, arguments.data, arguments.rounds, parameters, scores, uniforms)


def build_problem(model: Model, cohort: Cohort, discrete: str) -> Problem:
    padded = pad_model(model)
    data = observe_padded(padded, cohort)
    gibbs, completions, rounds = None, None, []
    if discrete == "gibbs" and model.steady_factors:
        raise BayesmiError(
            "discrete='gibbs' cannot update a baseline factor together with covariates that change "
            "over time. Leave it out."
        )
    if discrete == "gibbs" and model.discrete:
        rounds = plan_rounds(model, data)
        stored = {c.gaps_site: (c.name, cohort.gaps[c.name]) for c in model.discrete}
        gibbs = Gibbs(_sweep, observed_scores(model, data), count_uniforms(rounds), stored)
    else:
        completions = all_completions(model, data, pad=True)

    def coefficients(theta: Sites) -> Floats:
        return model.causes.coefficients(model.site_values(theta))

    priors = padded.priors
    for covariate in model.continuous:
        size = len(data.gaps[covariate.name])
        priors[covariate.gaps_site] = Prior(np.zeros(size), np.ones(size))
    mean = np.concatenate([priors[site].mean.ravel() for site in _normal_sites(model, priors)])
    sd = np.concatenate([priors[site].sd.ravel() for site in _normal_sites(model, priors)])
    effects = {effect.site: effect.information.ravel() for effect in model.effects}
    latents = {c.gaps_site: len(cohort.gaps[c.name]) for c in model.continuous}
    latents |= {effect.site: effect.information.size for effect in model.effects if effect.latent}
    prior_sd = {site: prior.sd for site, prior in model.priors.items()}
    prior_sd |= {site: np.sqrt(1 + WIDEST_EFFECT**2 * own) for site, own in effects.items()}
    shapes = {site: prior.mean.shape for site, prior in priors.items()}
    start = model.start(cohort)
    return Problem(
        potential=_potential,
        data=jax.tree.map(
            _narrowed, _Arguments(padded, data, completions, rounds, Prior(mean, sd))
        ),
        shapes=shapes | {site: own.shape for site, own in effects.items()},
        start=start,
        prior_sd=prior_sd,
        latents=latents,
        rank=_rank(model, start),
        watched=coefficients,
        gibbs=gibbs,
        units=_units(model, cohort, data) if _is_rough(model) else None,
    )


def _rank(model: Model, start: Sites) -> int:
    """How many directions of θ may lose much information to the latent variables."""
    if any(effect.latent for effect in model.effects):
        # Every coefficient that is constant within groups trades off against their effects.
        return min(MOST_RANK_WITH_EFFECTS, sum(x.size for x in start.values()))
    return min(MOST_RANK, sum(len(h.terms) for h in model.hazards) + 2 * len(model.continuous))


def _units(model: Model, cohort: Cohort, data: Data) -> Units:
    gaps = {c.gaps_site: cohort.gaps[c.name] for c in model.continuous}
    # With few gaps θ hardly depends on them, so they need updating less often.
    few = max(map(len, gaps.values())) < FEW_GAPS * cohort.n_patients
    if data.visits is not None:
        gaps = {site: data.visits.first[patients] for site, patients in gaps.items()}
    return Units(len(data.weight), gaps, every=3 if few else 1)


def _is_rough(model: Model) -> bool:
    """Whether a gap's posterior may have kinks, a wall or two modes."""
    curved = [
        model.predictors.columns[j]
        for j in (*model.predictors.continuous, *model.predictors.discrete)
    ]
    bent = {
        name for c in curved if len(c.parts) > 1 or c.parts[0].spline_term for name in c.variables
    }
    bent |= {
        name
        for c in model.design.columns
        for part in c.parts
        if part.ramp is not None
        for name in part.tree.columns
    }
    raw = {c.parts[0].tree.value for c in model.design.columns if c.parts[0].tree.kind == "column"}
    for covariate in model.continuous:
        name, limited = covariate.name, covariate.support is not None
        # The hazard of a skewed covariate's own value is a double exponential in u.
        steep = limited and covariate.family != "normal" and name in raw
        if (
            steep
            or covariate.transformation
            or covariate.measurement.has_intervals
            or bent & {name, score(name)}
        ):
            return True
    return False


def draw_posterior(
    model: Model, cohort: Cohort, discrete: str, settings: Settings, progress: bool
) -> Draws:
    """Draws of each site's own value; for ``beta`` that is in the data's units."""
    n_draws = max((settings.draws or 4 * FIRST_DRAWS) * settings.chains, settings.keep)
    require_memory(
        gradient_needs(model, cohort, discrete, threads=min(settings.chains, count_cores()))
        | _storage_needs(model, cohort, n_draws, settings.keep)
    )
    draws = sample(build_problem(model, cohort, discrete), settings, progress)
    return replace(draws, parameters=model.site_values(draws.parameters))


def gradient_needs(model: Model, cohort: Cohort, discrete: str, threads: int) -> dict[str, float]:
    """Bytes, by what the user could change to save them."""
    rows, patients = len(cohort.outcome.exit), cohort.n_patients
    levels = sum(len(covariate.variable.levels) for covariate in model.discrete)
    cells = sum(len(hazard.baseline.functions) for hazard in model.hazards if hazard.varying)
    # Doubles per row in one gradient: its own values and their derivatives.
    per_completion = 3 * (levels + cells) + 8 * len(model.hazards) + 10
    per_row = per_completion + 2 * len(model.design.columns) + 30 * len(model.continuous)
    extra = count_completions(model, cohort) - patients if discrete == "marginalise" else 0
    copies = 8.0 * (threads + 1)
    return {
        "Use fewer rows, covariates or intervals.": copies * rows * per_row,
        "Summing out the discrete gaps takes most of it: use discrete='gibbs'.": (
            copies * extra * rows / patients * per_completion
        ),
    }


def _storage_needs(model: Model, cohort: Cohort, n_draws: int, n_kept: int) -> dict[str, float]:
    size = sum(prior.mean.size for prior in model.priors.values())
    size += sum(effect.information.size for effect in model.effects if not effect.latent)
    n_gaps = sum(len(gaps) for gaps in cohort.gaps.values())
    n_gaps += sum(effect.information.size for effect in model.effects if effect.latent)
    metric, draws = 80.0 * size**2, 16.0 * (n_draws * (size + 30) + n_kept * n_gaps)
    return {
        f"Its {size:,} parameters take most of it: use fewer strata, levels or intervals.": metric,
        "Use fewer draws, chains or imputations.": draws,
    }
