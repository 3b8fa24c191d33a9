"""Fine-tunes any fitted model on a few labelled trials of one person.

The new weights are the most probable ones under a Gaussian prior around the old. The prior's width is stated by what it
does to the logits, so one setting suits models of any size and scale. Dropout is off and batch statistics stay.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from mijax.methods.fitted import Fitted
from mijax.methods.programs import Programs
from mijax.trials.balance import class_weights

# Under the prior, the difference of two logits changes by this deviation.
# runs/reference/README.md tells how they were chosen.
NETWORK_SPREAD, CLOSED_FORM_SPREAD = 1.0, 2.0
PROBED_TRIALS = 8
LAST_LAYERS = ("head/", "readout/")
TIME_CONSTANTS = 4  # The descent runs for so many, which leaves about 2% of the way.


def last_layer(fitted: Fitted) -> list[str]:
    return [name for name in fitted.network.trainable if name.startswith(LAST_LAYERS)]


def _sensitivity(fitted: Fitted, programs: Programs, names: Sequence[str], views: np.ndarray) -> float:
    """The mean squared norm of the gradient of a difference between two logits."""
    contrast, squares = np.eye(1, len(fitted.classes)) - np.eye(1, len(fitted.classes), 1), []
    for view in views[:PROBED_TRIALS]:
        gradient = programs.gradient(fitted, names, view[None], contrast, np.zeros(1))
        squares.append(sum(float(np.vdot(x, x)) for x in gradient.values()))
    return float(np.mean(squares))


def descended(
    fitted: Fitted,
    programs: Programs,
    names: Sequence[str],
    views: np.ndarray,
    labels: np.ndarray,
    shares: np.ndarray,
    spread: float,
) -> Fitted:
    """Minimises the cross-entropy, weighed by `shares`, plus the prior's penalty. It uses Nesterov's method."""
    variance = spread**2 / max(_sensitivity(fitted, programs, names, views), 1e-30)
    # Counted in the prior's deviations, the curvature is at least 1, and about this at most.
    curvature = 1 + shares.sum() * spread**2 / 2
    momentum = (math.sqrt(curvature) - 1) / (math.sqrt(curvature) + 1)
    targets = np.eye(len(fitted.classes))[labels] * shares[:, None]

    def moved(changes: dict[str, np.ndarray]) -> Fitted:
        weights = {name: (fitted.weights[name] + x).astype(np.float32) for name, x in changes.items()}
        return dataclasses.replace(fitted, weights=fitted.weights | weights)

    changes = ahead = {name: np.zeros_like(fitted.weights[name]) for name in names}
    for _ in range(math.ceil(TIME_CONSTANTS * math.sqrt(curvature))):
        gradient = programs.gradient(moved(ahead), names, views, targets, shares)
        before = changes
        changes = {name: x - (x + variance * gradient[name]) / float(curvature) for name, x in ahead.items()}
        ahead = {name: x + momentum * (x - before[name]) for name, x in changes.items()}
    return moved(changes)


def fine_tuned(fitted: Fitted, programs: Programs, views: np.ndarray, labels: np.ndarray) -> Fitted:
    """`views` are those of the trials whose classes are `labels`.

    The classes count alike, since their shares among a few trials say nothing of the person.
    """
    shares = class_weights(labels, len(fitted.classes))[labels]
    shares = np.resize(shares, len(views)) * len(labels) / len(views)  # A trial counts once, however many views it has.
    solved = not fitted.cell.optimizer
    names = last_layer(fitted) if solved or fitted.cell.freeze else fitted.network.trainable
    spread = CLOSED_FORM_SPREAD if solved else NETWORK_SPREAD
    return descended(fitted, programs, names, views, programs.view_labels(labels), shares, spread)
