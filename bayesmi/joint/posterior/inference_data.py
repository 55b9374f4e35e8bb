"""A posterior as ArviZ groups, under ArviZ 0.23 and 1.x alike."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmi._version import __version__
from bayesmi.arrays import Floats, Ints
from bayesmi.files.export.names import NameRule, free_name
from bayesmi.joint.posterior.draws import Completed, Posterior, take
from bayesmi.joint.posterior.log_likelihood import pointwise_log_likelihood
from bayesmi.joint.posterior.replicates import event_times, every_draw, replicate, untied
from bayesmi.joint.random_effects import RandomEffect
from bayesmi.joint.site_priors import Parameters
from bayesmi.machine import serial_blas

if TYPE_CHECKING:
    import arviz as az

InferenceData: TypeAlias = "az.InferenceData | xr.DataTree"

PRIOR_DRAWS = 200
_NETCDF_NAME = NameRule(lambda name, ending: name.replace("/", "_") + ending)


@serial_blas()
def inference_data(
    posterior: Posterior, log_likelihood: bool, posterior_predictive: bool, prior: bool, gaps: bool
) -> InferenceData:
    model, cohort, draws = posterior.model, posterior.cohort, posterior.draws
    outcome, (chains, length) = cohort.outcome, draws.shape
    patients = {"patient": np.arange(len(outcome.first))}
    groups = {
        "posterior": {"beta": _beta(posterior, draws.parameters)},
        "sample_stats": {name: _by_draw(x, {}) for name, x in draws.stats.items()},
        "nuisance": _nuisance(posterior),
    }
    if model.causes.frailty is not None:
        groups["posterior"] |= _frailty(posterior, model.causes.frailty)
    if log_likelihood:
        found = pointwise_log_likelihood(model, cohort, posterior.parameters)
        groups["log_likelihood"] = {"outcome": _by_draw(found.reshape(*draws.shape, -1), patients)}
    for_loo = log_likelihood and posterior_predictive
    if posterior_predictive:
        rng = np.random.default_rng([posterior.seed, 4])
        numbers = np.arange(length) if for_loo else draws.kept
        completed = every_draw(posterior, rng) if for_loo else posterior.completed(posterior.n_kept)
        replicated = _replicated(posterior, list(completed), rng, for_loo)
        groups["posterior_predictive"] = _by_patient(replicated, chains, numbers)
    if prior:
        rng = np.random.default_rng([posterior.seed, 5])
        parameters = _prior_draws(posterior, rng)
        filled = [
            Completed(take(parameters, i), cohort.random_fills(rng)) for i in range(PRIOR_DRAWS)
        ]
        groups["prior"] = {"beta": _beta(posterior, take(parameters, None))}
        replicated = _replicated(posterior, filled, rng, for_loo)
        groups["prior_predictive"] = _by_patient(replicated, 1, np.arange(PRIOR_DRAWS))
    if posterior_predictive or prior:
        groups["observed_data"] = _observed(posterior, for_loo)
        # ArviZ looks here, under a time's own name, for whether it ended in an event.
        events = (posterior.recast.observed.event > 0).astype(int)
        ended = xr.DataArray(events, {"patient": np.arange(len(events))})
        groups["constant_data"] = dict.fromkeys(groups["observed_data"], ended)
    if gaps and cohort.gaps:
        groups["gaps"] = _gaps(posterior)

    attributes = {"inference_library": f"bayesmi {__version__}"}
    tree = xr.DataTree.from_dict(
        {name: xr.Dataset(group, attrs=attributes) for name, group in groups.items()}
    )
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import, and remarks on any group of our own.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing|.*not defined in the Infer")
        import arviz as az

        return az.from_datatree(tree) if az.__version__.startswith("0") else tree


def _by_draw(
    array: np.ndarray, labels: Mapping[str, object], draws: Ints | None = None
) -> xr.DataArray:
    """An array (chain, draw, …), with the labels of its further dims."""
    chain, draw = np.arange(array.shape[0]), np.arange(array.shape[1]) if draws is None else draws
    coords: dict[str, ArrayLike] = {"chain": chain, "draw": draw}
    coords |= {dim: np.asarray(values) for dim, values in labels.items()}
    return xr.DataArray(array, coords, list(coords))


def _beta(posterior: Posterior, parameters: Parameters) -> xr.DataArray:
    labels = {"cause": posterior.cohort.outcome.causes, "term": posterior.model.causes.terms}
    return _by_draw(parameters["beta"], labels)


def _frailty(posterior: Posterior, frailty: RandomEffect) -> dict[str, xr.DataArray]:
    cohort, parameters = posterior.cohort, posterior.draws.parameters
    causes = {"cause": cohort.outcome.causes}
    variables = {"frailty_sd": _by_draw(parameters[frailty.sd_site], causes)}
    if cohort.groups is not None and not frailty.latent:
        labels = {**causes, "group": cohort.groups.labels}
        variables["frailty"] = _by_draw(frailty.values(parameters, np), labels)
    return variables


def _nuisance(posterior: Posterior) -> dict[str, xr.DataArray]:
    model, parameters = posterior.model, posterior.draws.parameters
    names = [*(f"cause {cause}" for cause in posterior.cohort.outcome.causes), "censoring"]
    labels = [
        f"{name}, rate {j + 1}"
        for name, hazard in zip(names, model.hazards, strict=False)
        for j in range(len(hazard.baseline.own_rates))
    ]
    rates = np.dstack([parameters[part.rate_site] for part in model.outcomes])
    variables = {"log_baseline": _by_draw(rates, {"rate": labels})}
    if model.censoring is not None:
        beta, terms = model.censoring.beta(parameters, 0), model.censoring.terms
        variables["beta_censoring"] = _by_draw(beta, {"censoring_term": terms})
        if model.censoring.added is not None:
            site = model.censoring.added_site
            variables[site] = _by_draw(
                parameters[site], {"added": range(parameters[site].shape[2])}
            )
    if model.covariates:
        sites = [parameters[site] for covariate in model.covariates for site in covariate.priors]
        flat = np.dstack([x.reshape(*posterior.draws.shape, -1) for x in sites])
        labels = [label for c in model.covariates for label in c.labels(model.predictors)]
        variables["covariate_model"] = _by_draw(flat, {"parameter": labels})
    if others := [effect for effect in model.effects if effect is not model.causes.frailty]:
        sd = np.dstack([parameters[effect.sd_site] for effect in others])
        labels = [f"{e.name} {j + 1}" for e in others for j in range(len(e.information))]
        variables["effect_sd"] = _by_draw(sd, {"effect": labels})
    return variables


def _prior_draws(posterior: Posterior, rng: np.random.Generator) -> dict[str, Floats]:
    model = posterior.model
    theta = {site: prior.draw(rng, (PRIOR_DRAWS,)) for site, prior in model.priors.items()}
    found = model.site_values(theta)
    for frailty in (part.frailty for part in model.outcomes if part.frailty is not None):
        found[frailty.site] = rng.normal(0, frailty.widths(found, np)).reshape(PRIOR_DRAWS, -1)
    return found


def _replicated(
    posterior: Posterior, draws: list[Completed], rng: np.random.Generator, for_loo: bool
) -> dict[str, np.ndarray]:
    """Arrays (draws, patients)."""
    outcomes = [replicate(posterior, draw, rng) for draw in draws]
    arrays = {
        "time": np.array([outcome.exit for outcome in outcomes]),
        "status": np.array([outcome.event for outcome in outcomes]),
        "event_time": event_times(posterior, draws, rng),
    }
    if for_loo:
        # ArviZ pairs a variable with the log likelihood of the same name.
        arrays["outcome"] = untied(arrays["time"], posterior.cohort, rng)
    return arrays


def _by_patient(
    arrays: Mapping[str, np.ndarray], chains: int, draws: Ints
) -> dict[str, xr.DataArray]:
    labels = {"patient": np.arange(arrays["time"].shape[1])}
    return {
        name: _by_draw(x.reshape(chains, len(draws), -1), labels, draws)
        for name, x in arrays.items()
    }


def _observed(posterior: Posterior, for_loo: bool) -> dict[str, xr.DataArray]:
    """The labels are a coordinate, because ArviZ's plots take every variable for numbers."""
    cohort, outcome = posterior.cohort, posterior.recast.observed
    arrays = {"time": outcome.exit, "status": outcome.event, "event_time": outcome.exit}
    if for_loo:
        rng = np.random.default_rng([posterior.seed, 6])
        arrays["outcome"] = untied(outcome.exit, cohort, rng)
    labels = np.array(["censored", *map(str, outcome.causes)])[outcome.event]
    coords = {"patient": np.arange(len(labels)), "status_label": ("patient", labels)}
    return {name: xr.DataArray(x, coords, ["patient"]) for name, x in arrays.items()}


def _gaps(posterior: Posterior) -> dict[str, xr.DataArray]:
    sets = posterior.gather(draw.fills for draw in posterior.completed(posterior.n_kept))
    cohort, kept = sets.cohort, posterior.draws.kept
    index = cohort.frame.index.to_flat_index()
    variables: dict[str, xr.DataArray] = {}
    # A slash would be a path in a tree of groups, and in a NetCDF file.
    names = _NETCDF_NAME.apply(list(sets.cells))
    dims = {"chain", "draw", *(f"{name}_row" for name in names)}
    for name, (column, cells) in zip(names, sets.cells.items(), strict=True):
        variable, filled = cohort.variables[column], cells.reshape(-1, len(kept), cells.shape[1])
        if variable.labelled:
            filled = np.array(variable.levels)[filled.astype(int)]
        rows = {f"{name}_row": index[np.isnan(cohort.values[column])]}
        # xarray would take a variable that has a dim's name for that dim's labels.
        variables[free_name(name, {*dims, *variables})] = _by_draw(filled, rows, kept)
    return variables
