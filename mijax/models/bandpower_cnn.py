"""The network of Lu et al. (2017) on a matrix of band powers."""

from flax import nnx
from jax import Array

from mijax.models.layers import Activations, ConvBlock, Dense, Watchable
from mijax.ops.conv import pooled_length
from mijax.ops.noise import derive, seed_of


class BandPowerCnn(Watchable):
    """Powers (batch, channel, band) → logits (batch, class). Pooling halves the channels, down to one."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        *,
        filters: int,
        second_filters: int,
        third_filters: int,
    ) -> None:
        seed, (height, bands) = seed_of(rngs.params()), shape
        depth, convs = 1, []
        for number, maps in enumerate((filters, second_filters, third_filters)):
            convs.append(ConvBlock(depth, maps, derive(seed, number), pool=(2, 1)))
            depth, height = maps, pooled_length(height, 2)
        self.conv = nnx.List(convs)
        self.head = Dense(depth * height * bands, classes, derive(seed, len(convs)))

    def forward(self, x: Array) -> tuple[Array, Activations]:
        x, activations = x[..., None], {}
        for number, conv in enumerate(self.conv):
            x = activations[f"conv/{number}"] = conv(x)
        return self.head(x.transpose(0, 3, 1, 2).reshape(len(x), -1)), activations
