"""Files → `Trials`: find, parse, identify, find cues, cut, merge. Nothing here imports JAX."""
