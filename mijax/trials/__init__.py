"""`Trials` and what is done to them, and the simulator. Nothing here reads a file or imports JAX."""
