"""Commands, progress and error messages. Heavy imports wait until a command runs, so that `--help` is quick."""
