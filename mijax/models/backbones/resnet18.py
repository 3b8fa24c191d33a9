"""ResNet-18 (He et al., 2016), as in timm and torchvision."""

from jax import Array

from mijax.models.backbones.trunk import Layers
from mijax.ops.images import max_pool

WIDTHS = (64, 128, 256, 512)


def _block(net: Layers, name: str, x: Array, width: int) -> Array:
    stride = 1 if x.shape[3] == width else 2
    y = net.norm(f"{name}.bn1", net.conv(f"{name}.conv1", x, width, 3, stride, pad=1), relu=True)
    y = net.conv(f"{name}.conv2", net.watched(f"{name}.conv1", y), width, 3)
    if stride > 1:
        x = net.norm(f"{name}.downsample.1", net.conv(f"{name}.downsample.0", x, width, 1, stride))
    return net.norm(f"{name}.bn2", y, shortcut=x, relu=True)


def architecture(net: Layers, x: Array) -> Array:
    x = net.norm("bn1", net.conv("conv1", x, WIDTHS[0], 7, 2, pad=3), relu=True)
    x = max_pool(net.watched("conv1", x), pad=1)
    for stage, width in enumerate(WIDTHS, 1):
        for number in range(2):
            x = _block(net, f"layer{stage}.{number}", x, width)
    return x
