"""Hand the model to the sampler, and name what comes back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar, cast

import jax
import numpy as np

from bayesmi.arrays import Bools, Floats, Ints
from bayesmi.data.cohort import Cohort
from bayesmi.data.predictors import score
from bayesmi.errors import BayesmiError
from bayesmi.joint.anchors import Shear, find_anchors, shifted
from bayesmi.joint.batches import Batch, deal, pad_model
from bayesmi.joint.completions import (
    count_completions,
    padded_completions,
)
from bayesmi.joint.data import observe
from bayesmi.joint.gibbs import Round, class_models, count_uniforms, plan_rounds
from bayesmi.joint.layout import Layout, Sites
from bayesmi.joint.mcmc.running import FIRST_DRAWS, Draws, Settings, sample
from bayesmi.joint.mcmc.target import Gibbs, Places, Problem, Units
from bayesmi.joint.model import Model
from bayesmi.joint.potential import Arguments, Normals, density, effect_sites, swept
from bayesmi.joint.stacked import Stacked
from bayesmi.machine import count_cores, require_memory

MOST_RANK = 8
FEW_GAPS = 0.15
MOST_RANK_WITH_EFFECTS = 24
WIDEST_EFFECT = 2.0  # an SD, which sets a floor on the curvature

Arrays = TypeVar("Arrays")


def build_problem(
    model: Model, cohort: Cohort, discrete: str, left_out: Bools | None = None
) -> Problem:
    """Patients who are ``left_out`` add nothing to the density, but keep the arrays' shapes."""
    if discrete == "gibbs" and model.steady_factors:
        raise BayesmiError(
            "discrete='gibbs' cannot update a baseline factor together with covariates that change "
            "over time. Leave it out."
        )
    padded = pad_model(model)
    whole = observe(padded, cohort)
    if left_out is not None:
        whole.patients.weight[left_out] = 0
    batches = deal(padded, whole)
    each = [batch.data for batch in batches]
    gibbs, completions, rounds = None, None, []
    if discrete == "gibbs" and model.discrete:
        rounds = plan_rounds(model, each)
        gibbs = _gibbs(model, batches, rounds)
    else:
        completions = _side_by_side(padded_completions(model, each))

    def coefficients(theta: Sites) -> Floats:
        return model.causes.coefficients(model.site_values(theta))

    start, effects = model.start(cohort), {e.site: e.information.ravel() for e in model.effects}
    latent = {e.site: effects[e.site].shape for e in model.effects if e.latent}
    shapes = {site: prior.mean.shape for site, prior in padded.priors.items()}
    theta = Layout.of({site: shapes.get(site, x.shape) for site, x in start.items()})
    shared = Layout.of(theta.by_site | latent)
    own = Layout.of({c.gaps_site: each[0].gaps[c.name].shape for c in model.continuous})
    by_site = _places(model, start, batches, shared, own)
    places = Places(by_site, theta.size, shared.size + len(batches) * own.size)
    anchors, stacked = find_anchors(model, cohort), Stacked.build(padded, cohort)
    arguments = Arguments(
        layout=Layout.of(shared.by_site | own.by_site),
        n_shared=shared.size,
        stacked=stacked,
        class_models=class_models(stacked) if rounds else [],
        normals=_normals(model, places),
        shear=Shear.build(anchors, places.by_site),
        data=_side_by_side(each),
        completions=completions,
        rounds=rounds,
    )
    prior_sd = {site: prior.sd for site, prior in model.priors.items()}
    prior_sd |= {site: np.sqrt(1 + WIDEST_EFFECT**2 * x) for site, x in effects.items()}
    units = _units(model, cohort, batches) if _is_rough(model) else None
    return Problem(
        density=density,
        data=jax.tree.map(_narrowed, arguments),
        places=places,
        start=shifted(start, anchors, -1),
        prior_sd=prior_sd,
        rank=_rank(model, start) if latent or (units is None and model.continuous) else 0,
        watched=coefficients,
        gibbs=gibbs,
        units=units,
    )


def _side_by_side(batches: Sequence[Arrays]) -> Arrays:
    return cast(Arrays, jax.tree.map(lambda *parts: np.stack(parts), *batches))


