"""The steps that a preparation chains. Each takes segments shaped (trial, channel, sample), and reads no label."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True)
class State:
    """What a step has learnt.

    Attributes:
        arrays: All that `apply` needs. A checkpoint stores these.
        memory: What `fit` needs to go on when more trials come. It is never stored.
        trials: The number that it has learnt from.
        warnings: What was wrong with them, and was left out.
    """

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    memory: Any = None
    trials: int = 0
    warnings: tuple[str, ...] = ()


def warnings_of(states: Mapping[str, State]) -> list[str]:
    return [text for state in states.values() for text in state.warnings]


@dataclass(frozen=True)
class Step:
    """One change to the segments of a session.

    Attributes:
        name: A checkpoint stores the step's state under this name.
        fewest_trials: It cannot be fitted to fewer. With 0 it learns nothing, and treats each trial on its own.
    """

    name: ClassVar[str]
    fewest_trials: ClassVar[int] = 0

    def fit(self, segments: np.ndarray, earlier: State | None = None) -> State:
        """Learns from these segments, and from those that gave the `earlier` state."""
        return State()

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def misfit(self, state: State, prepared: np.ndarray) -> str:
        """Says how segments that went through `apply` differ from those that it was fitted to, or is empty."""
        return ""


@dataclass(frozen=True)
class EogRegression(Step):
    """Subtracts from each trial's first `channels` their least-squares fit to its other channels, which are the EOG."""

    name = "eog"
    channels: int

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        eeg, eog = segments[:, : self.channels], segments[:, self.channels :].astype(np.float64)
        shares = eeg @ eog.swapaxes(1, 2) @ np.linalg.pinv(eog @ eog.swapaxes(1, 2), 1e-10, hermitian=True)
        return (eeg - shares @ eog).astype(np.float32)


def within_amplitude(segments: np.ndarray, limit: float) -> np.ndarray:
    """A mask of the centred trials that stay within ±`limit` µV. A limit of 0 keeps all."""
    return np.abs(segments).max((1, 2)) <= limit if limit else np.ones(len(segments), bool)
