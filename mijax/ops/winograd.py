"""3 × 3 convolution by Winograd's minimal filtering (Lavin and Gray, 2016), the fast lowering on a CPU.

Tiles of the input and the kernel are transformed, multiplied by one batched GEMM, and transformed back.
The batch axis is last, so every transform is a sum of contiguous slices.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_TILE = 4
POINTS = (0, 0.625, -0.625, 1.5, -1.5)  # These points give smaller rounding errors than the usual 0, ±1 and ±2.
HEIGHT, WIDTH = -3, -2

# Without barriers XLA fuses neighbouring transforms and recomputes each once per consumer.
_barrier = lax.optimization_barrier
_gemm = functools.partial(jnp.einsum, preferred_element_type=jnp.float32)


@dataclass(frozen=True)
class Tiling:
    """F(size, 3) along one axis: `count` tiles of `size` outputs, and matrices with a row per interpolation point."""

    size: int
    count: int
    input: np.ndarray
    kernel: np.ndarray
    output: np.ndarray


@functools.cache
def tiling(outputs: int, inputs: int) -> Tiling:
    """The tiling that needs the fewest multiplications."""
    if inputs == 1:  # the outer taps meet only padding
        centre = np.array([[0.0, 1.0, 0.0]])
        return Tiling(1, 1, centre, centre, np.ones((1, 1)))
    size = min(range(2, MAX_TILE + 1), key=lambda size: -(-outputs // size) * (size + 2))

    def evaluation(terms: int) -> np.ndarray:
        return np.vstack([np.vander(POINTS[: size + 1], terms, increasing=True), np.eye(terms)[-1]])

    interpolation = np.linalg.inv(evaluation(size + 2)).T
    # Moving each row's scale to the kernel side turns one multiplication per row into an addition.
    scale = np.array([[row[abs(row) > 1e-9][-1]] for row in interpolation])
    return Tiling(size, -(-outputs // size), (interpolation / scale).round(9), evaluation(3) * scale, evaluation(size))


def shift(x: Array, axis: int, by: int, size: int) -> Array:
    """out[i] = x[i + by] for i < size along `axis`, and zero outside x."""
    padding = [(-by, size + by - n, 0) if i == axis % x.ndim else (0, 0, 0) for i, n in enumerate(x.shape)]
    return lax.pad(x, jnp.zeros((), x.dtype), padding)


def _weighted_sum(weights: np.ndarray, terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, [x if w == 1 else x * float(w) for w, x in zip(weights, terms, strict=True) if w])


def _expand(x: Array, matrix: np.ndarray, axis: int, tiles: Tiling, start: int) -> Array:
    """out[p, ..., t, ...] = Σ_j matrix[p, j] · x[..., size · t + start + j, ...]."""
    x, size = _barrier(x), tiles.size
    taps = [
        shift(lax.slice_in_dim(x, j % size, None, size, axis), axis, j // size, tiles.count)
        for j in range(start, start + matrix.shape[1])
    ]
    return jnp.stack([_weighted_sum(row, taps) for row in matrix])


def _collapse(z: Array, matrix: np.ndarray, axis: int, tiles: Tiling, length: int, start: int) -> Array:
    """The adjoint of `_expand` (overlap-add), cropped to `length`."""
    size, points = tiles.size, list(z)
    phases: list[list[Array]] = [[] for _ in range(size)]
    for j, column in enumerate(matrix.T, start):
        if column.any():
            phases[j % size].append(shift(_weighted_sum(column, points), axis, -(j // size), -(-length // size)))
    y = jnp.stack([functools.reduce(jnp.add, parts) for parts in phases], axis)
    y = y.reshape(*y.shape[: axis - 1], -1, *y.shape[axis + 1 :])
    return _barrier(lax.slice_in_dim(y, 0, length, 1, axis))


def winograd_conv(x: Array, kernel: Array, size: tuple[int, int], dtype: str) -> Array:
    """The top-left `size` outputs of a `same` convolution of (in, height, width, batch) with (3, 3, in, out)."""
    inputs, height, width, batch = x.shape
    outputs = kernel.shape[3]
    rows, columns = tiling(size[0], height), tiling(size[1], width)
    to_points: Any = np.kron(rows.kernel, columns.kernel).astype(np.float32)

    def to_tiles(x: Array, row_matrix: np.ndarray, column_matrix: np.ndarray, start: int) -> Array:
        tiles = _expand(_expand(x, column_matrix, WIDTH, columns, start), row_matrix, HEIGHT, rows, start)
        return _barrier(tiles.astype(dtype)).reshape(len(to_points), len(x), -1)

    def from_tiles(z: Array, row_matrix: np.ndarray, column_matrix: np.ndarray, to: tuple, start: int) -> Array:
        z = z.reshape(len(row_matrix), len(column_matrix), -1, rows.count, columns.count, batch)
        z = _collapse(z, row_matrix, HEIGHT, rows, to[0], start)
        return _collapse(z, column_matrix, WIDTH, columns, to[1], start)

    def forward(x: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
        taps = _barrier(kernel.swapaxes(2, 3)).reshape(9, -1)
        u = (to_points @ taps).reshape(-1, outputs, inputs).astype(dtype)
        v = to_tiles(x, rows.input, columns.input, -1)
        return from_tiles(_gemm("pkc,pcn->pkn", u, v), rows.output, columns.output, size, 0), (v, kernel)

    def backward(saved: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
        # Written out so that both gradients share one transform of dy, and the input's transform is reused.
        v, kernel = saved
        dz = to_tiles(dy, rows.output, columns.output, 0)
        u = (to_points @ kernel.reshape(9, -1)).reshape(-1, inputs, outputs).astype(dtype)
        dkernel = to_points.T @ _gemm("pcn,pkn->pck", v, dz).reshape(len(to_points), -1)
        dx = from_tiles(_gemm("pck,pkn->pcn", u, dz), rows.input, columns.input, (height, width), -1)
        return dx, dkernel.reshape(kernel.shape)

    convolve = jax.custom_vjp(lambda x, kernel: forward(x, kernel)[0])
    convolve.defvjp(forward, backward)
    return convolve(x, kernel)
