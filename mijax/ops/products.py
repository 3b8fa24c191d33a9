"""A matrix product whose gradient avoids the form that XLA runs slowly on a CPU."""

import jax
from jax import Array, lax


@jax.custom_vjp
def tall_product(x: Array, kernel: Array) -> Array:
    """x (many rows, in) @ kernel (in, few outputs)."""
    return x @ kernel


def _backward(saved: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
    x, kernel = saved
    # With the long side last the product takes half the time. The barrier keeps XLA from turning it back.
    return dy @ kernel.T, lax.optimization_barrier(dy.T @ x).T


tall_product.defvjp(lambda x, kernel: (x @ kernel, (x, kernel)), _backward)
