"""Runs a feature function over any number of trials with one compiled program."""

from collections.abc import Callable

import jax
import numpy as np

from mijax.engine.compiling import compiled

CHUNK_SAMPLES = 2**17  # keeps a chunk's intermediate arrays in a CPU's cache


def extractor(
    description: str, function: Callable[[jax.Array], jax.Array], shape: tuple[int, ...], cached: bool = True
) -> Callable[[np.ndarray], np.ndarray]:
    """Compiles `function` for trials of `shape` (channel, sample). The result takes (trial, channel, sample)."""
    chunk = int(np.clip(CHUNK_SAMPLES // np.prod(shape), 1, 64))
    example = jax.ShapeDtypeStruct((chunk, *shape), np.float32)
    devices = jax.local_devices()[:1]
    program = compiled(f"features {description} {shape}", lambda: jax.jit(function).lower(example), devices, cached)

    def extract(signals: np.ndarray) -> np.ndarray:
        parts = []
        for start in range(0, len(signals), chunk):
            part = signals[start : start + chunk]
            parts.append(program(np.pad(part, ((0, chunk - len(part)), (0, 0), (0, 0)))))
        return np.concatenate(jax.device_get(parts))[: len(signals)]

    return extract
