"""Seeded networks of Flax's own layers, with every setting that those have."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax

FUNCTIONS = [
    *(nnx.elu, nnx.relu, nnx.silu, nnx.gelu, nnx.leaky_relu, nnx.softplus, jnp.square, jnp.tanh),
    lambda x: nnx.elu(x, 0.5),
    lambda x: x * x,
    lambda x: x + jnp.ones(x.shape) * x.mean(),
    lambda x: x * nnx.sigmoid(x.mean(1, keepdims=True)),
    lambda x: x + nnx.relu(x),
    lambda x: jnp.concatenate([x, jnp.cos(x[..., :1])], -1),
    lambda x: x.swapaxes(1, -2),
    lambda x: jnp.flip(x, 1)[:, ::2],
    lambda x: jnp.pad(x[..., None], [(0, 0), (1, 2)] + [(0, 0)] * (x.ndim - 1), constant_values=0.5)[..., 0],
]


class Draw:
    def __init__(self, seed):
        self.rng, self.rngs = np.random.default_rng(seed), nnx.Rngs(seed)

    def one_of(self, *values):
        return values[self.rng.integers(len(values))]

    def each(self, places, *values):
        return tuple(self.one_of(*values) for _ in places)

    def amounts(self, places, least=0):
        return [tuple(self.rng.integers(least, 4, 2).tolist()) for _ in places]

    def _values(self, key, shape, dtype):
        """JAX's own initialisers would each be compiled for their shape."""
        return jax.device_put(np.float32(self.rng.standard_normal(shape) / np.sqrt(np.prod(shape[:-1]))))

    def _conv(self, *arguments, kind=nnx.Conv, **settings):
        settings |= {"use_bias": self.one_of(True, False), "kernel_init": self._values, "bias_init": self._values}
        return kind(*arguments, **settings, rngs=self.rngs)

    def conv(self, places, maps):
        groups = self.one_of(1, *(count for count in (2, 3, maps) if maps % count == 0))
        named = ("SAME", "VALID", "CIRCULAR", "REFLECT", *(["CAUSAL"] if len(places) == 1 else []))
        return self._conv(
            maps,
            groups * self.one_of(1, 2, 3),
            tuple(self.one_of(1, 2, 3, 5, side) for side in places),
            self.each(places, 1, 1, 2, 3),
            padding=self.one_of(*named, self.amounts(places), self.amounts(places, -1)),
            kernel_dilation=self.each(places, 1, 1, 2),
            feature_group_count=groups,
        )

    def transposed_conv(self, places, maps):
        sizes = self.each(places, 1, 2, 3), self.each(places, 1, 2)
        return self._conv(maps, 3, *sizes, kind=nnx.ConvTranspose, padding=self.one_of("SAME", "VALID"))

    def image_conv(self, places, maps):
        return self._conv(maps, 16, (3,) * len(places), padding=self.one_of("SAME", "VALID"))

    def front(self, places):
        """A temporal and a spatial convolution, with time along any axis."""
        time, filters = self.rng.integers(len(places)), self.one_of(1, 4)
        taps, stride = (
            tuple(size if axis == time else 1 for axis in range(len(places)))
            for size in (self.one_of(4, 7), self.one_of(1, 1, 1, 2))
        )
        temporal = self._conv(1, filters, taps, stride, padding=self.one_of("SAME", "VALID"))
        whole = tuple(1 if axis == time else side for axis, side in enumerate(places))
        spatial = self._conv(filters, 8, whole, padding="VALID", feature_group_count=self.one_of(1, filters))
        between = self.one_of([], [self.norm(places, filters)], [self.norm(places, filters), nnx.elu])
        return nnx.Sequential(temporal, *between, spatial)

    def norm(self, places, maps):
        axis, count = self.one_of((-1, maps), (-1, maps), (-1, maps), (1, None))
        starts = {"scale_init": self._values, "bias_init": self._values}
        uses = {name: self.one_of(True, True, False) for name in ("use_scale", "use_bias")}
        return nnx.BatchNorm(
            count or places[0], axis=axis, momentum=0.7, epsilon=0.01, **starts, **uses, rngs=self.rngs
        )

    def pool(self, places, maps):
        window = self.each(places, 1, 2, 3, 6, 10)
        exact = functools.partial(nnx.avg_pool, count_include_pad=False)
        return functools.partial(
            self.one_of(nnx.avg_pool, nnx.avg_pool, exact, nnx.max_pool, nnx.max_pool, nnx.min_pool),
            window_shape=window,
            strides=self.one_of(window, window, self.each(places, 1, 2, 4)),
            padding=self.one_of("VALID", "VALID", "SAME"),
        )

    def function(self, places, maps):
        return self.one_of(*FUNCTIONS, *FUNCTIONS[:3] * 3)

    def dropout(self, places, maps):
        return nnx.Dropout(0.3, broadcast_dims=self.one_of((), (), (1,)), rngs=self.rngs)

    def channels_first(self, places, maps):
        """A convolution in PyTorch's order of axes, which is the default of `lax`."""
        kernel = self.rng.standard_normal((2, maps, *self.each(places, 1, 3)), np.float32)
        return lambda x: jnp.moveaxis(lax.conv(jnp.moveaxis(x, -1, 1), kernel, (1,) * len(places), "SAME"), 1, -1)


def random_network(seed):
    """The network, and an input (batch, *place, map) for it."""
    draw = Draw(seed)
    places = draw.one_of((40,), (5, 30), (30, 3), (12, 11), (4, 5, 9))
    x = draw.rng.standard_normal((draw.one_of(3, 16, 19), *places, draw.one_of(1, 1, 6)), np.float32) + 0.3
    layers, shape = [], x.shape

    def add(make):
        """A layer that does not fit what came before is left out."""
        nonlocal shape
        layer = make(shape[1:-1], shape[-1])
        try:
            found = jax.eval_shape(lambda: nnx.clone(nnx.Sequential(layer))(jnp.zeros(shape))).shape
        except (TypeError, ValueError):
            return
        if all(found):
            layers.append(layer)
            shape = found

    if shape[-1] == 1:
        add(lambda places, maps: draw.front(places))
    for _ in range(2):
        for make in (draw.norm, draw.function, draw.pool, draw.dropout):
            if draw.rng.random() < 0.7:
                add(make)
        add(draw.one_of(draw.conv, draw.conv, draw.conv, draw.image_conv, draw.transposed_conv, draw.channels_first))
    add(draw.norm)
    return nnx.Sequential(*layers), x
