"""Spectra as images."""

import jax
import jax.numpy as jnp
from jax import Array


def resize(x: Array, height: int, width: int) -> Array:
    """Cubic and antialiased, as MATLAB's `imresize`, over the last two axes."""
    return jax.image.resize(x, (*x.shape[:-2], height, width), "cubic")


def unit_range(x: Array) -> Array:
    """Each trial of x (trial, ...) from 0 to 1. Its channels share the range, so their contrast survives."""
    axes = tuple(range(1, x.ndim))
    x = x - x.min(axes, keepdims=True)
    return x / jnp.maximum(x.max(axes, keepdims=True), 1e-20)
