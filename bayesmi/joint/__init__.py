"""Internal: the Bayesian joint model and its samplers. Only this package uses JAX."""
