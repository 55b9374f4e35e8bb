"""Internal: the analyses that users call, and their result types."""
