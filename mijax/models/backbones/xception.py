"""Xception (Chollet, 2017), as timm's `legacy_xception`."""

from flax import nnx
from jax import Array

from mijax.models.backbones.trunk import Layers
from mijax.ops.images import max_pool

BLOCKS = ((128, 128), (256, 256), (728, 728), *[(728, 728, 728)] * 8, (728, 1024))  # each convolution's outputs


def _separable(net: Layers, name: str, x: Array, outputs: int) -> Array:
    return net.conv(f"{name}.pointwise", net.depthwise(f"{name}.conv1", x), outputs, 1)


def _block(net: Layers, name: str, x: Array, widths: tuple[int, ...], first: bool) -> Array:
    y = x
    for number, outputs in enumerate(widths):
        index = 3 * number + (not first)  # the first block does not open with a ReLU
        y = _separable(net, f"{name}.rep.{index}", nnx.relu(y) if index else y, outputs)
        y = net.norm(f"{name}.rep.{index + 1}", y)
    if y.shape == x.shape:
        return x + y
    return max_pool(y, pad=1) + net.norm(f"{name}.skipbn", net.conv(f"{name}.skip", x, widths[-1], 1, 2))


def architecture(net: Layers, x: Array) -> Array:
    x = net.relu("conv1", net.norm("bn1", net.conv("conv1", x, 32, 3, 2)))
    x = net.relu("conv2", net.norm("bn2", net.conv("conv2", x, 64, 3, pad=0)))
    for number, widths in enumerate(BLOCKS, 1):
        x = _block(net, f"block{number}", x, widths, number == 1)
    for number, outputs in ((3, 1536), (4, 2048)):
        x = net.relu(f"conv{number}.pointwise", net.norm(f"bn{number}", _separable(net, f"conv{number}", x, outputs)))
    return x
