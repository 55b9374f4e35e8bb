"""The draws of a loaded fit must be those of its model."""

from collections.abc import Mapping

import numpy as np

from bayesmi.arrays import Floats
from bayesmi.errors import check_choice, check_count
from bayesmi.joint.description import describe
from bayesmi.joint.interface import SavedFit
from bayesmi.joint.mcmc.kernels import Stats
from bayesmi.joint.posterior.draws import Posterior
from bayesmi.joint.specifying import MAX_INTERVALS
from bayesmi.saved.consistency import require


def _shapes(sites: Mapping[str, Floats]) -> dict[str, tuple[int, ...]]:
    return {site: x.shape for site, x in sites.items()}


def check_fit(fit: SavedFit) -> None:
    own, draws, model = fit.specified, fit.draws, fit.specified.model
    check_choice("value of discrete", fit.discrete, ["marginalise", "gibbs"])
    check_choice("sampler", fit.settings.sampler, ["hmc", "nuts"])
    check_count("seed", fit.settings.seed, 0)
    require(fit.settings.chains == draws.shape[0] and 0 < model.intervals <= MAX_INTERVALS)
    require(_shapes(draws.stats) == dict.fromkeys(Stats._fields, draws.shape))
    require(draws.kept.ndim == 1 and 0 <= draws.kept.min() <= draws.kept.max() < draws.shape[1])
    require({c.name for c in model.covariates} == set(own.cohort.gaps))

    expected = model.site_values({site: prior.mean for site, prior in model.priors.items()})
    expected |= {e.site: e.information.ravel() for e in model.effects if not e.latent}
    shapes = {site: (*draws.shape, *x.shape) for site, x in expected.items()}
    require(shapes == _shapes(draws.parameters))
    has_refit = model.causes.added is not None or bool(fit.refit)
    refitted = model.causes.without_added().priors if has_refit else {}
    require({site: shapes[site] for site in refitted} == _shapes(fit.refit))
    require(all(x.shape[:2] == (draws.shape[0], len(draws.kept)) for x in draws.latents.values()))

    # NumPy refuses a place or a shape that is wrong, where compiled code would not.
    describe(model, own.cohort, own.options, own.recast)
    posterior = Posterior(model, own.cohort, draws, fit.settings.seed, own.recast)
    with np.errstate(all="ignore"):
        posterior.gather(draw.fills for draw in posterior.completed(1))
