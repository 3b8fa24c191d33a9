"""Seeded cases of the ImageNet networks' layers. Each gives its output and all its gradients under a lowering."""

from dataclasses import dataclass

import jax
import numpy as np

from mijax.models.backbones.trunk import Norm
from mijax.ops.images import convolve, max_pool
from mijax.ops.tuning import Tuning, tuned


def with_gradients(function, arrays, conv):
    def run(*arrays):
        with tuned(Tuning(conv)):
            y, pull_back, stored = jax.vjp(function, *arrays, has_aux=True)
        return y, *stored, *pull_back(np.random.default_rng(0).standard_normal(y.shape, "f4"))

    traced = jax.jit(run).trace(*arrays)
    assert ("_image_" in str(traced.jaxpr)) == (conv == "native")
    return traced.lower().compile()(*arrays)


@dataclass(frozen=True)
class Convolution:
    images: tuple[int, int, int, int]
    outputs: int
    size: tuple[int, int] = (3, 3)
    stride: int = 1
    pads: tuple[int, int] = (1, 1)

    def results(self, conv):
        rng = np.random.default_rng(self.images)
        arrays = [
            rng.standard_normal(shape, "f4") for shape in (self.images, (*self.size, self.images[3], self.outputs))
        ]
        return with_gradients(lambda *arrays: (convolve(*arrays, self.stride, self.pads), ()), arrays, conv)


@dataclass(frozen=True)
class Pool:
    images: tuple[int, int, int, int]
    pad: int

    def results(self, conv):
        """Rounding makes many values of a window equal, as a ReLU does."""
        x = np.random.default_rng(self.images).standard_normal(self.images, "f4").round()
        return with_gradients(lambda x: (max_pool(x, self.pad), ()), [x], conv)


@dataclass(frozen=True)
class BatchNorm:
    images: tuple[int, int, int, int]
    shortcut: bool
    relu: bool

    def results(self, conv):
        def function(x, scale, bias, shortcut=None):
            layer = Norm(len(scale), 1e-3)
            layer.scale[...], layer.bias[...] = scale, bias
            return layer(x, shortcut, self.relu), (layer.mean[...], layer.var[...])

        rng = np.random.default_rng(self.images)
        shapes = [self.images, self.images[3], self.images[3], self.images][: 3 + self.shortcut]
        return with_gradients(function, [0.5 + rng.standard_normal(shape, "f4") for shape in shapes], conv)


def assert_native_is_lax(case):
    for ours, theirs in zip(case.results("native"), case.results("lax"), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=3e-5 * np.abs(theirs).max(), err_msg=str(case))


IMAGE_CASES = [
    Convolution((2, 21, 22, 3), 64, (7, 7), 2, (3, 3)),  # A first layer has more pixels than one part takes.
    Convolution((1, 6, 5, 3), 16),
    Convolution((4, 14, 15, 64), 64),  # Winograd's tiles overhang, and come in two parts.
    Convolution((2, 7, 7, 48), 80),  # The last block and the last span are not full.
    Convolution((1, 9, 6, 16), 32, pads=(0, 0)),
    Convolution((1, 1, 1, 16), 16),
    Convolution((3, 15, 14, 32), 144, stride=2),
    Convolution((2, 7, 8, 144), 32, (1, 1), 2, (0, 0)),
    Convolution((1, 5, 9, 16), 16, (1, 7), pads=(0, 3)),
    Convolution((1, 2, 2, 16), 16, (5, 5), pads=(2, 2)),
    Pool((2, 8, 9, 16), 1),
    Pool((3, 8, 7, 48), 0),  # No window reaches the last row.
    BatchNorm((3, 9, 7, 48), shortcut=True, relu=True),
    BatchNorm((2, 3, 3, 16), shortcut=False, relu=True),
    BatchNorm((1, 1, 5, 32), shortcut=False, relu=False),
]
