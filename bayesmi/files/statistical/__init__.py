"""Readers of the formats whose columns carry their own types."""
