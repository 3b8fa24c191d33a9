"""The formats that MNE parses, and what it leaves to us."""
