"""Studies that choose among their settings in rounds, or repeat themselves on permuted labels."""
