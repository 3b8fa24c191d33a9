"""What is in the EEG itself, before any decoder."""
