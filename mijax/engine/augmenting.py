"""Changes to a training batch, made on the device. They follow from the step's key, so a resumed job repeats them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mijax.ops.noise import bits, derive, uniform

PIECES = 8
NOISE_SHARE = 0.2  # The noise deviates by this share of the trial's own deviation.
SHIFT_SHARE = 0.1  # A trial is rolled by at most this share of its length, either way.
STREAMS = {"recombine": 1, "noise": 2, "shift": 3}


def _seed(key: Array, augmentation: str) -> Array:
    return derive(derive(key[0], key[1]), STREAMS[augmentation])


def _below(seed: Array, shape: tuple[int, ...], limits: Array | int) -> Array:
    return (bits(seed, shape) >> 8).astype(jnp.int32) % limits


def recombined(table: Array, rows: Array, labels: Array, donors: dict[str, Array], key: Array, axis: int) -> Array:
    """`table[rows]`, with half the trials joined anew from pieces of random trials of their class (Lotte, 2015).

    `donors` has the `rows` that may give pieces, sorted by class, and the `bounds` between their classes. `axis` is the
    table's axis of time, and each piece keeps its place along it.
    """
    edges = np.unique(np.linspace(0, table.shape[axis], PIECES + 1).round().astype(int))
    first, last = donors["bounds"][labels], donors["bounds"][labels + 1]
    drawn = donors["rows"][first + _below(_seed(key, "recombine"), (len(edges) - 1, len(rows)), last - first)]
    # Trials take turns in pairs, so that each subject of a balanced batch keeps both a real and a mirrored one.
    sources = jnp.where(jnp.arange(len(rows)) % 4 < 2, drawn, rows)
    pieces = []
    for source, (start, stop) in zip(sources, itertools.pairwise(edges), strict=True):
        size = [1, *table.shape[1:axis], stop - start, *table.shape[axis + 1 :]]

        def piece(row: Array, start: int = start, size: list[int] = size) -> Array:
            corner = [row, *(jnp.int32(start if n == axis else 0) for n in range(1, table.ndim))]
            return lax.dynamic_slice(table, corner, size)[0]

        pieces.append(jax.vmap(piece)(source))
    return jnp.concatenate(pieces, axis)


def shifted(x: Array, key: Array, axis: int) -> Array:
    """Rolls each trial of x along `axis`. What leaves at one end comes in at the other."""
    most = max(round(SHIFT_SHARE * x.shape[axis]), 1)
    steps = _below(_seed(key, "shift"), (len(x),), 2 * most + 1) - most
    return jax.vmap(lambda trial, step: jnp.roll(trial, step, axis - 1))(x, steps)


def noisy(x: Array, key: Array) -> Array:
    """Adds white Gaussian noise."""
    # Moved by half a step, the uniform numbers never reach -1, where the inverse is infinite.
    normal = np.sqrt(np.float32(2)) * lax.erf_inv(uniform(_seed(key, "noise"), x.shape) + 2.0**-24)
    return x + NOISE_SHARE * x.std(tuple(range(1, x.ndim)), keepdims=True) * normal
