"""Four networks as a researcher writes them, in plain Flax. tests/peers/plain_torch.py has the same in PyTorch."""

import functools

import jax.numpy as jnp
from flax import nnx


class Shallow(nnx.Module):
    def __init__(self, shape, classes, rngs):
        channels, samples = shape
        self.temporal = nnx.Conv(1, 40, (1, 25), padding="VALID", rngs=rngs)
        self.spatial = nnx.Conv(40, 40, (channels, 1), padding="VALID", use_bias=False, rngs=rngs)
        self.norm, self.dropout = nnx.BatchNorm(40, momentum=0.9, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
        self.head = nnx.Linear(((samples - 24 - 75) // 15 + 1) * 40, classes, rngs=rngs)

    def __call__(self, x):
        power = nnx.avg_pool(self.norm(self.spatial(self.temporal(x[..., None]))) ** 2, (1, 75), (1, 15))
        return self.head(self.dropout(jnp.log(jnp.maximum(power, 1e-6))).reshape(len(x), -1))


class EegNet(nnx.Module):
    def __init__(self, shape, classes, rngs):
        (channels, samples), conv = shape, functools.partial(nnx.Conv, use_bias=False, rngs=rngs)
        self.temporal = conv(1, 8, (1, 64))
        self.spatial = conv(8, 16, (channels, 1), padding="VALID", feature_group_count=8)
        self.depthwise, self.pointwise = conv(16, 16, (1, 16), feature_group_count=16), conv(16, 16, (1, 1))
        self.norms = nnx.List([nnx.BatchNorm(maps, epsilon=1e-3, rngs=rngs) for maps in (8, 16, 16)])
        self.dropout, self.head = nnx.Dropout(0.25, rngs=rngs), nnx.Linear(samples // 32 * 16, classes, rngs=rngs)

    def __call__(self, x):
        x = self.norms[1](self.spatial(self.norms[0](self.temporal(x[..., None]))))
        x = self.dropout(nnx.avg_pool(nnx.elu(x), (1, 4), (1, 4)))
        x = self.norms[2](self.pointwise(self.depthwise(x)))
        x = self.dropout(nnx.avg_pool(nnx.elu(x), (1, 8), (1, 8)))
        return self.head(x.reshape(len(x), -1))


class Deep(nnx.Module):
    """DeepConvNet (Schirrmeister et al., 2017)."""

    def __init__(self, shape, classes, rngs):
        (channels, samples), conv = shape, functools.partial(nnx.Conv, padding="VALID", use_bias=False, rngs=rngs)
        self.temporal, self.spatial = conv(1, 25, (1, 10), use_bias=True), conv(25, 25, (channels, 1))
        self.convs = nnx.List([conv(maps, 2 * maps, (1, 10)) for maps in (25, 50, 100)])
        self.norms = nnx.List([nnx.BatchNorm(maps, momentum=0.9, rngs=rngs) for maps in (25, 50, 100, 200)])
        for _ in self.norms:
            samples = (samples - 9) // 3
        self.dropout, self.head = nnx.Dropout(0.5, rngs=rngs), nnx.Linear(200 * samples, classes, rngs=rngs)

    def __call__(self, x):
        x = self.spatial(self.temporal(x[..., None]))
        x = nnx.max_pool(nnx.elu(self.norms[0](x)), (1, 3), (1, 3))
        for conv, norm in zip(self.convs, self.norms[1:], strict=True):
            x = nnx.max_pool(nnx.elu(norm(conv(self.dropout(x)))), (1, 3), (1, 3))
        return self.head(x.reshape(len(x), -1))


class Vgg(nnx.Module):
    """Three blocks of two convolutions on spectra, with a map for each channel."""

    def __init__(self, shape, classes, rngs):
        channels, height, width = shape
        sizes = [(channels, 32), (32, 32), (32, 64), (64, 64), (64, 128), (128, 128)]
        self.convs = nnx.List([nnx.Conv(inputs, maps, (3, 3), use_bias=False, rngs=rngs) for inputs, maps in sizes])
        self.norms = nnx.List([nnx.BatchNorm(maps, momentum=0.9, rngs=rngs) for _, maps in sizes])
        self.dropout = nnx.Dropout(0.5, rngs=rngs)
        self.head = nnx.Linear(128 * (height // 8) * (width // 8), classes, rngs=rngs)

    def __call__(self, x):
        x = x.transpose(0, 2, 3, 1)
        for number, (conv, norm) in enumerate(zip(self.convs, self.norms, strict=True)):
            x = nnx.relu(norm(conv(x)))
            x = nnx.max_pool(x, (2, 2), (2, 2)) if number % 2 else x
        return self.head(self.dropout(x.reshape(len(x), -1)))
