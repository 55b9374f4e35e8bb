"""The prior of one sample site: independent normals, perhaps seen through a linear map.

θ is what samplers move. It is the site's own value, except for the hazards' coefficients, where it
is their standardised form, and for the SD of a random effect, which must stay positive.
"""

from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints, transforms

from bayesmi.arrays import Floats, Namespace
from bayesmi.joint.pytrees import pytree

Parameters: TypeAlias = Mapping[str, Floats]
"""A value for each sample site. The posterior's arrays have further axes in front, for draws."""


@pytree
class Prior:
    """The site is θ ~ N(mean, sd²), element by element."""

    mean: Floats
    sd: Floats

    def distribution(self) -> distributions.Distribution:
        normal = distributions.Normal(self.mean, self.sd, validate_args=False)
        return normal.to_event(self.mean.ndim)

    def site_value(self, theta: Floats, xp: Namespace) -> Floats:
        return theta

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...] = ()) -> Floats:
        """Values of θ."""
        return rng.normal(self.mean, self.sd, (*shape, *self.mean.shape))


@pytree
class HalfNormalPrior(Prior):
    """The site is σ = |N(0, sd²)|, and σ = knee · log(1 + exp(θ / knee)).

    So θ is like log σ below the knee, and like σ above it.
    """

    knee: Floats

    def distribution(self) -> distributions.Distribution:
        return distributions.HalfNormal(self.sd, validate_args=False).to_event(1)

    def site_value(self, theta: Floats, xp: Namespace) -> Floats:
        return self.knee * xp.logaddexp(0.0, theta / self.knee)

    def theta(self, sd: Floats) -> Floats:
        return sd + self.knee * np.log(-np.expm1(-sd / self.knee))

    def log_slope(self, theta: Floats, xp: Namespace) -> Floats:
        """log dσ/dθ."""
        return -xp.logaddexp(0.0, -theta / self.knee)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...] = ()) -> Floats:
        return self.theta(np.abs(super().draw(rng, shape)))


@pytree
class MappedPrior(Prior):
    """The site is the table ``weights @ θ``, and θ = ``inverse`` · table.

    This gives coefficients in the data's own units a prior on a standardised scale. Every sampler
    moves θ, just as it moves the logarithm of a positive parameter.
    """

    weights: Floats  # (rows, columns, θ)
    inverse: Floats  # (rows, columns, θ)

    def distribution(self) -> distributions.Distribution:
        return _MappedNormal(self)

    def site_value(self, theta: Floats, xp: Namespace) -> Floats:
        return xp.tensordot(theta, self.weights, (-1, -1))


class _Map(transforms.Transform):
    domain = constraints.real_vector
    codomain = constraints.real_matrix

    def __init__(self, prior: MappedPrior) -> None:
        self.prior = prior

    def __call__(self, theta: jax.Array) -> jax.Array:
        return jnp.tensordot(theta, self.prior.weights, (-1, -1))

    def _inverse(self, table: jax.Array) -> jax.Array:
        return jnp.tensordot(table, self.prior.inverse, 2)

    def log_abs_det_jacobian(self, theta: jax.Array, *_: object, **__: object) -> jax.Array:
        # The table's density is stated per unit of θ, so no volume changes.
        return jnp.zeros(theta.shape[:-1])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], *self.prior.weights.shape[:2])

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], len(self.prior.mean))

    def tree_flatten(self) -> tuple[tuple[MappedPrior], tuple[tuple[str], dict[str, object]]]:
        return (self.prior,), (("prior",), {})


class _Image(constraints.Constraint):
    """The tables that a map can give. NumPyro looks up how to reach them in ``biject_to``."""

    _event_dim = 2

    def __init__(self, prior: MappedPrior) -> None:
        self.prior = prior

    def __call__(self, table: jax.Array) -> jax.Array:
        return constraints.real_matrix(table)

    def tree_flatten(self) -> tuple[tuple[MappedPrior], tuple[tuple[str], dict[str, object]]]:
        return (self.prior,), (("prior",), {})


transforms.biject_to.register(_Image, lambda image: _Map(image.prior))


class _MappedNormal(distributions.Distribution):
    pytree_data_fields = ("prior",)

    def __init__(self, prior: MappedPrior) -> None:
        self.prior = prior
        super().__init__(event_shape=prior.weights.shape[:2], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return _Image(self.prior)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return _Map(self.prior)(jnp.asarray(self._theta.sample(key, sample_shape)))

    def log_prob(self, value: jax.typing.ArrayLike, intermediates: object = None) -> jax.Array:
        return jnp.asarray(self._theta.log_prob(_Map(self.prior).inv(jnp.asarray(value))))

    @property
    def _theta(self) -> distributions.Distribution:
        return Prior.distribution(self.prior)
