"""Seeded calls of every operation on maps, with random shapes, and each operation's textbook form."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax

from mijax.ops.maps import fast
from mijax.ops.maps.moments import filtered_moments
from mijax.ops.maps.plain import ACTIVATIONS, Finish, Norm
from mijax.ops.noise import dropout
from mijax.ops.tuning import Tuning, tuned

SEED = np.uint32(7)
BATCHES = (64, 5, 48, 1, 19, 32)  # They are whole tiles, parts of a tile, and parts of a vector.


def convolve(x, kernel, bias, padding, dilation=1):
    layout, groups = ("CWN", "WIO", "CWN"), len(x) // kernel.shape[1]
    y = lax.conv_general_dilated(x, kernel, (1,), [padding], None, (dilation,), layout, groups)
    return y if bias is None else y + bias[:, None, None]


def finish(x, norm, seed, how):
    stock = {"none": lambda x: x, "square": lambda x: x * x, "gelu": lambda x: nnx.gelu(x, approximate=False)}
    mean, variance = (x.mean((1, 2)), x.var((1, 2))) if how.measures else norm[2:]
    y = (x.T - mean) / jnp.sqrt(variance + how.epsilon) * norm.scale + norm.bias
    y = nnx.avg_pool((stock.get(how.activation) or getattr(nnx, how.activation))(y), (how.pool,), (how.pool,)).T
    y = dropout(y.T, how.dropout, seed).T if how.reversed else dropout(y, how.dropout, seed)
    return y, *lax.stop_gradient((mean, variance))


def each_filtered(x, kernel, bias, padding):
    """(channel, filter, time, batch)."""
    return jax.vmap(lambda one: convolve(one[None], kernel[:, None], bias, padding))(x)


def mix_and_filter(x, mix, kernel, norm, seed, padding, how):
    return finish((each_filtered(x, kernel, None, padding) * mix[..., None, None]).sum(0), norm, seed, how)


def convolve_and_finish(x, kernel, bias, norm, seed, padding, how):
    return finish(convolve(x, kernel, bias, padding), norm, seed, how)


def filter_and_mix(x, kernel, bias, mix, padding):
    activated = jnp.repeat(nnx.elu(each_filtered(x, kernel, bias, padding)), mix.shape[1] // len(bias), 1)
    return (activated * mix[..., None, None]).sum(0)


def moments(x, kernel, padding):
    filtered = each_filtered(x, kernel, None, padding)
    return filtered.mean((0, 2, 3)), filtered.var((0, 2, 3))


def layer_norm(x, scale, bias, size, epsilon):
    parts = [jax.nn.standardize(part, 0, epsilon=epsilon, algorithm="stable") for part in jnp.split(x, len(x) // size)]
    return (jnp.concatenate(parts).T * scale + bias).T


def attend(queries, keys, values, seed, size, rate):
    heads = [x.T.reshape(*x.T.shape[:2], -1, size) for x in (queries, keys, values)]
    heads[1:] = [jnp.repeat(x, len(queries) // len(keys), 2) for x in heads[1:]]
    weights = nnx.nn.attention.dot_product_attention_weights(*heads[:2])
    weights = dropout(jnp.moveaxis(weights, 0, -1), rate, seed)
    return jnp.einsum("hqkb,bkhd->hdqb", weights, heads[2]).reshape(queries.shape)


class Draw:
    def __init__(self, number):
        self.number, self.rng, self.batch = number, np.random.default_rng(number), BATCHES[number % len(BATCHES)]

    def whole(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def array(self, *shape):
        return self.rng.standard_normal(shape, np.float32)

    def maps(self, count, times):
        return self.array(count, times, self.batch) + 0.5

    def filters(self):
        """Signals, a kernel, and a padding that leaves at least two outputs. Some signals are shorter than the taps."""
        taps = (64, 3, 25, 1, 20, 7)[self.number]
        padding = self.whole(0, taps - 1), self.whole(0, taps - 1)
        times = max(taps + 1 - sum(padding), 1) + (90, 40, 0, 30, 3, 60)[self.number]
        return self.maps(self.whole(1, 5), times), self.array(taps, self.whole(1, 9)) / taps**0.5, padding

    def finishing(self, maps, most_pool):
        norm = Norm(self.array(maps), self.array(maps), self.array(maps), np.exp(self.array(maps)))
        activation, rate = list(ACTIVATIONS)[self.number], (0.0, 0.3)[self.whole(0, 1)]
        return norm, Finish(self.number % 3 != 2, 1e-3, activation, self.whole(1, most_pool), rate, self.number % 4 < 2)

    def convolve(self):
        sizes = [(1, 7, 13, 5, 1), (3, 4, 8, 4, 2), (5, 1, 1, 27, 1), (2, 1, 3, 3, 1), (1, 9, 5, 1, 1), (3, 1, 1, 2, 3)]
        groups, inputs, outputs, taps, dilation = sizes[self.number]
        reach, x = (taps - 1) * dilation, self.maps(groups * inputs, taps * dilation + self.whole(0, 45))
        bias = self.array(groups * outputs) if self.number % 3 else None
        padding = self.whole(0, reach + 2), self.whole(0, reach + 2)
        return (x, self.array(taps, inputs, groups * outputs), bias), (padding, dilation)

    def long_convolve(self):
        """These go by spectra, each with another length of block."""
        sizes = [(1, 5, 19, 9, 1, 44), (2, 6, 7, 16, 1, 125), (1, 3, 6, 33, 2, 240), (1, 2, 9, 300, 1, 420)]
        groups, inputs, outputs, taps, dilation, times = [*sizes, (1, 6, 8, 17, 1, 90), (1, 4, 5, 30, 1, 190)][
            self.number
        ]
        padding = self.whole(0, (taps - 1) * dilation), self.whole(0, 9)
        x = self.maps(groups * inputs, times + (taps - 1) * dilation - sum(padding))
        return (x, self.array(taps, inputs, groups * outputs), self.array(groups * outputs)), (padding, dilation)

    def as_maps(self):
        return (self.array(self.batch, self.whole(1, 4), self.whole(5, 40)),), ()

    def finish(self):
        x = self.maps(self.whole(1, 6), self.whole(9, 40))
        norm, how = self.finishing(len(x), 9)
        return (3 * x + 10 * how.measures, norm), (SEED, how)

    def mix_and_filter(self):
        x, kernel, padding = self.filters()
        norm, how = self.finishing(kernel.shape[1], 2)
        return (x, self.array(len(x), kernel.shape[1]), kernel, norm), (SEED, padding, how)

    def convolve_and_finish(self):
        x, kernel, padding = self.filters()
        (taps, maps), (norm, how) = kernel.shape, self.finishing(kernel.shape[1], 2)
        return (x, self.array(taps, len(x), maps) / taps**0.5, self.array(maps), norm), (SEED, padding, how)

    def filter_and_mix(self):
        x, kernel, padding = self.filters()
        filters = kernel.shape[1]
        return (x, kernel, self.array(filters), self.array(len(x), filters * self.whole(1, 3))), (padding,)

    def moments(self):
        x, kernel, padding = self.filters()
        return (x, kernel), (padding,)

    def layer_norm(self):
        size = self.whole(3, 20)
        x = self.maps(size * self.whole(1, 3), self.whole(1, 9))
        return (x, self.array(len(x)), self.array(len(x))), (size, 1e-5)

    def attend(self):
        size, times = (4, 12, 3, 8, 1, 6)[self.number], (13, 17, 1, 8, 2, 41)[self.number]
        keys = self.maps(size * self.whole(1, 3), times)
        queries = 3 * self.maps(len(keys) * self.whole(1, 2), times)
        return (queries, keys, self.maps(*keys.shape[:2])), (SEED, size, (0.0, 0.4)[self.number % 2])


FRONTS = (mix_and_filter, convolve_and_finish, filter_and_mix, moments)
TEXTBOOK = {f.__name__: f for f in (convolve, finish, *FRONTS, layer_norm, attend)}
TEXTBOOK |= {"long_convolve": convolve, "as_maps": lambda signals: jnp.moveaxis(signals, 0, 2)}


@dataclass(frozen=True)
class MapCase:
    operation: str
    number: int

    def results(self, lowering):
        """The outputs, and the gradients of all arrays. `lowering` may also be "textbook"."""
        arrays, settings = getattr(Draw(self.number), self.operation)()
        ours = getattr(fast, self.operation.removeprefix("long_"), filtered_moments)
        function = TEXTBOOK[self.operation] if lowering == "textbook" else ours

        def run(arrays):
            outputs, pull_back = jax.vjp(lambda arrays: function(*arrays, *settings), arrays)
            noise = jax.tree.map(lambda y: Draw(0).array(*y.shape), outputs)
            return jax.tree.leaves((outputs, pull_back(noise)))

        with tuned(Tuning(lowering)):
            lowered = jax.jit(run).lower(arrays)
        assert "custom_call" in lowered.as_text() or lowering != "native"
        return jax.device_get(lowered.compile()(arrays))


MAP_CASES = [MapCase(operation, number) for operation in TEXTBOOK for number in range(len(BATCHES))]


@functools.cache
def textbook(case):
    return case.results("textbook")


def require_textbook_results(case, lowering):
    for found, expected in zip(case.results(lowering), textbook(case), strict=True):
        # A gradient that a norm cancels is nothing but rounding, which the floor allows for.
        np.testing.assert_allclose(
            found, expected, rtol=0, atol=1e-4 * max(np.abs(expected).max(), 1), err_msg=str(case)
        )
