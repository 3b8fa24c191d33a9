"""TFOC-Net's block, for one's own network on spectra."""

from flax import nnx
from jax import Array

from mijax.models.arguments import require_counts
from mijax.models.layers import ConvBlock, Dropout
from mijax.models.waveform.layers import FastLayer, next_seed


class ImageConv(FastLayer):
    """A 3 × 3 `same` convolution of (batch, height, width, map), then max pooling, ReLU and dropout.

    It is fastest where the inputs are 1 or a multiple of 32, and the outputs a multiple of 32.
    """

    def __init__(self, inputs: int, outputs: int, *, pool: int = 1, dropout: float = 0.0, rngs: nnx.Rngs) -> None:
        require_counts(self, inputs=inputs, outputs=outputs, pool=pool)
        self.block, self.dropout = ConvBlock(inputs, outputs, next_seed(rngs), pool=(pool, pool)), Dropout(dropout)

    def __call__(self, x: Array) -> Array:
        return self.block(x, self.dropout)
