"""Internal: completed data sets, and the rules that combine their analyses."""
