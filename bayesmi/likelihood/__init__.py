"""Internal: risk sets, and Cox's partial likelihood over them."""
