"""The public names that join several layers."""
