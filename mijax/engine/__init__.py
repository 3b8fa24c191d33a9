"""Index arrays, the training step, lanes and devices."""
