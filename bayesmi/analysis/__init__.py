"""Internal: the Cox fit, pooling, tests, selection and prediction, in NumPy and SciPy."""
