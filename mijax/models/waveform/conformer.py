"""EEG Conformer (Song et al., 2023, doi:10.1109/TNSRE.2022.3230250)."""

from flax import nnx
from jax import Array

from mijax.models.waveform.fronts import ShallowFront
from mijax.models.waveform.layers import Activation, Attention, Conv, LayerNorm, Readout

EXPANSION, HIDDEN, HIDDEN_DROPOUTS = 4, (256, 32), (0.5, 0.3)


class EncoderBlock(nnx.Module):
    def __init__(self, maps: int, heads: int, dropout: float, rngs: nnx.Rngs) -> None:
        self.attention = nnx.Sequential(
            LayerNorm(maps), Attention(maps, heads, dropout=dropout, rngs=rngs), Activation("none", dropout=dropout)
        )
        self.feed_forward = nnx.Sequential(
            LayerNorm(maps),
            Conv(maps, EXPANSION * maps, rngs=rngs),
            Activation("gelu", dropout=dropout),
            Conv(EXPANSION * maps, maps, rngs=rngs),
            Activation("none", dropout=dropout),
        )

    def __call__(self, x: Array) -> Array:
        x += self.attention(x)
        return x + self.feed_forward(x)


class Conformer(nnx.Module):
    """Signals (batch, channel, sample) → logits (batch, class)."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        *,
        filters: int,
        taps: int,
        pool: int,
        stride: int,
        layers: int,
        heads: int,
        dropout: float,
        attention_dropout: float,
    ) -> None:
        channels, samples = shape
        self.front = ShallowFront(
            channels, filters, taps, activation="elu", pool=pool, stride=stride, spatial_bias=True, rngs=rngs
        )
        self.embedding = nnx.Sequential(Activation("none", dropout=dropout), Conv(filters, filters, rngs=rngs))
        self.encoder = nnx.Sequential(*(EncoderBlock(filters, heads, attention_dropout, rngs) for _ in range(layers)))
        self.hidden = nnx.Sequential(
            Conv(filters * self.front.times(samples), HIDDEN[0], rngs=rngs),
            Activation("elu", dropout=HIDDEN_DROPOUTS[0]),
            Conv(*HIDDEN, rngs=rngs),
            Activation("elu", dropout=HIDDEN_DROPOUTS[1]),
        )
        self.head = Readout(HIDDEN[1], classes, rngs=rngs)

    def __call__(self, x: Array) -> Array:
        tokens = self.encoder(self.embedding(self.front(x)))
        return self.head(self.hidden(tokens.reshape(-1, 1, len(x))))
