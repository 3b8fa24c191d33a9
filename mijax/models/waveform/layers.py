"""Layers on maps, which are arrays shaped (map, time, batch). The batch is last so that trials fill a CPU's vectors."""

import math
from typing import Any, Literal

import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.errors import unknown
from mijax.models.arguments import require_counts, require_shares
from mijax.models.layers import Dropout
from mijax.ops.maps import fast
from mijax.ops.maps.plain import ACTIVATIONS, Finish, Norm, Padding, no_norm, output_times
from mijax.ops.noise import derive, seed_of, uniform

Init = Literal["torch", "glorot", "he"]


class FastLayer(nnx.Module):
    """A layer with a native version, which the engine must build before it trains the model."""


def next_seed(rngs: nnx.Rngs) -> Array:
    """A hash of the stream's count. A key for every layer would add seconds of compiling to a deep network."""
    stream = rngs.params
    stream.count[...] += 1
    return derive(seed_of(stream.key[...]), stream.count[...])


def new_kernel(shape: tuple[int, ...], init: Init, rngs: nnx.Rngs) -> nnx.Param:
    """Uniform weights shaped (..., input, output). `torch` is the default of PyTorch's layers."""
    fan_in, fan_out = math.prod(shape[:-1]), math.prod(shape) // shape[-2]
    squared_bounds = {"torch": 1 / fan_in, "he": 6 / fan_in, "glorot": 6 / (fan_in + fan_out)}
    if init not in squared_bounds:
        raise unknown("init", init, squared_bounds)
    return nnx.Param(uniform(next_seed(rngs), shape) * math.sqrt(squared_bounds[init]))


def new_bias(shape: tuple[int, ...], init: Init, rngs: nnx.Rngs) -> nnx.Param:
    """The bias that goes with a kernel of this shape."""
    if init == "glorot":
        return nnx.Param(jnp.zeros(shape[-1]))
    return nnx.Param(uniform(next_seed(rngs), shape[-1:]) / math.sqrt(math.prod(shape[:-1])))


