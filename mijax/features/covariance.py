"""Covariances between channels."""

import jax.numpy as jnp
from jax import Array

VARIANCE_FLOOR = 1e-12  # µV²; keeps the covariance of a flat trial invertible


def shrunk_covariances(x: Array) -> Array:
    """(..., channel, sample) → (..., channel, channel), with oracle approximating shrinkage (Chen et al., 2010).

    They are positive definite also where the channels are not independent, as after an average reference.
    """
    channels, samples = x.shape[-2:]
    x = x - x.mean(-1, keepdims=True)
    covariances = x @ x.swapaxes(-1, -2) / samples
    level = (x * x).mean((-2, -1), keepdims=True) + VARIANCE_FLOOR
    squares = ((covariances / level) ** 2).mean((-2, -1), keepdims=True)
    spread = (samples + 1) * (squares - 1 / channels)
    shrinkage = jnp.where(spread > squares + 1, (squares + 1) / spread, 1)
    return (1 - shrinkage) * covariances + shrinkage * level * jnp.eye(channels)
