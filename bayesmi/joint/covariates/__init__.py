"""p(an incomplete covariate | the others). Start at ``regression``."""
