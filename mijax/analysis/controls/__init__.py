"""Control decoders: what else than the signal of interest gives the class away."""
