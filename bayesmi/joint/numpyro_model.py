"""The joint model as a NumPyro program."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions

from bayesmi.joint.kernels import log_likelihood
from bayesmi.joint.layout import Layout


def _model(layout: Layout) -> None:
    plan, gaps = layout.plan, layout.continuous_gaps
    maps, data, chosen = jax.tree.map(jnp.asarray, (layout.maps, layout.data, layout.completions))
    # Sampling the offset from the prior mean puts NumPyro's default start at the crude event rate.
    offset = numpyro.sample("offset", distributions.Normal(0.0, plan.prior_sd).to_event(1))
    theta = offset + plan.prior_mean
    u = jnp.zeros(gaps.shape)
    if count := int(gaps.sum()):
        latent = numpyro.sample("latent", distributions.Normal().expand([count]).to_event(1))
        u = u.at[np.nonzero(gaps)].set(latent)
    numpyro.deterministic("beta", jnp.tensordot(theta, plan.beta_table(np.eye(len(theta))), 1))
    theta = jnp.pad(theta, (0, len(maps.prior_mean) - len(theta)))
    numpyro.factor("likelihood", log_likelihood(layout.structure, maps, data, chosen, theta, u))


def build_model(layout: Layout) -> Callable[[], None]:
    return functools.partial(_model, layout)
