"""AlexNet in torchvision's ungrouped form (Krizhevsky, 2014)."""

from jax import Array

from mijax.models.backbones.trunk import Layers
from mijax.ops.images import max_pool


def architecture(net: Layers, x: Array) -> Array:
    x = max_pool(net.relu("features.0", net.conv("features.0", x, 64, 11, 4, pad=2, bias=True)))
    for index, outputs, size in ((3, 192, 5), (6, 384, 3), (8, 256, 3), (10, 256, 3)):
        x = net.relu(f"features.{index}", net.conv(f"features.{index}", x, outputs, size, bias=True))
        x = max_pool(x) if index in (3, 10) else x
    x = x.transpose(0, 3, 1, 2).reshape(len(x), -1)
    for index in (1, 4):
        x = net.dropout(f"classifier.{index - 1}", x, 0.5)
        x = net.relu(f"classifier.{index}", net.dense(f"classifier.{index}", x, 4096))
    return x[:, None, None]
