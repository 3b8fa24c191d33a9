"""The native kernels as JAX functions."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from mijax.ops.native.build import load_library
from mijax.ops.noise import drop_threshold

_ON_MAPS = ("convolve", "finish", "layer_norm", "mix_and_filter", "convolve_and_finish", "filter_and_mix", "attend")
_ON_IMAGES = ("convolve", "input_gradient", "kernel_gradient", "pool", "pool_backward", "norm", "norm_backward")
HANDLERS = {
    "spectra": ["block_forward", "block_backward", "dense", "dense_backward", "rmsprop"],
    "maps": ["as_maps", "autocorrelate", *_ON_MAPS, *(f"{name}_backward" for name in _ON_MAPS)],
    "images": [f"image_{name}" for name in _ON_IMAGES],
}
WORD = 32  # One word of a mask has a bit for each of so many channels.


def register(part: str, prefix: str, extra: Sequence[str] = ()) -> None:
    """Builds a part of the C++ if need be, with `extra` flags for the compiler, and tells XLA of its handlers."""
    library = load_library(part, extra=extra)
    for name in HANDLERS[part]:
        handler = jax.ffi.pycapsule(getattr(library, f"mijax_{name}"))
        jax.ffi.register_ffi_target(f"{prefix}_{name}", handler, platform="cpu")


@functools.cache
def registered(part: str) -> str:
    """The prefix of the handlers' names. XLA must know them before it compiles or loads a program that calls them."""
    register(part, "mijax")
    return "mijax"


def parts_called_in(program: str) -> list[str]:
    """Reads the text of a compiled program."""
    return [part for part, names in HANDLERS.items() if any(f'"mijax_{name}"' in program for name in names)]


def _target(name: str) -> str:
    return f"{registered(next(part for part, names in HANDLERS.items() if name in names))}_{name}"


def takes_block(x: Array, kernel: Array, pool: tuple[int, int], rate: float) -> bool:
    inputs, outputs = kernel.shape[2:]
    first_layer = inputs == 1 and pool == (1, 1) and not rate
    fits = outputs % WORD == 0 and (inputs % WORD == 0 or first_layer) and max(pool) <= 2
    return fits and x.size > 0 and x.dtype == kernel.dtype == jnp.float32


def _call(name: str, results: list[ShapeDtypeStruct], pool: tuple[int, int], rate: float, *arrays: Array) -> Any:
    pooling = {"pool_height": np.uint32(pool[0]), "pool_width": np.uint32(pool[1])}
    dropout = {"drop_below": drop_threshold(rate), "keep_scale": np.float32(1 / (1 - rate))}
    return call(name, results, *arrays, **pooling, **dropout)


def _forward(x: Array, kernel: Array, bias: Array, seed: Array, pool: tuple[int, int], rate: float) -> tuple:
    pixels = (len(x), x.shape[1] // pool[0], x.shape[2] // pool[1])
    words = 0 if pool == (1, 1) else len(bias) // WORD
    results = [ShapeDtypeStruct((*pixels, len(bias)), jnp.float32), ShapeDtypeStruct((*pixels, words, 2), jnp.uint32)]
    y, winners = _call("block_forward", results, pool, rate, x, kernel, bias, seed)
    return y, (x, kernel, y, winners)


def _backward(pool: tuple[int, int], rate: float, saved: tuple, dy: Array) -> tuple:
    x, kernel, y, _ = saved
    first_layer = x.shape[3] == 1
    shapes = ((*x.shape[:3], 0) if first_layer else x.shape, kernel.shape, kernel.shape[3:])
    results = [ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    dx, dkernel, dbias = _call("block_backward", results, pool, rate, *saved, dy)
    if first_layer:  # Saliency needs this gradient. In training nothing reads it, so XLA drops it.
        reverse, layout = jnp.flip(kernel, (0, 1)), ("NHWC", "HWOI", "NHWC")
        dx = lax.conv_general_dilated(jnp.where(y > 0, dy, 0), reverse, (1, 1), "SAME", dimension_numbers=layout)
    return dx, dkernel, dbias, None


@functools.partial(jax.custom_vjp, nondiff_argnums=(4, 5))
def native_block(x: Array, kernel: Array, bias: Array, seed: Array, pool: tuple[int, int], rate: float) -> Array:
    """`conv_block` of a layer that `takes_block` accepts. Of equal values in a pool, the first gets the gradient."""
    return _forward(x, kernel, bias, seed, pool, rate)[0]


native_block.defvjp(_forward, _backward)


def takes_dense(x: Array, kernel: Array) -> bool:
    fits = x.size > 0 and not any(side % WORD for side in kernel.shape)
    return fits and x.dtype == kernel.dtype == jnp.float32


def call(name: str, results: Any, *arrays: Array, **settings: Any) -> Any:
    """Runs a handler. Lanes take their turns."""
    return jax.ffi.ffi_call(_target(name), results, vmap_method="sequential")(*arrays, **settings)


@jax.custom_vjp
def native_dense(x: Array, kernel: Array) -> Array:
    """`dense_of_block` of a layer that `takes_dense` accepts."""
    return call("dense", ShapeDtypeStruct((len(x), kernel.shape[1]), jnp.float32), x, kernel)


def _dense_backward(saved: tuple[Array, Array], dy: Array) -> tuple:
    return tuple(call("dense_backward", [ShapeDtypeStruct(x.shape, jnp.float32) for x in saved], *saved, dy))


native_dense.defvjp(lambda x, kernel: (native_dense(x, kernel), (x, kernel)), _dense_backward)


def takes_update(kernel: Array) -> bool:
    return kernel.size > 0 and kernel.size // len(kernel) % WORD == 0 and kernel.dtype == jnp.float32


def rmsprop_max_norm(
    kernel: Array, squares: Array, gradient: Array, rate: Array, decay: float, epsilon: float, bound: float
) -> tuple[Array, Array]:
    """The kernel and its mean squared gradient after `optax.rmsprop`, with the norm of its first axis bounded."""
    results = [ShapeDtypeStruct(kernel.shape, jnp.float32)] * 2
    update = jax.ffi.ffi_call(_target("rmsprop"), results, vmap_method="sequential", input_output_aliases={0: 0, 1: 1})
    settings = {"decay": np.float32(decay), "epsilon": np.float32(epsilon), "bound": np.float32(bound)}
    kernel, squares = update(kernel, squares, gradient, jnp.float32(rate), **settings)
    return kernel, squares
