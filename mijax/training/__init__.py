"""Training as a function. Nothing here knows a file, a pipe or a process."""
