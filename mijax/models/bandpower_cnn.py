"""The network of Lu et al. (2017) on a matrix of band powers."""

from flax import nnx
from jax import Array

from mijax.models.layers import ConvBlock, Dense, watched
from mijax.ops.conv import pooled_length
from mijax.ops.noise import derive, seed_of

FILTERS = (16, 25, 400)


class BandPowerCnn(nnx.Module):
    """Powers (batch, channel, band) → logits (batch, class). Pooling halves the channels, down to one."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> None:
        seed, (height, bands) = seed_of(rngs.params()), shape
        depth, convs = 1, []
        for number, filters in enumerate(FILTERS):
            convs.append(ConvBlock(depth, filters, derive(seed, number), pool=(2, 1)))
            depth, height = filters, pooled_length(height, 2)
        self.conv = nnx.List(convs)
        self.head = Dense(depth * height * bands, classes, derive(seed, len(convs)))

    def __call__(self, x: Array) -> Array:
        x = x[..., None]
        for number, conv in enumerate(self.conv):
            x = watched(self, f"conv/{number}", conv(x))
        return self.head(x.transpose(0, 3, 1, 2).reshape(len(x), -1))
