"""Internal: reading the files that users bring, and writing ours."""
