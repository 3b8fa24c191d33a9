"""A plan → finished jobs, by worker processes on cores, accelerators and hosts."""
