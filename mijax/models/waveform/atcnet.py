"""ATCNet (Altaheri et al., 2023, doi:10.1109/TII.2022.3197419)."""

import math
from functools import partial

import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.models.layers import Dropout
from mijax.models.waveform.fronts import EegNetFront
from mijax.models.waveform.layers import Activation, Attention, BatchNorm, Conv, LayerNorm
from mijax.models.waveform.tcn import HEAD_BOUNDS, LastTimeHead, temporal_network

POOLS, SECOND_TAPS, SHORTCUT_DROPOUT = (8, 7), 16, 0.3


class AtcNet(nnx.Module):
    """Signals (batch, channel, sample) → logits (batch, class)."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        *,
        filters: int,
        depth: int,
        taps: int,
        windows: int,
        heads: int,
        head_size: int,
        tcn_taps: int,
        tcn_blocks: int,
        dropout: float,
        attention_dropout: float,
        tcn_dropout: float,
        max_norm: float,
        conv_penalty: float,
        head_penalty: float,
        head_bound: str,
    ) -> None:
        (channels, samples), maps = shape, filters * depth
        self.front = EegNetFront(channels, filters, taps, depth=depth, pool=POOLS[0], epsilon=1e-4, rngs=rngs)
        self.conv = Conv(maps, maps, SECOND_TAPS, use_bias=False, rngs=rngs)
        self.norm = BatchNorm(maps, "elu", pool=POOLS[1], epsilon=1e-4)
        self.map_dropouts = nnx.List([Dropout(dropout, shared_axes=(1,)) for _ in POOLS])

        # Each window has weights of its own from here on. As groups of maps, the windows are computed together.
        self.windows = groups = min(windows, samples // math.prod(POOLS))
        stacked = groups * maps
        self.attention = nnx.Sequential(
            LayerNorm(stacked, groups=groups, epsilon=1e-6),
            Attention(stacked, heads, head_size=head_size, groups=groups, rngs=rngs),
            Activation("none", dropout=attention_dropout),
            Activation("none", dropout=SHORTCUT_DROPOUT),
        )
        norm = partial(BatchNorm, stacked, "elu", dropout=tcn_dropout)
        self.tcn = temporal_network(stacked, stacked, tcn_taps, tcn_blocks, norm, rngs, groups=groups, init="he")
        self.head = LastTimeHead(stacked, groups, classes, HEAD_BOUNDS[head_bound], "torch", rngs)

        self.head.kernel.set_metadata(penalty=head_penalty)
        # Keras stores the spatial filters by depth, so there the authors' bound spans all temporal filters together.
        self.front.spatial.set_metadata(max_norm=max_norm, norms=depth, penalty=conv_penalty)
        causal = [layer.kernel for _, layer in nnx.iter_modules(self.tcn) if isinstance(layer, Conv)]
        for kernel in (self.front.temporal, self.conv.kernel, *causal):
            kernel.set_metadata(max_norm=max_norm, norms=kernel.shape[-1], penalty=conv_penalty)

    def __call__(self, x: Array) -> Array:
        x = self.map_dropouts[0](self.front(x))
        x = self.map_dropouts[1](self.norm(self.conv(x)))
        length = x.shape[1] - self.windows + 1
        x = jnp.concatenate([x[:, start : start + length] for start in range(self.windows)])
        return self.head(self.tcn(x + self.attention(x)))
