"""Fits classifiers of covariances (trial, channel, channel) on the host, in float64. `shares` weigh the trials."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mijax.models.lda import shrinkage_lda
from mijax.models.logistic import logistic_regression

FILTERS = 6
MEAN_TOLERANCE, MOST_ITERATIONS = 1e-4, 50  # The Riemannian mean is found when its gradient per channel is that small.


def _mapped(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """The function of symmetric matrices that applies `function` to their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def _positive(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 1e-12 * values[..., -1:])


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    return _mapped(lambda values: _positive(values) ** -0.5, matrix)


def _filters_per_contrast(channels: int, classes: int) -> int:
    return min(channels, FILTERS if classes == 2 else max(-(-FILTERS // classes), 2))


def filter_count(channels: int, classes: int) -> int:
    return _filters_per_contrast(channels, classes) * (1 if classes == 2 else classes)


def contrast_filters(covariances: np.ndarray, labels: np.ndarray, code: int) -> tuple[np.ndarray, np.ndarray]:
    """All filters (channel, filter) between one class and the rest, after the class's rising shares of their power."""
    means = {other: covariances[labels == other].mean(0, np.float64) for other in np.unique(labels)}
    rest = np.mean([mean for other, mean in means.items() if other != code], 0)
    own = means.get(code, rest)
    whitening = _inverse_root(own + rest)
    ratios, directions = np.linalg.eigh(whitening @ own @ whitening)
    return ratios, whitening @ directions


def common_spatial_patterns(covariances: np.ndarray, labels: np.ndarray, classes: int) -> np.ndarray:
    """Filters (channel, filter) whose power differs most between two classes, or between each class and the rest."""
    count = _filters_per_contrast(covariances.shape[1], classes)
    contrasts = (contrast_filters(covariances, labels, code) for code in range(1 if classes == 2 else classes))
    return np.concatenate([filters[:, np.argsort(-np.abs(ratios - 0.5))[:count]] for ratios, filters in contrasts], 1)


def fit_spatial_patterns(x: np.ndarray, labels: np.ndarray, classes: int, shares: np.ndarray) -> dict[str, np.ndarray]:
    filters = common_spatial_patterns(x, labels, classes)
    powers = np.log((x @ filters * filters).sum(1))
    return {"filters/kernel": filters.astype(np.float32), **shrinkage_lda(powers, labels, classes, shares)}


def upper_triangle(matrices: Any) -> Any:
    """Symmetric NumPy or JAX matrices (..., n, n) as vectors of the same norm."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2)).astype(np.float32)


def riemannian_mean(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean's inverse square root, and the logarithms of the covariances whitened by it.

    Each iteration is Newton's, with the curvature of a sample of the trials, so three or four are enough.
    """
    scales = np.trace(covariances, axis1=1, axis2=2, dtype=np.float64)
    whitening = _inverse_root((covariances / scales[:, None, None]).mean(0) * np.exp(np.log(scales).mean()))
    for _ in range(MOST_ITERATIONS):
        values, vectors = np.linalg.eigh(whitening @ covariances @ whitening)
        values = np.log(_positive(values))
        logarithms = (vectors * values[:, None, :]) @ vectors.mT
        if np.linalg.norm(gradient := logarithms.mean(0)) <= MEAN_TOLERANCE * np.sqrt(len(whitening)):
            break
        sample = np.random.default_rng(0).permutation(len(values))[:64]
        step = _newton_step(gradient, values[sample], vectors[sample])
        whitening = _mapped(np.sqrt, whitening @ _mapped(lambda x: np.exp(-x), step) @ whitening)
    return whitening, logarithms


def _newton_step(gradient: np.ndarray, logs: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`logs` and `vectors` are the eigenvalues' logarithms and the eigenvectors of whitened covariances."""
    from scipy.sparse.linalg import LinearOperator, cg

    half_gaps = np.maximum(np.abs(logs[:, :, None] - logs[:, None, :]) / 2, 1e-9)
    curvatures = half_gaps / np.tanh(half_gaps)

    def hessian(flat: np.ndarray) -> np.ndarray:
        turned = vectors.mT @ flat.reshape(gradient.shape) @ vectors
        return (vectors @ (curvatures * turned) @ vectors.mT).mean(0).ravel()

    operator = LinearOperator((gradient.size,) * 2, hessian, dtype=float)
    return cg(operator, gradient.ravel(), rtol=0.02, maxiter=10)[0].reshape(gradient.shape)


def fit_tangent_space(x: np.ndarray, labels: np.ndarray, classes: int, shares: np.ndarray) -> dict[str, np.ndarray]:
    whitening, logarithms = riemannian_mean(x)
    head = logistic_regression(upper_triangle(logarithms), labels, classes, shares)
    return {"whitening/kernel": whitening.astype(np.float32), **head}
