"""Inception-ResNet-V2 (Szegedy et al., 2017), as in timm."""

import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.models.backbones.trunk import Layers
from mijax.ops.images import max_pool

# Each branch lists its convolutions as (outputs, size) or (outputs, size, stride).
MIXED_5B = ([(96, 1)], [(48, 1), (64, 5)], [(64, 1), (96, 3), (96, 3)])
BLOCK_35 = ([(32, 1)], [(32, 1), (32, 3)], [(32, 1), (48, 3), (64, 3)])
MIXED_6A = ([(384, 3, 2)], [(256, 1), (256, 3), (384, 3, 2)])
BLOCK_17 = ([(192, 1)], [(128, 1), (160, (1, 7)), (192, (7, 1))])
MIXED_7A = ([(256, 1), (384, 3, 2)], [(256, 1), (288, 3, 2)], [(256, 1), (288, 3), (320, 3, 2)])
BLOCK_8 = ([(192, 1)], [(192, 1), (224, (1, 3)), (256, (3, 1))])


def _unit(net: Layers, name: str, x: Array, outputs: int, size: int, stride: int = 1, pad: int | None = None) -> Array:
    x = net.conv(f"{name}.conv", x, outputs, size, stride, pad=pad)
    return net.relu(f"{name}.conv", net.norm(f"{name}.bn", x, 1e-3))


def _branches(net: Layers, name: str, x: Array, branches: tuple, *more: Array) -> Array:
    ends = []
    for number, units in enumerate(branches):
        y = x
        for index, unit in enumerate(units):
            y = _unit(net, f"{name}.branch{number}" + (f".{index}" if len(units) > 1 else ""), y, *unit)
        ends.append(y)
    return jnp.concatenate([*ends, *more], -1)


def _residual(net: Layers, name: str, x: Array, branches: tuple, scale: float) -> Array:
    return x + scale * net.conv(f"{name}.conv2d", _branches(net, name, x, branches), x.shape[3], 1, bias=True)


def architecture(net: Layers, x: Array) -> Array:
    x = _unit(net, "conv2d_2a", _unit(net, "conv2d_1a", x, 32, 3, 2), 32, 3, pad=0)
    x = _unit(net, "conv2d_3b", max_pool(_unit(net, "conv2d_2b", x, 64, 3)), 80, 1)
    x = max_pool(_unit(net, "conv2d_4a", x, 192, 3, pad=0))
    averaged = nnx.avg_pool(x, (3, 3), padding="SAME", count_include_pad=False)
    x = _branches(net, "mixed_5b", x, MIXED_5B, _unit(net, "mixed_5b.branch3.1", averaged, 64, 1))
    for number in range(10):
        x = nnx.relu(_residual(net, f"repeat.{number}", x, BLOCK_35, 0.17))
    x = _branches(net, "mixed_6a", x, MIXED_6A, max_pool(x))
    for number in range(20):
        x = nnx.relu(_residual(net, f"repeat_1.{number}", x, BLOCK_17, 0.1))
    x = _branches(net, "mixed_7a", x, MIXED_7A, max_pool(x))
    for number in range(9):
        x = nnx.relu(_residual(net, f"repeat_2.{number}", x, BLOCK_8, 0.2))
    return _unit(net, "conv2d_7b", _residual(net, "block8", x, BLOCK_8, 1.0), 1536, 1)
