"""TCFormer (Altaheri et al., 2025), in the form that braindecode 1.8 gives it."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from mijax.models.layers import Dropout
from mijax.models.waveform.fronts import EegNetFront
from mijax.models.waveform.layers import Activation, Attention, BatchNorm, Conv, LayerNorm
from mijax.models.waveform.tcn import LastTimeHead, bounded_for_each_class, temporal_network

TAPS = (20, 32, 64)  # Each length of filter has a group of maps, and the groups stay apart up to the transformer.
GROUPS, POOLS, SECOND_TAPS, SQUEEZE, EXPANSION = len(TAPS), (8, 7), 16, 4, 2
ROTARY_BASE = 10_000


class RotaryAttention(Attention):
    def positioned(self, x: Array) -> Array:
        """Mixes each pair of a head's maps by angles that grow with time."""
        rates = np.tile(ROTARY_BASE ** (-np.arange(0, self.head_size, 2) / self.head_size), 2)
        angles = np.outer(rates, np.arange(x.shape[1])).astype(np.float32).reshape(-1, 2, x.shape[1], 1)
        pairs = x.reshape(-1, self.head_size // 2, 2, *x.shape[1:])
        turned = jnp.stack([-pairs[:, :, 1], pairs[:, :, 0]], 2)
        return (pairs * np.cos(angles) + turned * np.sin(angles)).reshape(x.shape)


class GroupGate(nnx.Module):
    """Adds each group of maps to itself, under a gate that reads the group's means over time."""

    def __init__(self, maps: int, style: dict[str, Any]) -> None:
        self.squeeze = Conv(maps, maps // SQUEEZE, groups=GROUPS, use_bias=False, **style)
        self.excite = Conv(maps // SQUEEZE, GROUPS, groups=GROUPS, use_bias=False, **style)

    def __call__(self, x: Array) -> Array:
        means = Activation("none", pool=x.shape[1])(x)
        gates = nnx.sigmoid(self.excite(nnx.relu(self.squeeze(means))))
        return x * (1 + jnp.repeat(gates, len(x) // GROUPS, 0))


class EncoderBlock(nnx.Module):
    def __init__(
        self, maps: int, attention: Attention, dropout: float, drop_path: float, style: dict[str, Any]
    ) -> None:
        self.attention = nnx.Sequential(LayerNorm(maps), attention, Dropout(drop_path, shared_axes=(0, 1)))
        self.feed_forward = nnx.Sequential(
            LayerNorm(maps),
            Conv(maps, EXPANSION * maps, **style),
            Activation("gelu"),
            Conv(EXPANSION * maps, maps, **style),
            Activation("none", dropout=dropout),
            Dropout(drop_path, shared_axes=(0, 1)),
        )

    def __call__(self, x: Array) -> Array:
        x += self.attention(x)
        return x + self.feed_forward(x)


class TcFormer(nnx.Module):
    """Signals (batch, channel, sample) → logits (batch, class)."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        *,
        filters: int,
        depth: int,
        group_size: int,
        layers: int,
        heads: int,
        key_heads: int,
        tcn_taps: int,
        tcn_blocks: int,
        dropout: float,
        attention_dropout: float,
        drop_path: float,
        tcn_dropout: float,
    ) -> None:
        style: dict[str, Any] = {"init": "glorot", "rngs": rngs}
        wide, maps, joined = GROUPS * filters * depth, GROUPS * group_size, (GROUPS + 1) * group_size
        front = partial(EegNetFront, shape[0], filters, depth=depth, pool=POOLS[0], dropout=dropout, **style)
        self.fronts = nnx.List([front(taps=taps) for taps in TAPS])
        for each in self.fronts:  # The paper draws the spatial filters of all three as one layer.
            each.spatial[...] *= ((1 + wide / GROUPS) / (1 + wide)) ** 0.5
        narrowing = [Conv(wide, maps, groups=GROUPS, use_bias=False, **style), BatchNorm(maps)] if wide != maps else []
        self.convolutions = nnx.Sequential(
            *narrowing,
            Conv(maps, maps, SECOND_TAPS, groups=GROUPS, use_bias=False, **style),
            BatchNorm(maps, "elu"),
            GroupGate(maps, style),
            Activation("none", pool=POOLS[1], dropout=dropout),
        )

        attention = partial(
            RotaryAttention, maps, heads, key_heads=key_heads, dropout=attention_dropout, use_bias=False
        )
        drop_paths = (drop_path * np.linspace(0, 1, layers) ** 2).tolist()
        self.transformer = nnx.Sequential(
            Conv(maps, maps, use_bias=False, **style),
            BatchNorm(maps, "silu"),
            *(EncoderBlock(maps, attention(**style), attention_dropout, rate, style) for rate in drop_paths),
            Conv(maps, group_size, use_bias=False, **style),
            BatchNorm(group_size, "silu"),
        )

        norm = partial(BatchNorm, joined, "elu", dropout=tcn_dropout)
        self.tcn = temporal_network(joined, joined, tcn_taps, tcn_blocks, norm, groups=GROUPS + 1, **style)
        self.head = LastTimeHead(joined, GROUPS + 1, classes, bounded_for_each_class, **style)

    def __call__(self, x: Array) -> Array:
        x = self.convolutions(jnp.concatenate([front(x) for front in self.fronts]))
        return self.head(self.tcn(jnp.concatenate([x, self.transformer(x)])))
