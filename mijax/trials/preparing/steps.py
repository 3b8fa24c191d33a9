"""The steps that a preparation chains. Each takes segments shaped (trial, channel, sample), and reads no label."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

# It takes the name of an array and a function that computes it, and gives the array.
Shared = Callable[[str, Callable[[], np.ndarray]], np.ndarray]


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
    """One change to the segments of a session. Any EOG channels follow the EEG in them.

    Attributes:
        name: A checkpoint stores the step's state under this name.
        title: Messages call the step so.
        fewest_trials: It cannot be fitted to fewer. With 0 it learns nothing, and treats each trial on its own.
        fits_once: Whether its fit is too slow to be repeated as trials come.
        optional: Whether it is one of `--prepare`. Trials are rejected without those, so that all get the same trials.
    """

    name: ClassVar[str]
    title: ClassVar[str] = ""
    fewest_trials: ClassVar[int] = 0
    fits_once: ClassVar[bool] = False
    optional: ClassVar[bool] = False

    @property
    def reads_eog(self) -> bool:
        return False

    def fit(self, segments: np.ndarray, earlier: State | None = None) -> State:
        """Learns from these segments, and from those that gave the `earlier` state."""
        return State()

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def misfit(self, state: State, prepared: np.ndarray) -> str:
        """Says how segments that went through `apply` differ from those that it was fitted to, or is empty."""
        return ""

    def fault(self, used: Sequence[str]) -> str:
        """Says why the data cannot support this step for a model of the `used` channels, or is empty."""
        return ""

    def sharing(self, shared: Shared) -> "Step":
        """The same step, which leaves a slow fit to whoever comes to it first."""
        return self


@dataclass(frozen=True)
class Pick(Step):
    """Keeps the model's channels out of so many `recorded` ones, and the EOG if a later step needs it."""

    name = "pick"
    positions: tuple[int, ...]
    recorded: int
    keeps_eog: bool

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        return segments[:, [*self.positions, *(range(self.recorded, segments.shape[1]) if self.keeps_eog else ())]]


@dataclass(frozen=True)
class EogRegression(Step):
    """Subtracts from each trial's first `channels` their least-squares fit to its other channels, which are the EOG."""

    name, title = "eog", "EOG regression"
    channels: int

    @property
    def reads_eog(self) -> bool:
        return True

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        eeg, eog = segments[:, : self.channels], segments[:, self.channels :].astype(np.float64)
        shares = eeg @ eog.swapaxes(1, 2) @ np.linalg.pinv(eog @ eog.swapaxes(1, 2), 1e-10, hermitian=True)
        return (eeg - shares @ eog).astype(np.float32)


def mixed(matrix: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Applies a square matrix to the EEG channels, and leaves the EOG as it is."""
    eeg = matrix @ segments[:, : len(matrix)]
    return np.concatenate([eeg, segments[:, len(matrix) :]], 1) if segments.shape[1] > len(matrix) else eeg
