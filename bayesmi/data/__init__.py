"""Internal: formulas and a data frame become a checked cohort."""
