"""A decoder along a continuous signal: from a file at once, or as the samples come."""
