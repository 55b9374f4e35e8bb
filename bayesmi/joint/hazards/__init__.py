"""p(outcome | covariates). Start at ``proportional``."""
