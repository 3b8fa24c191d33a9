"""Linear discriminant analysis, fitted in closed form."""

import numpy as np


def shrunk_covariance(residuals: np.ndarray) -> np.ndarray:
    """Of centred (trial, feature), with the shrinkage of Ledoit and Wolf (2004). It can always be inverted."""
    return shrunk(residuals.T @ residuals / len(residuals), (residuals**2).sum(1))


def shrunk(covariance: np.ndarray, squared_norms: np.ndarray) -> np.ndarray:
    """The same from the plain covariance, which it overwrites, and the squared norm of each centred trial."""
    trials, size = len(squared_norms), len(covariance)
    level, squares = np.trace(covariance) / size, np.vdot(covariance, covariance)
    distance = squares - size * level**2
    noise = ((squared_norms**2).mean() - squares) / trials
    shrinkage = min(noise / distance, 1.0) if distance > 0 else 1.0
    covariance *= 1 - shrinkage
    covariance[np.diag_indices(size)] += shrinkage * level + 1e-9
    return covariance


def shrinkage_lda(x: np.ndarray, labels: np.ndarray, classes: int, shares: np.ndarray) -> dict[str, np.ndarray]:
    """`Linear`'s weights for x (trial, ...). `shares` weigh the trials, in the covariance and in the priors."""
    x = x.reshape(len(x), -1).astype(np.float64)
    means = np.eye(classes)[labels].T @ x / np.maximum(np.bincount(labels, minlength=classes), 1)[:, None]
    kernel = np.linalg.solve(shrunk_covariance((x - means[labels]) * np.sqrt(shares)[:, None]), means.T)
    priors = np.maximum(np.bincount(labels, shares, classes), 1e-9) / len(x)
    bias = np.log(priors) - 0.5 * (means * kernel.T).sum(1)
    return {"head/kernel": kernel.astype(np.float32), "head/bias": bias.astype(np.float32)}