def _narrowed(leaf: object) -> object:
    """XLA indexes with 32 bits, and would otherwise convert each index in every gradient."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "i":
        return leaf.astype(np.int32)
    return leaf


def _in_cohort_order(
    batches: Sequence[Batch], gaps: Sequence[Ints], places: Sequence[Ints]
) -> Ints:
    """Each batch has some patients' ``gaps``, and as many ``places`` for them."""
    patients = [batch.patients[own] for batch, own in zip(batches, gaps, strict=True)]
    return np.concatenate(places)[np.argsort(np.concatenate(patients))]


def _places(
    model: Model, start: Sites, batches: Sequence[Batch], shared: Layout, own: Layout
) -> dict[str, Ints]:
    found = {site: x.ravel() for site, x in shared.places().items()}
    found |= {site: found[site][: x.size] for site, x in start.items()}
    for j, covariate in enumerate(model.continuous):
        gaps = [np.flatnonzero(b.data.patients.continuous.lacking[j]) for b in batches]
        first = shared.size + own.places()[covariate.gaps_site]
        places = [b * own.size + first[: len(x)] for b, x in enumerate(gaps)]
        found[covariate.gaps_site] = _in_cohort_order(batches, gaps, places)
    return found


def _normals(model: Model, places: Places) -> Normals:
    mean, inverse_sd, priors = np.zeros(places.size), np.zeros(places.size), model.priors
    for site in set(places.by_site) - effect_sites(model):
        own = places.by_site[site]
        mean[own] = priors[site].mean.ravel() if site in priors else 0.0
        inverse_sd[own] = 1 / priors[site].sd.ravel() if site in priors else 1.0
    log_constant = np.log(inverse_sd[inverse_sd > 0] / np.sqrt(2 * np.pi)).sum()
    return Normals(mean, inverse_sd, log_constant)


def _gibbs(model: Model, batches: Sequence[Batch], rounds: Sequence[Round]) -> Gibbs:
    start = np.array([batch.data.patients.discrete.scores for batch in batches])
    numbered, stored = np.arange(start.size).reshape(start.shape), {}
    for j, covariate in enumerate(model.discrete):
        gaps = [np.flatnonzero(b.data.patients.discrete.lacking[j]) for b in batches]
        places = [numbered[b, j, own] for b, own in enumerate(gaps)]
        stored[covariate.gaps_site] = _in_cohort_order(batches, gaps, places)
    return Gibbs(swept, start.ravel(), count_uniforms(rounds), stored)


def _rank(model: Model, start: Sites) -> int:
    """How many directions of θ may lose much information to the latent variables."""
    if any(effect.latent for effect in model.effects):
        # Every coefficient that is constant within groups trades off against their effects.
        return min(MOST_RANK_WITH_EFFECTS, sum(x.size for x in start.values()))
    return min(MOST_RANK, sum(len(h.terms) for h in model.hazards) + 2 * len(model.continuous))


def _units(model: Model, cohort: Cohort, batches: Sequence[Batch]) -> Units:
    size, unit = len(batches[0].data.patients.weight), np.zeros(cohort.n_patients, int)
    for b, (patients, data) in enumerate(batches):
        own = np.arange(size) if data.first_visit is None else data.first_visit
        unit[patients] = b * size + own[: len(patients)]
    gaps = {c.gaps_site: unit[cohort.gaps[c.name]] for c in model.continuous}
    # With few gaps θ hardly depends on them, so they need updating less often.
    few = max(map(len, gaps.values())) < FEW_GAPS * cohort.n_patients
    return Units(len(batches) * size, gaps, every=3 if few else 1)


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
    model: Model,
    cohort: Cohort,
    discrete: str,
    settings: Settings,
    progress: bool,
    left_out: Bools | None = None,
) -> Draws:
    """Draws of each site's own value; for ``beta`` that is in the data's units."""
    n_draws = max((settings.draws or 4 * FIRST_DRAWS) * settings.chains, settings.keep)
    require_memory(
        gradient_needs(model, cohort, discrete, threads=min(settings.chains, count_cores()))
        | _storage_needs(model, cohort, n_draws, settings.keep)
    )
    draws = sample(build_problem(model, cohort, discrete, left_out), settings, progress)
    theta = shifted(draws.parameters, find_anchors(model, cohort), 1)
    return replace(draws, parameters=model.site_values(theta))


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
