"""How a decoder would do in use, from its windows along cued recordings. docs/live.md defines each score."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mijax.live.commands import Commander, is_idle
from mijax.live.recordings import Cued
from mijax.settings.commanding import Commanding

AT_REST, UNKNOWN = -1, -2  # A window is at rest, or in a trial that the decoder has no class for.


@dataclass(frozen=True)
class Slid:
    """The windows of one cued recording. `ends` counts samples, and `probabilities` is NaN where there are none."""

    classes: Sequence[str]
    sfreq: float
    ends: np.ndarray
    probabilities: np.ndarray
    trials: Sequence[Cued]

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each window, the number of the trial in which it ends, or else `AT_REST` or `UNKNOWN`."""
        owners = np.full(len(self.ends), AT_REST)
        for number, (start, stop, label) in enumerate(self.trials):
            within = slice(*self.ends.searchsorted([start, stop], "right"))
            owners[within] = AT_REST if is_idle(label) else number if label in self.classes else UNKNOWN
        return np.where(np.isfinite(self.probabilities).all(1), owners, UNKNOWN)

    def commands(self, settings: Commanding) -> list[tuple[int, str]]:
        """Each with the number of its window."""
        commander, times = Commander(self.classes, settings), (self.ends / self.sfreq).tolist()
        return [(n, x) for n, x in enumerate(map(commander.command, times, self.probabilities.tolist())) if x]


def bits_per_choice(accuracy: float, classes: int) -> float:
    """By Wolpaw's formula. At or below chance it is 0."""
    if accuracy <= 1 / classes or classes < 2:
        return 0.0
    wrong = (1 - accuracy) * math.log2((1 - accuracy) / (classes - 1)) if accuracy < 1 else 0.0
    return math.log2(classes) + accuracy * math.log2(accuracy) + wrong


def use_scores(recordings: Sequence[Slid], settings: Commanding) -> dict[str, float | None]:
    """A score is None where the recordings have nothing for it."""
    latencies, trials, answered, false_activations, at_rest, windows = list[float](), 0, 0, 0, 0, 0
    for slid in recordings:
        owners, first = slid.owners, dict[int, tuple[int, str]]()
        for window, command in slid.commands(settings):
            false_activations += int(owners[window] == AT_REST)
            if owners[window] >= 0:
                first.setdefault(int(owners[window]), (window, command))
        for number, (window, command) in first.items():
            if command == slid.trials[number].label:
                latencies.append(float(slid.ends[window] - slid.trials[number].start) / slid.sfreq)
        trials, answered = trials + len(np.unique(owners[owners >= 0])), answered + len(first)
        at_rest, windows = at_rest + int((owners == AT_REST).sum()), windows + int((owners != UNKNOWN).sum())
    rest_minutes, minutes = (count * settings.step / 60 for count in (at_rest, windows))
    choices = sum(not is_idle(name) for slid in recordings[:1] for name in slid.classes)
    bits = answered * bits_per_choice(len(latencies) / answered, choices) if answered else 0.0
    return {
        "hit_rate": len(latencies) / trials if trials else None,
        "false_activations_per_minute": false_activations / rest_minutes if at_rest else None,
        "median_latency": float(np.median(latencies)) if latencies else None,
        "bits_per_minute": bits / minutes if trials else None,
        "wrong_rate": (answered - len(latencies)) / trials if trials else None,
        "trials": trials,
        "rest_minutes": rest_minutes,
        "threshold": settings.threshold,
        "dwell": settings.dwell,
    }
