"""Runs a feature function over any number of trials with one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mijax.engine.compiling import compiled

CHUNK_SAMPLES = 2**17  # keeps a chunk's intermediate arrays in a CPU's cache
TRUNK_BATCH = 8


def chunk_for(shape: tuple[int, ...]) -> int:
    return int(np.clip(CHUNK_SAMPLES // np.prod(shape), 1, 64))


def extractor(
    description: str, function: Callable[[jax.Array], jax.Array], shape: tuple[int, ...], cached: bool = True
) -> Callable[[np.ndarray], np.ndarray]:
    """Compiles `function` for trials of `shape` (channel, sample). The result takes (trial, channel, sample)."""
    chunk = chunk_for(shape)
    example = jax.ShapeDtypeStruct((chunk, *shape), np.float32)
    devices = jax.local_devices()[:1]
    program = compiled(["features", description, shape], lambda: jax.jit(function).lower(example), devices, cached)

    return lambda signals: in_chunks(program, signals, chunk)


def trunk_outputs(
    description: str, function: Callable[[Any, jax.Array], jax.Array], weights: Any, x: np.ndarray
) -> np.ndarray:
    """`function(weights, batch)` of a frozen network over all of x."""
    weights, example = jax.device_put(weights), jax.ShapeDtypeStruct((TRUNK_BATCH, *x.shape[1:]), np.float32)
    program = compiled(
        ["trunk", description, example.shape],
        lambda: jax.jit(function).lower(weights, example),
        jax.local_devices()[:1],
    )
    return in_chunks(lambda batch: program(weights, batch), x, TRUNK_BATCH)


def in_chunks(program: Callable[[np.ndarray], jax.Array], x: np.ndarray, chunk: int) -> np.ndarray:
    """Applies `program` along the first axis. The last chunk is padded, so that one compiled shape serves all."""
    parts = (x[start : start + chunk] for start in range(0, len(x), chunk))
    padding = [(0, -len(x) % chunk)] + [(0, 0)] * (x.ndim - 1)
    results = [program(part if len(part) == chunk else np.pad(part, padding)) for part in parts]
    return np.concatenate(jax.device_get(results))[: len(x)]
