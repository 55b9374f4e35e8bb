"""Internal: one column of the user's data, with its coding, family and measurement."""
