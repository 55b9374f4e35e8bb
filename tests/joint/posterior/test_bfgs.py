import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesmi.joint.posterior.bfgs import minimise


@pytest.mark.parametrize("xp", [np, jnp])
def test_it_finds_poisson_log_means_past_a_first_step_that_overflows(xp):
    counts = np.array([0.2, 3.0, 900.0])

    def objective(x):
        return (xp.exp(x) - counts * x).sum(), xp.exp(x) - counts

    with jax.enable_x64(True), np.errstate(all="ignore"):
        found = minimise(objective, np.zeros(3), 1e-5, np.array(200.0), xp)
    assert_allclose(found.point, np.log(counts), atol=1e-4)
    assert float(found.evaluations) < 100
