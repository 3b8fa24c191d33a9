"""A backbone less its classifier. Its layers are declared where they are used, under PyTorch's names for them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.models.layers import Activations, Dropout
from mijax.ops import images
from mijax.ops.noise import derive, he_uniform, seed_of


@functools.partial(jax.jit, static_argnums=2)  # Hundreds of layers have only a few shapes, so jit spares most tracing.
def _drawn(seed: Array, number: int, shape: tuple[int, ...]) -> Array:
    return he_uniform(derive(seed, number), shape)


class Weighted(nnx.Module):
    def __init__(self, shape: tuple[int, ...], bias: bool, seed: Array, number: int) -> None:
        self.kernel = nnx.Param(_drawn(seed, number, shape))
        self.bias = nnx.Param(jnp.zeros(shape[-1])) if bias else None

    def shifted(self, y: Array) -> Array:
        return y if self.bias is None else y + self.bias[...]


class _NoRngs:
    """Batch norms start from constants, and a real key for each would take seconds to trace."""

    def params(self) -> None:
        return None


class Norm(nnx.BatchNorm):
    """A batch norm together with the shortcut and the ReLU that follow it, which the C++ does in the same pass."""

    def __init__(self, maps: int, epsilon: float) -> None:
        super().__init__(maps, epsilon=epsilon, momentum=0.9, rngs=_NoRngs())  # type: ignore[arg-type]

    def __call__(self, x: Array, shortcut: Array | None, relu: bool) -> Array:  # type: ignore[override]
        if self.use_running_average or not images.runs_natively(x.shape[3]):
            y = super().__call__(x) if shortcut is None else shortcut + super().__call__(x)
            return nnx.relu(y) if relu else y
        assert self.scale is not None and self.bias is not None
        y, mean, variance = images.native_batch_norm(x, self.scale[...], self.bias[...], shortcut, self.epsilon, relu)
        for stored, found in ((self.mean, mean), (self.var, variance)):
            stored[...] = self.momentum * stored[...] + (1 - self.momentum) * found
        return y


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
        rows, columns = (pad if pad is not None else n // 2 if stride == 1 else 0 for n in sizes)
        return layer.shifted(images.convolve(x, layer.kernel[...], stride, (rows, columns)))

    def depthwise(self, name: str, x: Array) -> Array:
        """3 × 3, as nine shifted products: a CPU is very slow at the gradient of a grouped `lax.conv`."""
        kernel = self._layer(name, Weighted, (3, 3, 1, x.shape[3]), False).kernel[...]
        padded, (height, width) = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)]), x.shape[1:3]
        taps = (padded[:, i : i + height, j : j + width] * kernel[i, j, 0] for i in range(3) for j in range(3))
        return sum(taps, jnp.zeros(()))

    def dense(self, name: str, x: Array, outputs: int) -> Array:
        layer = self._layer(name, Weighted, (x.shape[1], outputs), True)
        return layer.shifted(x @ layer.kernel[...])

    def norm(
        self, name: str, x: Array, epsilon: float = 1e-5, *, shortcut: Array | None = None, relu: bool = False
    ) -> Array:
        """A batch norm. The `shortcut` is added to its result, before the ReLU."""
        return self._layer(name, Norm, x.shape[3], epsilon)(x, shortcut, relu)

    def dropout(self, name: str, x: Array, rate: float) -> Array:
        return self._layer(name, Dropout, rate)(x)

    def relu(self, name: str, x: Array) -> Array:
        return self.watched(name, nnx.relu(x))

    def watched(self, name: str, x: Array) -> Array:
        """Keeps a ReLU's output under the layer's `name`, so that dead units can be counted."""
        self.activations[f"trunk/layers/{layer_key(name)}"] = x
        return x


def layer_key(name: str) -> str:
    """Checkpoints reserve the dot."""
    return name.replace(".", "-")


def _made(kind: type, arguments: tuple, seed: Any, number: int) -> nnx.Module:
    return kind(*arguments, *((seed, number) if kind is Weighted else ()))


class Trunk(nnx.Module):
    """Images (batch, size, size, 3) → maps (batch, height, width, `width`), and the ReLU layers' outputs."""

    def __init__(self, architecture: Callable[[Layers, Array], Array], size: int, rngs: nnx.Rngs) -> None:
        self.architecture, declared = architecture, {}

        def declare(name: str, kind: type, *arguments: Any) -> Any:
            declared[layer_key(name)] = (kind, arguments)
            return _made(kind, arguments, jnp.uint32(0), 0) if kind is Weighted else lambda x, *_: x

        maps = jax.eval_shape(lambda: architecture(Layers(declare), jnp.zeros((1, size, size, 3))))
        self.width, seed = maps.shape[3], seed_of(rngs.params())
        layers = {key: _made(*recipe, seed, number) for number, (key, recipe) in enumerate(declared.items())}
        self.layers = nnx.Dict(layers)

    def __call__(self, x: Array) -> tuple[Array, Activations]:
        layers = Layers(lambda name, *_: self.layers[layer_key(name)])
        return self.architecture(layers, x), layers.activations
