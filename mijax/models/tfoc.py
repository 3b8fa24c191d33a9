"""TFOC-Net (Habashi, Azab, Eldawlatly and Aly, arXiv:2507.02510)."""

from typing import Any

from flax import nnx
from jax import Array

from mijax.features.images import resize
from mijax.models.layers import Activations, ConvBlock, Dense, DenseOfBlock, Dropout, Watchable
from mijax.ops.conv import pooled_length
from mijax.ops.noise import derive, seed_of


class TfocNet(Watchable):
    """Spectra (batch, channel, frequency, frame) → logits (batch, class). Channels lie side by side along time."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        *,
        filters: int,
        hidden: int,
        dropout: float,
        early_dropout: float,
        max_norm: float,
        pool: int = 2,
    ) -> None:
        seed = seed_of(rngs.params())
        depth, height, width = 1, shape[1], shape[0] * shape[2]
        convs = []
        for block, maps in enumerate((filters, 2 * filters, 4 * filters)):
            convs.append(ConvBlock(depth, maps, derive(seed, 2 * block), max_norm))
            convs.append(ConvBlock(maps, maps, derive(seed, 2 * block + 1), max_norm, (pool, pool)))
            depth, height, width = maps, pooled_length(height, pool), pooled_length(width, pool)
        self.conv = nnx.List(convs)
        self.dense = DenseOfBlock(depth * height * width, hidden, derive(seed, len(convs)), max_norm)
        self.head = Dense(hidden, classes, derive(seed, len(convs) + 1))
        # They follow the input, each of the three blocks, and the dense layer.
        self.dropout = nnx.List([Dropout(rate) for rate in (early_dropout, early_dropout, dropout, dropout, dropout)])

    def forward(self, x: Array) -> tuple[Array, Activations]:
        (batch, _, height, _), activations = x.shape, {}
        # The batch goes last here because the blocks count positions in that order for their dropout masks.
        x = self.dropout[0](x.transpose(2, 1, 3, 0).reshape(1, height, -1, batch)).transpose(3, 1, 2, 0)
        for index, conv in enumerate(self.conv):
            x = activations[f"conv/{index}"] = conv(x, self.dropout[1 + index // 2] if index % 2 else None)
        x = activations["dense"] = nnx.relu(self.dense(x.reshape(batch, -1)))
        return self.head(self.dropout[-1](x)), activations


class ImageTfocNet(TfocNet):
    """The same, after the channels, side by side, are resized to a square image."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs, *, side: int, **options: Any) -> None:
        super().__init__((1, side, side), classes, rngs, **options)
        self.side = side

    def forward(self, x: Array) -> tuple[Array, Activations]:
        return super().forward(resize(x.swapaxes(1, 2).reshape(len(x), 1, x.shape[2], -1), self.side, self.side))
