"""TFOC-Net (Habashi, Azab, Eldawlatly and Aly, arXiv:2507.02510)."""

from flax import nnx
from jax import Array

from mijax.features.images import resize
from mijax.models.layers import ConvBlock, Dense, Dropout, relu, watched
from mijax.ops.conv import pooled_length
from mijax.ops.noise import derive, seed_of

BLOCKS = ((32, 0.2), (64, 0.4), (128, 0.4))  # filters, and the dropout that follows
HIDDEN = 256
MAX_NORM = 3.0


class TfocNet(nnx.Module):
    """Spectra (batch, channel, frequency, frame) → logits (batch, class). Channels lie side by side along time."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs, pool: int = 2) -> None:
        seed = seed_of(rngs.params())
        depth, height, width = 1, shape[1], shape[0] * shape[2]
        convs = []
        for block, (filters, _) in enumerate(BLOCKS):
            convs.append(ConvBlock(depth, filters, derive(seed, 2 * block), MAX_NORM))
            convs.append(ConvBlock(filters, filters, derive(seed, 2 * block + 1), MAX_NORM, (pool, pool)))
            depth, height, width = filters, pooled_length(height, pool), pooled_length(width, pool)
        self.conv = nnx.List(convs)
        self.dense = Dense(depth * height * width, HIDDEN, derive(seed, len(convs)), MAX_NORM)
        self.head = Dense(HIDDEN, classes, derive(seed, len(convs) + 1))
        self.dropout = nnx.List([Dropout(rate) for rate in (0.2, *(rate for _, rate in BLOCKS), 0.4)])

    def __call__(self, x: Array) -> Array:
        batch, _, height, _ = x.shape
        # With the batch last, as the blocks count positions for their masks.
        x = self.dropout[0](x.transpose(2, 1, 3, 0).reshape(1, height, -1, batch)).transpose(3, 1, 2, 0)
        for index, conv in enumerate(self.conv):
            x = watched(self, f"conv/{index}", conv(x, self.dropout[1 + index // 2] if index % 2 else None))
        x = relu(self, "dense", self.dense(x.reshape(batch, -1)), unit_axis=1)
        return self.head(self.dropout[-1](x))


class ImageTfocNet(TfocNet):
    """The same, after the channels, side by side, are resized to a square image."""

    def __init__(self, side: int, classes: int, rngs: nnx.Rngs) -> None:
        super().__init__((1, side, side), classes, rngs)
        self.side = side

    def __call__(self, x: Array) -> Array:
        return super().__call__(resize(x.swapaxes(1, 2).reshape(len(x), 1, x.shape[2], -1), self.side, self.side))
