"""The end that EEG-TCNet, ATCNet and TCFormer share: a temporal convolutional network, read at its last time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.models.waveform.layers import Activation, BatchNorm, Conv, Init, new_bias, new_kernel

HEAD_NORM = 0.25  # All three papers bound their classifier's weights by this.


class TemporalBlock(nnx.Module):
    """Two causal convolutions, each with batch norm, ELU and dropout, beside a shortcut (Bai et al., 2018)."""

    def __init__(
        self, inputs: int, maps: int, taps: int, norm: Callable[[], BatchNorm], rngs: nnx.Rngs, **conv: Any
    ) -> None:
        self.convs = nnx.List([Conv(n, maps, taps, padding="causal", rngs=rngs, **conv) for n in (inputs, maps)])
        self.norms = nnx.List([norm(), norm()])
        self.shortcut = Conv(inputs, maps, rngs=rngs) if inputs != maps else nnx.data(None)
        self.activation = Activation("elu")

    def __call__(self, x: Array) -> Array:
        y = x
        for conv, norm in zip(self.convs, self.norms, strict=True):
            y = norm(conv(y))
        return self.activation(y + (x if self.shortcut is None else self.shortcut(x)))


def temporal_network(
    inputs: int, maps: int, taps: int, blocks: int, norm: Callable[[], BatchNorm], rngs: nnx.Rngs, **conv: Any
) -> nnx.Sequential:
    """Each block looks twice as far back as the one before."""
    sizes = [inputs] + [maps] * (blocks - 1)
    return nnx.Sequential(
        *(TemporalBlock(n, maps, taps, norm, rngs, dilation=2**b, **conv) for b, n in enumerate(sizes))
    )


def bounded_for_each_input(kernel: Array) -> Array:
    """Scales the weights (..., class) that leave each input down to `HEAD_NORM`."""
    length = jnp.sqrt(jnp.maximum((kernel**2).sum(-1, keepdims=True), (HEAD_NORM / 2) ** 2))
    return kernel * jnp.minimum(length, HEAD_NORM) / (length + 1e-5)


def bounded_for_each_class(kernel: Array) -> Array:
    """Scales the weights (input, ...) that reach each class down to `HEAD_NORM`."""
    return kernel * HEAD_NORM / jnp.sqrt(jnp.maximum((kernel**2).sum(0), HEAD_NORM**2))


HEAD_BOUNDS = {"input": bounded_for_each_input, "class": bounded_for_each_class, "free": lambda kernel: kernel}


class LastTimeHead(nnx.Module):
    """A linear classifier of the last time of each group of maps. The logits are the mean over the groups."""

    def __init__(
        self, maps: int, groups: int, classes: int, bound: Callable[[Array], Array], init: Init, rngs: nnx.Rngs
    ) -> None:
        shape, self.groups, self.bound = (maps // groups, groups * classes), groups, bound
        self.kernel, self.bias = new_kernel(shape, init, rngs), new_bias(shape, init, rngs)

    def __call__(self, x: Array) -> Array:
        kernel = self.bound(self.kernel[...].reshape(len(self.kernel), self.groups, -1))
        logits = x[:, -1].T @ kernel.swapaxes(0, 1).reshape(len(x), -1) / self.groups
        return logits + self.bias[...].reshape(self.groups, -1).mean(0)
