"""Settings → cells → folds → jobs, with costs. Nothing here starts a process or writes a file."""
