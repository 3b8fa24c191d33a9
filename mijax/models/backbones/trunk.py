"""A backbone less its classifier. Its layers are declared where they are used, under PyTorch's names for them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array, lax

from mijax.models.layers import Activations, Dropout
from mijax.ops.conv import conv_by_patches
from mijax.ops.noise import derive, he_uniform, seed_of
from mijax.ops.tuning import current_tuning


@functools.partial(jax.jit, static_argnums=2)  # hundreds of layers share a few shapes, and so their traces
def _drawn(seed: Array, number: int, shape: tuple[int, ...]) -> Array:
    return he_uniform(derive(seed, number), shape)


class Weighted(nnx.Module):
    def __init__(self, shape: tuple[int, ...], bias: bool, seed: Array, number: int) -> None:
        self.kernel = nnx.Param(_drawn(seed, number, shape))
        self.bias = nnx.Param(jnp.zeros(shape[-1])) if bias else None

    def shifted(self, y: Array) -> Array:
        return y if self.bias is None else y + self.bias[...]


class Layers:
    """What an architecture calls. Arrays are (batch, height, width, channel)."""

    def __init__(self, layer: Callable[..., Any]) -> None:
        self._layer = layer
        self.activations: Activations = {}

    def conv(
        self,
        name: str,
        x: Array,
        outputs: int,
        size: int | tuple[int, int],
        stride: int = 1,
        *,
        pad: int | None = None,
        bias: bool = False,
    ) -> Array:
        """Without `pad`, a stride of 1 keeps the size and a larger one pads nothing."""
        sizes = (size, size) if isinstance(size, int) else size
        layer = self._layer(name, Weighted, (*sizes, x.shape[3], outputs), bias)
        dtype = current_tuning().operand_dtype
        x, kernel = x.astype(dtype), layer.kernel[...].astype(dtype)
        padding = [(n, n) for n in (pad if pad is not None else n // 2 if stride == 1 else 0 for n in sizes)]
        if sizes == (1, 1):
            y = x[:, ::stride, ::stride] @ kernel[0, 0]
        elif current_tuning().conv == "patches":
            y = conv_by_patches(x, kernel, stride, padding)
        else:
            y = lax.conv_general_dilated(x, kernel, (stride, stride), padding, None, None, ("NHWC", "HWIO", "NHWC"))
        return layer.shifted(y.astype(jnp.float32))

    def depthwise(self, name: str, x: Array) -> Array:
        """3 × 3, as nine shifted products: a CPU is very slow at the gradient of a grouped `lax.conv`."""
        kernel = self._layer(name, Weighted, (3, 3, 1, x.shape[3]), False).kernel[...]
        padded, (height, width) = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)]), x.shape[1:3]
        taps = (padded[:, i : i + height, j : j + width] * kernel[i, j, 0] for i in range(3) for j in range(3))
        return sum(taps, jnp.zeros(()))

    def dense(self, name: str, x: Array, outputs: int) -> Array:
        layer = self._layer(name, Weighted, (x.shape[1], outputs), True)
        return layer.shifted(x @ layer.kernel[...])

    def norm(self, name: str, x: Array, epsilon: float = 1e-5) -> Array:
        return self._layer(name, nnx.BatchNorm, x.shape[3], epsilon)(x)

    def dropout(self, name: str, x: Array, rate: float) -> Array:
        return self._layer(name, Dropout, rate)(x)

    def relu(self, name: str, x: Array) -> Array:
        """Its output is kept under the layer's `name`, so that dead units can be counted."""
        y = self.activations[f"trunk/layers/{layer_key(name)}"] = nnx.relu(x)
        return y


def max_pool(x: Array, pad: int = 0) -> Array:
    """3 × 3 with a stride of 2."""
    return nnx.max_pool(x, (3, 3), (2, 2), ((pad, pad), (pad, pad)))


def layer_key(name: str) -> str:
    """Checkpoints reserve the dot."""
    return name.replace(".", "-")


class _NoRngs:
    """Batch norms start from constants, and a real key for each would take seconds to trace."""

    def params(self) -> None:
        return None


def _made(kind: type, arguments: tuple, seed: Any, number: int) -> nnx.Module:
    if kind is nnx.BatchNorm:
        return nnx.BatchNorm(arguments[0], epsilon=arguments[1], momentum=0.9, rngs=_NoRngs())  # type: ignore[arg-type]
    return kind(*arguments, *((seed, number) if kind is Weighted else ()))


class Trunk(nnx.Module):
    """Images (batch, size, size, 3) → maps (batch, height, width, `width`), and the ReLU layers' outputs."""

    def __init__(self, architecture: Callable[[Layers, Array], Array], size: int, rngs: nnx.Rngs) -> None:
        self.architecture, declared = architecture, {}

        def declare(name: str, kind: type, *arguments: Any) -> Any:
            declared[layer_key(name)] = (kind, arguments)
            return _made(kind, arguments, jnp.uint32(0), 0) if kind is Weighted else lambda x: x

        maps = jax.eval_shape(lambda: architecture(Layers(declare), jnp.zeros((1, size, size, 3))))
        self.width, seed = maps.shape[3], seed_of(rngs.params())
        layers = {key: _made(*recipe, seed, number) for number, (key, recipe) in enumerate(declared.items())}
        self.layers = nnx.Dict(layers)

    def __call__(self, x: Array) -> tuple[Array, Activations]:
        layers = Layers(lambda name, *_: self.layers[layer_key(name)])
        return self.architecture(layers, x), layers.activations
