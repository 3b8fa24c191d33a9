"""Probabilities → commands."""

import math
from collections.abc import Sequence

from mijax.settings.commanding import Commanding

IDLE_CLASSES = ("rest", "idle", "nontarget", "non-target")  # These ask for nothing, in any letter case.
ROUNDING_SECONDS = 1e-9


def is_idle(label: str) -> bool:
    return label.casefold() in IDLE_CLASSES


class Commander:
    """A command is the likeliest class, once it has stayed above the threshold for the dwell.

    It counts once, until it has been seen to end. A window without a prediction makes the dwell begin anew.
    """

    def __init__(self, classes: Sequence[str], settings: Commanding) -> None:
        self._classes, self._threshold, self._dwell = classes, settings.threshold, settings.dwell
        self._leading: int | None = None
        self._since, self._given = math.inf, False

    def command(self, time: float, probabilities: Sequence[float]) -> str | None:
        """Takes the next window."""
        if math.isnan(sum(probabilities)):
            self._since = math.inf
            return None
        best = max(range(len(probabilities)), key=probabilities.__getitem__)
        leading = best if probabilities[best] > self._threshold else None
        if leading != self._leading:
            self._leading, self._since, self._given = leading, time, False
        self._since = min(self._since, time)
        if leading is None or self._given or time - self._since < self._dwell - ROUNDING_SECONDS:
            return None
        self._given = True
        return None if is_idle(self._classes[leading]) else self._classes[leading]
