"""Linear discriminant analysis, fitted in closed form."""

import numpy as np


def shrinkage_lda(x: np.ndarray, labels: np.ndarray, classes: int) -> dict[str, np.ndarray]:
    """`Linear`'s weights for x (trial, ...), with the shrinkage of Ledoit and Wolf (2004)."""
    x = x.reshape(len(x), -1).astype(np.float64)
    trials, size = x.shape
    counts = np.bincount(labels, minlength=classes)
    means = np.eye(classes)[labels].T @ x / np.maximum(counts, 1)[:, None]
    residuals = x - means[labels]
    covariance = residuals.T @ residuals / trials
    target = np.trace(covariance) / size * np.eye(size)
    distance = ((covariance - target) ** 2).sum()
    noise = (((residuals**2).sum(1) ** 2).mean() - (covariance**2).sum()) / trials
    shrinkage = min(noise / distance, 1.0) if distance > 0 else 1.0
    kernel = np.linalg.solve((1 - shrinkage) * covariance + shrinkage * target + 1e-9 * np.eye(size), means.T)
    bias = np.log(np.maximum(counts, 1e-9) / trials) - 0.5 * (means * kernel.T).sum(1)
    return {"head/kernel": kernel.astype(np.float32), "head/bias": bias.astype(np.float32)}
