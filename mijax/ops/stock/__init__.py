"""Takes the layers of a model in plain Flax to the tuned operations, by rewriting its traced program."""
