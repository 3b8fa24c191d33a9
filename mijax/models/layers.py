"""Layers that the networks share."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.models.arguments import require_shares
from mijax.ops.block import conv_block, dense_of_block
from mijax.ops.noise import Noise, dropout, he_uniform, seed_of

Activations = dict[str, Array]


class Watchable(nnx.Module):
    """A network that also returns what its ReLU layers put out, so that dead units can be counted."""

    def forward(self, x: Array) -> tuple[Array, Activations]:
        """The logits, and each ReLU layer's output under the layer's name, with its units on the last axis."""
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        return self.forward(x)[0]


class Dropout(nnx.Module):
    """Dropout with hashed masks. It reads its key without advancing it: the engine sets a new one every step.

    Along `shared_axes`, all values are dropped or kept together.
    """

    def __init__(self, rate: float, shared_axes: tuple[int, ...] = ()) -> None:
        require_shares(self, rate=rate)
        self.rate, self.shared_axes = rate, shared_axes
        self.deterministic = False
        self.key = nnx.RngKey(jax.random.key(0), tag="dropout")

    def noise(self) -> Noise | None:
        """Gives the rate and the seed to an operation that applies the dropout itself."""
        return None if self.deterministic else Noise(self.rate, seed_of(self.key[...]))

    def __call__(self, x: Array) -> Array:
        noise = self.noise()
        if noise and self.shared_axes:
            return x * dropout(
                jnp.ones([1 if n in self.shared_axes else side for n, side in enumerate(x.shape)]), *noise
            )
        return dropout(x, *noise) if noise else x


class _Weighted(nnx.Module):
    """A `he_uniform` kernel and a zero bias. The engine enforces a kernel's `max_norm` after every update."""

    def __init__(self, shape: tuple[int, ...], seed: Array, max_norm: float | None, gain: float = 1.0) -> None:
        self.kernel = nnx.Param(gain * he_uniform(seed, shape), max_norm=max_norm)
        self.bias = nnx.Param(jnp.zeros(shape[-1]))


class Dense(_Weighted):
    """(batch, in) → (batch, out)."""

    def __init__(
        self, inputs: int, outputs: int, seed: Array, max_norm: float | None = None, gain: float = 1.0
    ) -> None:
        super().__init__((inputs, outputs), seed, max_norm, gain)

    def __call__(self, x: Array) -> Array:
        return x @ self.kernel[...] + self.bias[...]


class DenseOfBlock(Dense):
    """A dense layer that reads the flattened output of a `ConvBlock`, and skips its zeros."""

    def __call__(self, x: Array) -> Array:
        return dense_of_block(x, self.kernel[...]) + self.bias[...]


class ConvBlock(_Weighted):
    """3 × 3 `same` convolution of (batch, height, width, channel), then max pooling, ReLU and dropout."""

    def __init__(
        self, inputs: int, outputs: int, seed: Array, max_norm: float | None = None, pool: tuple[int, int] = (1, 1)
    ) -> None:
        super().__init__((3, 3, inputs, outputs), seed, max_norm)
        self.pool = pool

    def __call__(self, x: Array, then: Dropout | None = None) -> Array:
        return conv_block(x, self.kernel[...], self.bias[...], self.pool, then.noise() if then else None)
