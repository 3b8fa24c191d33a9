"""A checkpoint in use: predict, slide, inspect."""
