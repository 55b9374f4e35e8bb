"""Internal: the study designs, and the working cohort that each is imputed in."""
