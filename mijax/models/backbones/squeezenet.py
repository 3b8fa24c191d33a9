"""SqueezeNet 1.1 (Iandola et al., 2016), as in torchvision."""

import jax.numpy as jnp
from jax import Array

from mijax.models.backbones.trunk import Layers
from mijax.ops.images import max_pool

STAGES = (((3, 16), (4, 16)), ((6, 32), (7, 32)), ((9, 48), (10, 48), (11, 64), (12, 64)))  # index, squeezed width


def architecture(net: Layers, x: Array) -> Array:
    def unit(name: str, x: Array, outputs: int, size: int, stride: int = 1) -> Array:
        return net.relu(name, net.conv(name, x, outputs, size, stride, bias=True))

    x = unit("features.0", x, 64, 3, 2)
    for stage in STAGES:
        x = max_pool(x)
        for index, width in stage:
            x = unit(f"features.{index}.squeeze", x, width, 1)
            x = jnp.concatenate([unit(f"features.{index}.expand{n}x{n}", x, 4 * width, n) for n in (1, 3)], -1)
    return net.dropout("classifier.0", x, 0.5)
