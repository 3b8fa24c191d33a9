"""A run directory → scores and statistics."""
