"""Internal: the comparators. They need no JAX."""
