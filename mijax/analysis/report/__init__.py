"""Scores and statistics → tables, figures and the page."""
