"""Internal: the estimators and tests of survival analysis, pooled over data sets."""
