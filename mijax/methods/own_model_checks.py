"""What can be learnt of a user's model by tracing and running it."""

import functools
import hashlib
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mijax.engine.network import Network, Weights
from mijax.errors import InputError

PROBE_TRIALS = 4


def traced_digest(name: str, like: str, build: Callable[..., Any], shape: tuple[int, ...], classes: int) -> str:
    """Digests the traced computation, so that any edit that matters, also of a global, makes new jobs."""

    def behaviour(network: Network, key: jax.Array, x: jax.Array) -> tuple:
        weights = network.init(key)
        trained = network.model(weights, key)
        return network.model(weights)(x), trained(x), network.weights_of(trained)

    jax.clear_caches()  # A jitted helper would keep the globals of its first call, which the workers do not.
    try:
        network = Network(build, shape, classes)
        arguments = np.zeros(2, np.uint32), np.zeros((3, *shape), np.float32)
        traced = jax.make_jaxpr(functools.partial(behaviour, network))(*arguments)
    except Exception as error:
        raise InputError(f"The model {name} fails on features shaped (batch, *{shape}): {error!r}") from error
    if traced.out_avals[0].shape != (3, classes):
        raise InputError(f"The model {name} gives {traced.out_avals[0].shape} for 3 trials of {classes} classes.")
    text = re.sub(r" at 0x[0-9a-f]+", "", f"{like} {network.trainable} {network.max_norms} {traced}")
    return hashlib.sha256(text.encode() + b"".join(np.asarray(x).tobytes() for x in traced.consts)).hexdigest()


def probe_inputs(shape: tuple[int, ...]) -> np.ndarray:
    """Noise from a formula, which no library's next version changes. Half is positive, as unscaled spectra are."""
    x = np.sin(np.arange(PROBE_TRIALS * math.prod(shape), dtype=np.float64) ** 2 % 1009).reshape(-1, *shape)
    x[::2] = np.abs(x[::2])
    return (1.5 * x).astype(np.float32)


def probe(build: Callable[..., Any], shape: tuple[int, ...], classes: int) -> Callable[[Weights], np.ndarray]:
    """A function from the model's weights to its logits for `probe_inputs`."""
    network = Network(build, shape, classes)

    @jax.jit
    def logits(weights: Weights, x: jax.Array) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return network.model(weights)(x)

    return lambda weights: np.asarray(logits(weights, probe_inputs(shape)))
