"""ResNet-18 (He et al., 2016), as in timm and torchvision."""

from flax import nnx
from jax import Array

from mijax.models.backbones.trunk import Layers, max_pool

WIDTHS = (64, 128, 256, 512)


def _block(net: Layers, name: str, x: Array, width: int) -> Array:
    stride = 1 if x.shape[3] == width else 2
    y = net.relu(f"{name}.conv1", net.norm(f"{name}.bn1", net.conv(f"{name}.conv1", x, width, 3, stride, pad=1)))
    y = net.norm(f"{name}.bn2", net.conv(f"{name}.conv2", y, width, 3))
    if stride > 1:
        x = net.norm(f"{name}.downsample.1", net.conv(f"{name}.downsample.0", x, width, 1, stride))
    return nnx.relu(x + y)


def architecture(net: Layers, x: Array) -> Array:
    x = max_pool(net.relu("conv1", net.norm("bn1", net.conv("conv1", x, WIDTHS[0], 7, 2, pad=3))), pad=1)
    for stage, width in enumerate(WIDTHS, 1):
        for number in range(2):
            x = _block(net, f"layer{stage}.{number}", x, width)
    return x
