"""Scaling of features, by statistics of the training trials alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def fit_scaling(x: Array, chosen: Array, kind: str, shared_axes: tuple[int, ...] = ()) -> dict[str, Array]:
    """`shift` and `scale` for x (trial, *feature), from the trials where `chosen` (trial,) holds.

    One statistic serves all positions along `shared_axes`, which count within a trial's features.
    """
    axes = (0, *(axis + 1 for axis in shared_axes))
    where = jnp.broadcast_to(chosen.reshape(-1, *[1] * (x.ndim - 1)), x.shape)
    mean = x.mean(axes, keepdims=True, where=where)
    shift, scale = jnp.zeros_like(mean), jnp.ones_like(mean)
    if kind == "none":  # Returning early lets XLA drop the pass over x.
        return {"shift": shift[0], "scale": scale[0]}
    if kind == "zscore":
        shift, scale = mean, jnp.sqrt(((x - mean) ** 2).mean(axes, keepdims=True, where=where))
    elif kind == "minmax":
        shift = x.min(axes, keepdims=True, where=where, initial=jnp.inf)
        scale = x.max(axes, keepdims=True, where=where, initial=-jnp.inf) - shift
    elif kind == "log":
        scale = jnp.abs(x).mean(axes, keepdims=True, where=where)
    varies = scale > 1e-5 * jnp.abs(mean)  # a flat channel has nothing but rounding to magnify
    return {"shift": shift[0], "scale": jnp.where(varies, scale, 1)[0]}


def apply_scaling(x: Any, scaling: dict[str, Any], kind: str) -> Array:
    """`log` is log(1 + x / mean), which unlike a bare logarithm does not magnify empty bins."""
    if kind == "none":
        return x
    x = (x - scaling["shift"]) / scaling["scale"]
    return jnp.sign(x) * jnp.log1p(jnp.abs(x)) if kind == "log" else x
