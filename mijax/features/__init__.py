"""Filter, STFT, band power and scaling as pure JAX functions over the last axis."""
