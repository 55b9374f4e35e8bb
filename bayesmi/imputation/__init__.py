"""Internal: the type that every imputation method returns, and what the methods share."""
