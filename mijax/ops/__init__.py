"""Convolution, pooling and dropout, tuned per kind of device."""
