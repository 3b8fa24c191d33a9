"""The operations on maps in pure JAX. Accelerators run these, and the native versions are held to them.

Every convolution is a matrix product, so lanes never turn one into a grouped convolution.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mijax.ops.noise import dropout, dropout_in_reverse_order

Padding = tuple[int, int]  # The zeros before and after the time axis.


@jax.custom_jvp
def elu(x: Array) -> Array:
    return jax.nn.elu(x)


# From the output alone. XLA does not vectorise the nested selections of the stock gradient.
elu.defjvps(lambda change, y, x: change * (jnp.minimum(y, 0) + 1))

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "none": lambda x: x,
    "elu": elu,
    "square": jnp.square,
    "silu": jax.nn.silu,
    "gelu": functools.partial(jax.nn.gelu, approximate=False),
    "relu": jax.nn.relu,
}


class Norm(NamedTuple):
    """A batch norm's arrays, each with a value for every map."""

    scale: Array
    bias: Array
    mean: Array
    variance: Array


def no_norm(maps: int) -> Norm:
    """With these arrays and an epsilon of 0, a norm that does not measure changes nothing."""
    ones, zeros = jnp.ones(maps), jnp.zeros(maps)
    return Norm(ones, zeros, zeros, ones)


class Finish(NamedTuple):
    """What follows a convolution: batch norm, an activation, the mean of each `pool` times, and dropout.

    If it `measures`, the norm uses the batch's own mean and variance. If it is `reversed`, the dropout's mask counts
    its positions in the order (batch, time, map).
    """

    measures: bool
    epsilon: float
    activation: str
    pool: int
    dropout: float
    reversed: bool = False


def output_times(times: int, taps: int, padding: Padding, dilation: int = 1) -> int:
    return times + sum(padding) - (taps - 1) * dilation


def _banded(kernel: Array) -> Array:
    """(..., tap) → (..., output, input), which makes a block of `taps` outputs from two blocks of inputs."""
    *lead, taps = kernel.shape
    # Rows of 2 × taps + 1, read as rows of 2 × taps, each start one later.
    rows = jnp.tile(jnp.pad(kernel, [(0, 0)] * len(lead) + [(0, taps + 1)]), taps)
    return rows[..., : 2 * taps * taps].reshape(*lead, taps, 2 * taps)


