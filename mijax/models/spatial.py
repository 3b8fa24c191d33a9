"""Classifiers of covariances (batch, channel, channel). `spatial_fits` finds their weights."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from mijax.models.filter_bank_fit import filter_shape, power_shares
from mijax.models.layers import Dense
from mijax.models.spatial_fits import filter_count, upper_triangle
from mijax.ops.noise import seed_of


class Filters(nnx.Module):
    def __init__(self, channels: int, count: int) -> None:
        self.kernel = nnx.Param(jnp.eye(channels, count))


class SpatialPatterns(nnx.Module):
    """The log power of a few spatial filters, and a linear head."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> None:
        count = filter_count(shape[0], classes)
        self.filters, self.head = Filters(shape[0], count), Dense(count, classes, seed_of(rngs.params()))

    def spatial_filters(self) -> Array:
        return self.filters.kernel[...][None]

    def __call__(self, x: Array) -> Array:
        filters = self.filters.kernel[...]
        return self.head(jnp.log((x @ filters * filters).sum(1)))


class FilterBankPatterns(nnx.Module):
    """Spatial filters for each band of covariances (batch, band, channel, channel), and a linear head."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> None:
        (bands, channels, _), (contrasts, count) = shape, filter_shape(shape[1], classes)
        self.filters = nnx.Param(jnp.ones((contrasts, bands, channels, count)))
        self.head = Dense(contrasts * bands * count, classes, seed_of(rngs.params()))

    def __call__(self, x: Array) -> Array:
        return self.head(jnp.log(power_shares(x, self.filters[...])).reshape(len(x), -1))


def _spectrum(x: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(x)
    return jnp.maximum(values, 1e-7 * values[..., -1:]), vectors  # Below that floor, float32 holds only rounding.


@jax.custom_jvp
def _logarithm(x: Array) -> Array:
    values, vectors = _spectrum(x)
    return (vectors * jnp.log(values)[..., None, :]) @ vectors.mT


@_logarithm.defjvp
def _logarithm_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By divided differences. Through `eigh` it would be NaN wherever two eigenvalues are equal."""
    values, vectors = _spectrum(primals[0])
    excess = values[..., :, None] / values[..., None, :] - 1
    slopes = jnp.where(jnp.abs(excess) < 1e-4, 1, jnp.log1p(excess) / excess) / values[..., None, :]
    return _logarithm(primals[0]), vectors @ (slopes * (vectors.mT @ tangents[0] @ vectors)) @ vectors.mT


class TangentSpace(nnx.Module):
    """The logarithm of the whitened covariance, and a linear head."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> None:
        self.whitening = Filters(shape[0], shape[0])
        self.head = Dense(shape[0] * (shape[0] + 1) // 2, classes, seed_of(rngs.params()))

    def spatial_filters(self) -> Array:
        """A class's weights form a symmetric matrix, and the head mostly reads the log power along its eigenvectors."""
        whitening, weights = np.asarray(self.whitening.kernel[...]), np.asarray(self.head.kernel[...])
        leads, (rows, columns) = (weights - weights.mean(1, keepdims=True)).T, np.triu_indices(len(whitening))
        leads = leads[:1] if len(leads) == 2 else leads
        matrices = np.zeros((len(leads), *whitening.shape))
        matrices[:, rows, columns] = matrices[:, columns, rows] = leads / upper_triangle(np.ones(whitening.shape))
        values, vectors = np.linalg.eigh(matrices)
        strongest = np.argsort(-np.abs(values).ravel())[: filter_count(len(whitening), weights.shape[1])]
        return jnp.asarray(whitening @ np.concatenate(vectors, 1)[:, strongest])[None]

    def __call__(self, x: Array) -> Array:
        whitening = self.whitening.kernel[...]
        return self.head(upper_triangle(_logarithm(whitening @ x @ whitening)))
