"""JAX's own random bits, made in the order in which the array that they will mask lies in memory.

On a CPU, JAX takes the whole array through each round of Threefry (Salmon et al., 2011) in turn. Here a value passes
all twenty rounds at once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mijax.ops.stock.stored import Axes, Stored

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)


def can_draw(key: Array, shape: tuple[int, ...], bit_width: int) -> bool:
    """Whether each of JAX's values follows from the key and its own position alone."""
    by_position = str(jax.random.key_impl(key)) == "threefry2x32" and jax.threefry_partitionable.value
    return by_position and not key.shape and bit_width == 32 and math.prod(shape) < 2**32


def random_bits(key: Array, shape: tuple[int, ...], order: Axes) -> Stored:
    sides = [shape[axis] for axis in order]
    steps = (np.uint32(math.prod(shape[axis + 1 :])) for axis in order)
    positions = sum(step * lax.broadcasted_iota(jnp.uint32, sides, place) for place, step in enumerate(steps))
    first, second = jax.random.key_data(key)
    words = (first, second, first ^ second ^ PARITY)
    a, b = first, positions + second
    for group in range(5):
        for bits in ROTATIONS[group % 2]:
            a += b
            b = a ^ (b << bits | b >> (32 - bits))
        a, b = a + words[(group + 1) % 3], b + (words[(group + 2) % 3] + np.uint32(group + 1))
    # Without the barrier, XLA would draw them again for the gradient.
    return Stored(lax.optimization_barrier(a ^ b), order)