def _filtered(x: Array, kernel: Array, padding: Padding) -> Array:
    """Each map through filters of its own. Copying it once for every tap would take too much memory."""
    (maps, times, batch), taps = x.shape, len(kernel)
    length = output_times(times, taps, padding)
    after = (-(-length // taps) + 1) * taps - times - padding[0]
    blocks = jnp.pad(x, [(0, 0), (padding[0], after), (0, 0)]).reshape(maps, -1, taps, batch)
    spans = jnp.concatenate([blocks[:, :-1], blocks[:, 1:]], 2)
    y = jnp.einsum("mfoi,mnib->mfnob", _banded(kernel.T.reshape(maps, -1, taps)), spans)
    return y.reshape(kernel.shape[1], -1, batch)[:, :length]


def as_maps(signals: Array) -> Array:
    """(batch, map, time) → (map, time, batch)."""
    return signals.transpose(1, 2, 0)


def convolve(x: Array, kernel: Array, bias: Array | None, padding: Padding, dilation: int = 1) -> Array:
    """The kernel is (tap, input, output). With fewer inputs than x has maps, the convolution is grouped."""
    (taps, inputs, outputs), batch = kernel.shape, x.shape[2]
    if kernel.shape[:2] == (1, len(x)) and x.shape[1] + sum(padding) == 1:  # In this form XLA transposes no weights.
        y = (x[:, 0].T @ kernel[0]).T[:, None]
    elif inputs == dilation == 1:
        y = _filtered(x, kernel[:, 0], padding)
    else:
        length, groups = output_times(x.shape[1], taps, padding, dilation), len(x) // inputs
        x = jnp.pad(x, [(0, 0), padding, (0, 0)]).reshape(groups, inputs, -1, batch)
        patches = jnp.stack([x[:, :, tap * dilation :][:, :, :length] for tap in range(taps)], 1)
        y = jnp.einsum("kigo,gkitb->gotb", kernel.reshape(taps, inputs, groups, -1), patches)
        y = y.reshape(outputs, length, batch)
    return y if bias is None else y + bias[:, None, None]


def finish(x: Array, norm: Norm, seed: Array, how: Finish) -> tuple[Array, Array, Array]:
    """The output, and the mean and the variance that were used. No gradient passes back from those two."""
    mean, variance = (x.mean((1, 2)), x.var((1, 2))) if how.measures else (norm.mean, norm.variance)
    gain, times = norm.scale * lax.rsqrt(variance + how.epsilon), x.shape[1] // how.pool
    y = gain[:, None, None] * (x[:, : times * how.pool] - mean[:, None, None]) + norm.bias[:, None, None]
    y = ACTIVATIONS[how.activation](y).reshape(len(x), times, how.pool, -1).mean(2)
    drop = dropout_in_reverse_order if how.reversed else dropout
    return drop(y, how.dropout, seed) if how.dropout else y, lax.stop_gradient(mean), lax.stop_gradient(variance)


def mix_and_filter(
    x: Array, mix: Array, kernel: Array, norm: Norm, seed: Array, padding: Padding, how: Finish
) -> tuple[Array, Array, Array]:
    """`finish` of the channels, mixed by (channel, map) and then filtered by the kernel (tap, map)."""
    return finish(_filtered(jnp.tensordot(mix.T, x, 1), kernel, padding), norm, seed, how)


def convolve_and_finish(
    x: Array, kernel: Array, bias: Array, norm: Norm, seed: Array, padding: Padding, how: Finish
) -> tuple[Array, Array, Array]:
    return finish(convolve(x, kernel, bias, padding), norm, seed, how)


def filter_and_mix(x: Array, kernel: Array, bias: Array, mix: Array, padding: Padding) -> Array:
    """Every channel through every filter of the kernel (tap, filter) and an ELU, and then mixed by (channel, map).

    The maps of one filter are adjacent, and read that filter alone.
    """
    channels, filters = len(x), len(bias)
    y = _filtered(x, jnp.tile(kernel, channels), padding)
    y = elu(y.reshape(channels, filters, *y.shape[1:]) + bias[:, None, None])
    return jnp.einsum("cfd,cftb->fdtb", mix.reshape(channels, filters, -1), y).reshape(-1, *y.shape[2:])


def autocorrelate(x: Array, lags: int) -> Array:
    """For each lag, the sum of x[time] × x[time + lag] over all maps, times and trials."""
    blocks = jnp.pad(x, [(0, 0), (0, -x.shape[1] % lags + lags), (0, 0)]).reshape(len(x), -1, lags, x.shape[2])
    spans = jnp.concatenate([blocks[:, :-1], blocks[:, 1:]], 2)
    products = jnp.einsum("mnib,mnjb->ij", blocks[:, :-1], spans, precision=lax.Precision.HIGHEST)
    # Read in rows that are one longer, each row starts on the diagonal.
    return jnp.pad(products.ravel(), (0, lags)).reshape(lags, -1)[:, :lags].sum(0)


def layer_norm(x: Array, scale: Array, bias: Array, size: int, epsilon: float) -> Array:
    """Normalises each `size` consecutive maps among themselves."""
    groups = x.reshape(-1, size, *x.shape[1:])
    normalised = (groups - groups.mean(1, keepdims=True)) * lax.rsqrt(groups.var(1, keepdims=True) + epsilon)
    return normalised.reshape(x.shape) * scale[:, None, None] + bias[:, None, None]


def attend(queries: Array, keys: Array, values: Array, seed: Array, head_size: int, rate: float) -> Array:
    """Scaled dot-product attention over time, with dropout of its weights.

    A head is `head_size` consecutive maps. If the keys have fewer heads, consecutive heads of queries share one.
    """
    shape = (len(keys) // head_size, -1, head_size, *keys.shape[1:])
    scores = jnp.einsum("hsdqb,hdkb->hsqkb", queries.reshape(shape), keys.reshape(shape)[:, 0])
    weights = jax.nn.softmax(scores * head_size**-0.5, 3)
    weights = dropout(weights, rate, seed) if rate else weights
    return jnp.einsum("hsqkb,hdkb->hsdqb", weights, values.reshape(shape)[:, 0]).reshape(queries.shape)
