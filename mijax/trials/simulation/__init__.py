"""Simulated EEG with a known answer."""
