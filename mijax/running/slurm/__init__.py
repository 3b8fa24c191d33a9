"""A study as a SLURM job array. SLURM places and requeues the tasks; they share only the run directory."""
