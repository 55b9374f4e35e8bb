"""Risk models, and the measures of how well they predict at a horizon."""
