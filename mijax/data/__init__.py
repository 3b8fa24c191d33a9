"""Files → `Trials`. One module per format, and the simulator. Nothing here imports JAX."""