def zeros_around(padding: str | Padding, taps: int, dilation: int = 1) -> Padding:
    reach = (taps - 1) * dilation
    named = {"valid": (0, 0), "same": (reach // 2, reach - reach // 2), "causal": (reach, 0)}
    if isinstance(padding, str) and padding.lower() not in named:
        raise unknown("padding", padding, named)
    return named[padding.lower()] if isinstance(padding, str) else (padding[0], padding[1])


def require_maps(layer: nnx.Module, x: Array, maps: int | None, least_times: int = 1) -> None:
    if x.ndim != 3 or maps not in (None, len(x)) or x.shape[1] < least_times:
        raise ValueError(
            f"{type(layer).__name__} takes maps shaped ({maps or 'map'}, at least {least_times} times, batch), and "
            f"was given {x.shape}."
        )


class Conv(FastLayer):
    """A convolution along time. With one tap it is a dense layer at every time.

    `padding` is valid, same, causal, or the numbers of zeros before and after.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        taps: int = 1,
        *,
        groups: int = 1,
        dilation: int = 1,
        padding: str | Padding = "same",
        use_bias: bool = True,
        init: Init = "torch",
        rngs: nnx.Rngs,
    ) -> None:
        require_counts(self, inputs=inputs, outputs=outputs, taps=taps, groups=groups, dilation=dilation)
        if inputs % groups or outputs % groups:
            raise ValueError(f"Conv cannot divide {inputs} inputs and {outputs} outputs into {groups} groups.")
        self.inputs, self.dilation, self.padding = inputs, dilation, zeros_around(padding, taps, dilation)
        require_counts(self, 0, padding=min(self.padding))
        self.kernel = new_kernel((taps, inputs // groups, outputs), init, rngs)
        self.bias = new_bias(self.kernel.shape, init, rngs) if use_bias else nnx.data(None)

    def __call__(self, x: Array) -> Array:
        require_maps(self, x, self.inputs, max(1 - output_times(0, len(self.kernel), self.padding, self.dilation), 1))
        bias = None if self.bias is None else self.bias[...]
        return fast.convolve(x, self.kernel[...], bias, self.padding, self.dilation)


class Activation(FastLayer):
    """An activation function, then the mean of each `pool` times, then dropout, all in one pass.

    The function is none, elu, square, silu, gelu or relu. Before a shortcut, use none in place of `Dropout`: XLA fuses
    that with the sum, into a loop that can take ten times as long without AVX-512.
    """

    def __init__(self, activation: str, *, pool: int = 1, dropout: float = 0.0) -> None:
        if activation not in ACTIVATIONS:
            raise unknown("activation", activation, ACTIVATIONS)
        require_counts(self, pool=pool)
        self.activation, self.pool, self.dropout = activation, pool, Dropout(dropout)

    def settings(self, measures: bool = False, epsilon: float = 0.0) -> tuple[Array, Finish]:
        """The seed of the dropout, and all else that the operations need to know."""
        rate, seed = self.dropout.noise() or (0.0, jnp.uint32(0))
        return seed, Finish(measures, epsilon, self.activation, self.pool, rate)

    def __call__(self, x: Array) -> Array:
        require_maps(self, x, None, self.pool)
        return fast.finish(x, no_norm(len(x)), *self.settings())[0]


class BatchNorm(FastLayer):
    """Batch norm of each map and then an `Activation`, in one pass.

    Each step keeps the share `momentum` of the running statistics. Their variance is `unbiased` in PyTorch, and is not
    in Flax.
    """

    def __init__(
        self,
        maps: int,
        activation: str = "none",
        *,
        pool: int = 1,
        dropout: float = 0.0,
        momentum: float = 0.9,
        epsilon: float = 1e-5,
        unbiased: bool = True,
    ) -> None:
        require_counts(self, maps=maps)
        require_shares(self, momentum=0 if momentum == 1 else momentum, epsilon=epsilon)
        self.scale, self.bias = nnx.Param(jnp.ones(maps)), nnx.Param(jnp.zeros(maps))
        self.mean, self.var = nnx.BatchStat(jnp.zeros(maps)), nnx.BatchStat(jnp.ones(maps))
        self.momentum, self.epsilon, self.unbiased = momentum, epsilon, unbiased
        self.then = Activation(activation, pool=pool, dropout=dropout)
        self.use_running_average = False

    def arrays(self) -> Norm:
        return Norm(self.scale[...], self.bias[...], self.mean[...], self.var[...])

    def settings(self) -> tuple[Array, Finish]:
        return self.then.settings(not self.use_running_average, self.epsilon)

    def remember(self, mean: Array, variance: Array, count: int) -> None:
        """In training, moves the running statistics towards those that were measured over `count` values."""
        if not self.use_running_average:
            correction = count / max(count - 1, 1) if self.unbiased else 1
            for running, value in ((self.mean, mean), (self.var, variance * correction)):
                running[...] = self.momentum * running[...] + (1 - self.momentum) * value

    def __call__(self, x: Array) -> Array:
        require_maps(self, x, len(self.scale), self.then.pool)
        y, mean, variance = fast.finish(x, self.arrays(), *self.settings())
        self.remember(mean, variance, x[0].size)
        return y


class LayerNorm(FastLayer):
    """Normalises the maps of each time and trial, within each of `groups` equal groups of maps."""

    def __init__(self, maps: int, *, groups: int = 1, epsilon: float = 1e-5) -> None:
        require_counts(self, maps=maps, groups=groups)
        require_shares(self, epsilon=epsilon)
        if maps % groups:
            raise ValueError(f"LayerNorm cannot divide {maps} maps into {groups} groups.")
        self.scale, self.bias = nnx.Param(jnp.ones(maps)), nnx.Param(jnp.zeros(maps))
        self.size, self.epsilon = maps // groups, epsilon

    def __call__(self, x: Array) -> Array:
        require_maps(self, x, len(self.scale))
        return fast.layer_norm(x, self.scale[...], self.bias[...], self.size, self.epsilon)


class Attention(FastLayer):
    """Multi-head self-attention over time, with `dropout` of its weights.

    Attributes:
        key_heads: With fewer than `heads`, several heads share their keys and values.
        groups: So many equal groups of maps each get an attention of their own.
    """

    def __init__(
        self,
        maps: int,
        heads: int,
        *,
        head_size: int | None = None,
        key_heads: int | None = None,
        groups: int = 1,
        dropout: float = 0.0,
        use_bias: bool = True,
        init: Init = "torch",
        rngs: nnx.Rngs,
    ) -> None:
        stated = {name: x for name, x in (("head_size", head_size), ("key_heads", key_heads)) if x is not None}
        require_counts(self, maps=maps, heads=heads, groups=groups, **stated)
        self.key_heads, self.groups = key_heads or heads, groups
        if heads % self.key_heads or not (head_size or maps % (groups * heads) == 0):
            raise ValueError(f"Attention cannot divide {maps} maps among {heads} heads and {self.key_heads} key heads.")
        self.head_size = head_size or maps // groups // heads

        def dense(inputs: int, outputs: int) -> Conv:
            return Conv(inputs, outputs, groups=groups, use_bias=use_bias, init=init, rngs=rngs)

        self.queries = dense(maps, groups * heads * self.head_size)
        self.keys_and_values = dense(maps, groups * 2 * self.key_heads * self.head_size)
        self.output = dense(groups * heads * self.head_size, maps)
        self.dropout = Dropout(dropout)

    def _half(self, x: Array, part: int) -> Array:
        """The keys or the values. Splitting the weights costs far less than splitting their output."""

        def own(weights: Any) -> Array:
            return (
                weights[...]
                .reshape(*weights.shape[:-1], self.groups, 2, -1)[..., part, :]
                .reshape(*weights.shape[:-1], -1)
            )

        both = self.keys_and_values
        return fast.convolve(x, own(both.kernel), None if both.bias is None else own(both.bias), (0, 0))

    def positioned(self, x: Array) -> Array:
        """A subclass may give the queries and the keys their positions here."""
        return x

    def __call__(self, x: Array) -> Array:
        keys, values = (self._half(x, part) for part in range(2))
        rate, seed = self.dropout.noise() or (0.0, jnp.uint32(0))
        queries, keys = self.positioned(self.queries(x)), self.positioned(keys)
        return self.output(fast.attend(queries, keys, values, seed, self.head_size, rate))


class Readout(nnx.Module):
    """A dense layer over all of a trial's maps and times. It gives (batch, output), as logits are shaped."""

    def __init__(self, inputs: int, outputs: int, *, init: Init = "torch", rngs: nnx.Rngs) -> None:
        require_counts(self, inputs=inputs, outputs=outputs)
        self.kernel, self.bias = new_kernel((inputs, outputs), init, rngs), new_bias((inputs, outputs), init, rngs)

    def __call__(self, x: Array) -> Array:
        if (found := math.prod(x.shape[:-1])) != len(self.kernel):
            raise ValueError(f"Readout has {len(self.kernel)} inputs, and maps shaped {x.shape} give it {found}.")
        return x.reshape(found, -1).T @ self.kernel[...] + self.bias[...]
