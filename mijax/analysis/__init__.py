"""Run directory → tables, statistics, figures and the report."""
