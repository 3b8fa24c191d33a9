"""Logistic regression."""

import numpy as np


def logistic_regression(x: np.ndarray, labels: np.ndarray, classes: int, shares: np.ndarray) -> dict[str, np.ndarray]:
    """`Linear`'s weights for x (trial, feature), with scikit-learn's default penalty. `shares` weigh the trials."""
    from scipy import optimize, special

    targets, centre = np.eye(classes)[labels], x.mean(0)
    x = x - centre
    penalty = 2.0 if classes == 2 else 1.0  # the usual form for two classes has one vector, the difference of these

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        kernel, bias = flat[:-classes].reshape(classes, -1), flat[-classes:]
        logs = special.log_softmax(x @ kernel.T + bias, 1)
        errors = shares[:, None] * (np.exp(logs) - targets)
        loss = penalty / 2 * np.vdot(kernel, kernel) - shares @ (logs * targets).sum(1)
        return loss / len(x), np.append(errors.T @ x + penalty * kernel, errors.sum(0)) / len(x)

    start, options = np.zeros((x.shape[1] + 1) * classes), {"maxiter": 2000, "gtol": 1e-5, "ftol": 1e-12}
    found = optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options).x
    kernel = found[:-classes].reshape(classes, -1).T
    return {"head/kernel": kernel.astype(np.float32), "head/bias": (found[-classes:] - centre @ kernel).astype("f4")}
