"""Convolution, pooling and dropout on (channel, height, width, batch) arrays, tuned per kind of device."""
