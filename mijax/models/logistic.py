"""Logistic regression."""

import numpy as np

LOGIT_VARIANCE = 5.0  # Before it sees a label, a frozen network's head is expected to give logits of this variance.


def logistic_regression(
    x: np.ndarray, labels: np.ndarray, classes: int, shares: np.ndarray, c: float = 1.0
) -> dict[str, np.ndarray]:
    """`Linear`'s weights for x (trial, feature), with an L2 penalty and scikit-learn's C. `shares` weigh the trials."""
    from scipy import optimize, special

    targets, centre = np.eye(classes)[labels], x.mean(0)
    x = (x - centre) * np.sqrt(c)
    penalty = 2.0 if classes == 2 else 1.0  # the usual form for two classes has one vector, the difference of these

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        kernel, bias = flat[:-classes].reshape(classes, -1), flat[-classes:]
        logs = special.log_softmax(x @ kernel.T + bias, 1)
        errors = shares[:, None] * (np.exp(logs) - targets)
        loss = penalty / 2 * np.vdot(kernel, kernel) - shares @ (logs * targets).sum(1)
        return loss / len(x), np.append(errors.T @ x + penalty * kernel, errors.sum(0)) / len(x)

    start, options = np.zeros((x.shape[1] + 1) * classes), {"maxiter": 2000, "gtol": 1e-5, "ftol": 1e-12}
    found = optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options).x
    kernel = found[:-classes].reshape(classes, -1).T * np.sqrt(c)
    return {"head/kernel": kernel.astype(np.float32), "head/bias": (found[-classes:] - centre @ kernel).astype("f4")}


def fit_frozen_head(x: np.ndarray, labels: np.ndarray, classes: int, shares: np.ndarray) -> dict[str, np.ndarray]:
    """With a penalty that follows the outputs' total variance, so that neither their scale nor their number counts."""
    x = x.astype(np.float64)
    return logistic_regression(x, labels, classes, shares, LOGIT_VARIANCE / max(x.var(0).sum(), 1e-12))
