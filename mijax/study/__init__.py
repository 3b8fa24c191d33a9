"""Grid → jobs; protocols; workers; the run directory; checkpoints; resuming."""
