"""A linear classifier."""

import math

from flax import nnx
from jax import Array

from mijax.models.layers import Dense
from mijax.ops.noise import seed_of


class Linear(nnx.Module):
    """Features (batch, ...) → logits (batch, class)."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> None:
        self.head = Dense(math.prod(shape), classes, seed_of(rngs.params()))

    def __call__(self, x: Array) -> Array:
        return self.head(x.reshape(len(x), -1))
