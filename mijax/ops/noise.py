"""Random numbers from an integer hash of (seed, position).

Unlike threefry, the hash fuses into its neighbours and adds almost nothing to compile time.
It gives the same bits on every kind of device.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

GOLDEN = np.uint32(0x9E3779B1)


def _scramble(h: Array) -> Array:
    """MurmurHash3's finaliser, less the last shift, which changes only the low bits."""
    h = (h ^ (h >> 16)) * np.uint32(0x85EBCA6B)
    return (h ^ (h >> 13)) * np.uint32(0xC2B2AE35)


def derive(seed: Array, number: Array | int) -> Array:
    """A new uint32 seed for each `number`."""
    h = _scramble(jnp.asarray(number, jnp.uint32) * GOLDEN + seed)
    return h ^ (h >> 16)


def seed_of(key: Array) -> Array:
    data = jax.random.key_data(key)
    return derive(data[0], data[1])


def bits(seed: Array, shape: tuple[int, ...]) -> Array:
    return _scramble(lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) * GOLDEN + seed)


def uniform(seed: Array, shape: tuple[int, ...]) -> Array:
    """Gives values from −1 to 1."""
    return (bits(seed, shape) >> 8).astype(jnp.float32) * 2.0**-23 - 1


def he_uniform(seed: Array, shape: tuple[int, ...]) -> Array:
    """Uniform in ±√(6 / fan_in), for a kernel whose last axis is the output."""
    return uniform(seed, shape) * math.sqrt(6 / math.prod(shape[:-1]))


class Noise(NamedTuple):
    """One application of dropout."""

    rate: float
    seed: Array


def drop_threshold(rate: float) -> np.uint32:
    return np.uint32(rate * 2**32)


def dropout_in_reverse_order(x: Array, rate: float, seed: Array) -> Array:
    """`dropout(x.T).T`, without moving any value."""
    places = np.arange(x.size, dtype=np.uint32).reshape(x.shape[::-1]).T * GOLDEN
    return jnp.where(_scramble(places + seed) >= drop_threshold(rate), x * (1 / (1 - rate)), 0)


def dropout(x: Array, rate: float, seed: Array) -> Array:
    return jnp.where(bits(seed, x.shape) >= drop_threshold(rate), x * (1 / (1 - rate)), 0)
