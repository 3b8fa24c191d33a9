"""The chain of steps between a trial and its features."""
