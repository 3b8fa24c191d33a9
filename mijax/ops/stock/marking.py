"""Makes batch norms and activations recognisable in a traced program, where they are only arithmetic."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import jaxprs_in_params

Equation = Any  # This is one operation of a traced program. JAX's own type does not tell that its values have shapes.
LEFT = "left to XLA: "  # This begins the name of a value that comes from a layer which could not be marked.
ACTIVATIONS = {"elu": jax.nn.elu, "relu": jax.nn.relu, "silu": jax.nn.silu}


class NormSettings(NamedTuple):
    """`shapes` are those of x, the scale, the bias, the mean and the variance. A model's own `vmap` changes them."""

    shapes: tuple[tuple[int, ...], ...]
    axis: int
    measures: bool
    momentum: float
    epsilon: float


_by_name: dict[str, NormSettings] = {}


@functools.cache
def _named_call(settings: NormSettings) -> Callable[..., tuple[Array, Array, Array]]:
    """The norm and its new running statistics, as a call whose name stands for the settings."""

    def batch_norm(x: Array, scale: Array, bias: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        others, kept = [axis for axis in range(x.ndim) if axis != settings.axis], settings.momentum
        used = (x.mean(others), x.var(others)) if settings.measures else (mean, variance)
        gain = scale * lax.rsqrt(used[1] + settings.epsilon)
        y = (x - jnp.expand_dims(used[0], others)) * jnp.expand_dims(gain, others) + jnp.expand_dims(bias, others)
        return y, *lax.stop_gradient((kept * mean + (1 - kept) * used[0], kept * variance + (1 - kept) * used[1]))

    batch_norm.__name__ = f"batch_norm_{len(_by_name)}"
    _by_name[batch_norm.__name__] = settings
    return jax.jit(batch_norm)


class MarkedBatchNorm(nnx.BatchNorm):
    def __call__(self, x: Any, use_running_average: bool | None = None, *, mask: Array | None = None) -> Array:
        stored = self.use_running_average if use_running_average is None else use_running_average
        mean, variance = self.mean[...], self.var[...]
        scale = jnp.ones_like(mean) if self.scale is None else self.scale[...]
        arrays = (x, scale, jnp.zeros_like(mean) if self.bias is None else self.bias[...], mean, variance)
        obstacles = {
            "has a mask": mask is not None,
            "spans devices": self.axis_name is not None,
            "has no single axis of maps": not isinstance(self.axis, int) or x.shape[self.axis] != len(mean),
            "is not in float32": jnp.result_type(self.dtype or x) != jnp.float32
            or any(array.dtype != jnp.float32 for array in arrays),
            "has settings that are computed": not isinstance(stored, bool)
            or not all(isinstance(number, int | float) for number in (self.momentum, self.epsilon)),
        }
        for obstacle in (text for text, applies in obstacles.items() if applies):
            return checkpoint_name(super().__call__(x, stored, mask=mask), f"{LEFT}a batch norm that {obstacle}")
        shapes = tuple(array.shape for array in arrays)
        y, *running = _named_call(NormSettings(shapes, self.axis % x.ndim, not stored, self.momentum, self.epsilon))(
            *arrays
        )
        if not stored:
            self.mean[...], self.var[...] = running
        return y


def mark_norms(model: nnx.Module) -> None:
    """Changes the model in place. A subclass of Flax's norm may do anything, so it stays as it is."""
    for _, layer in nnx.iter_graph(model):
        if type(layer) is nnx.BatchNorm:
            object.__setattr__(layer, "__class__", MarkedBatchNorm)


def norm_of(call: Equation) -> NormSettings | None:
    settings = _by_name.get(call.params["name"])
    return settings if settings and settings.shapes == tuple(x.aval.shape for x in call.invars) else None


def activation_of(call: Equation) -> str | None:
    """The name of the activation, if the call is to JAX's very function and has no other argument."""
    bodies, kinds = list(jaxprs_in_params(call.params)), [x.aval for x in call.invars]
    name = bodies[0].debug_info.func_name
    if name not in ACTIVATIONS or len(kinds) != 1 or kinds[0].dtype != jnp.float32:
        return None
    (original,) = jax.make_jaxpr(lambda x: ACTIVATIONS[name](x))(kinds[0]).eqns

    def identity(own: Equation) -> list[tuple[str, str]]:
        return [(str(body), body.debug_info.func_src_info) for body in jaxprs_in_params(own.params)]

    return name if call.primitive is original.primitive and identity(call) == identity(original) else None
