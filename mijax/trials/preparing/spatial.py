"""The steps whose matrix follows from the electrodes' places alone. MNE computes the splines."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.text import counted, enumerated
from mijax.trials.names import is_bipolar
from mijax.trials.positions import flattened, lie_on_a_line, on_the_head, placed
from mijax.trials.preparing.steps import State, Step, mixed

FEWEST_FOR_AVERAGE, FEWEST_FOR_SPLINES = 4, 5
MOST_INTERPOLATED = 1 / 3  # If a larger share of the channels is faulty, the rest cannot stand in for them.
SQUARE_METRES_PER_CM = 1e-4


def too_few(needed: int, found: Sequence[str], kind: str = "EEG channels") -> str:
    """A step's fault, if it has fewer channels than it needs."""
    if len(found) >= needed:
        return ""
    listed = f" ({', '.join(found)})" if found else ""
    return f"it needs at least {needed} {kind}, and there {'is' if len(found) == 1 else 'are'} {len(found)}{listed}."


@dataclass(frozen=True)
class Average(Step):
    """Measures every channel against the mean of all."""

    name, optional = "average", True
    channels: tuple[str, ...]

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        referenced, eeg = segments.copy(), np.s_[:, : len(self.channels)]
        referenced[eeg] -= segments[eeg].mean(1, keepdims=True)
        return referenced

    def fault(self, used: Sequence[str]) -> str:
        if pairs := list(filter(is_bipolar, self.channels)):
            return f"bipolar channels such as {pairs[0]} have no common reference to replace."
        return too_few(FEWEST_FOR_AVERAGE, self.channels)


@dataclass(frozen=True)
class _Splines(Step):
    """It reads and changes only the channels whose names tell their place."""

    optional = True
    channels: tuple[str, ...]

    @property
    def placed(self) -> np.ndarray:
        return _placed(self.channels)

    def fault(self, used: Sequence[str]) -> str:
        known = on_the_head(self.channels)
        if text := too_few(FEWEST_FOR_SPLINES, list(known), "channels with names of the 10-05 system, none bipolar"):
            return text
        if lie_on_a_line(flattened(np.array(list(placed(list(known)).values())))):
            return f"its {counted(len(known), 'channel')} lie along one line, and splines need them spread on the head."
        return ""


@dataclass(frozen=True)
class Laplacian(_Splines):
    """The current source density by spherical splines (Perrin et al., 1989), in µV/cm²."""

    name = "laplacian"

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        return mixed(_laplacian(self.channels), segments)

    def fault(self, used: Sequence[str]) -> str:
        unplaced = [name for name in used if name not in on_the_head(self.channels)]
        return super().fault(used) or f"the name of {enumerated(unplaced, 'and')} tells no place." * bool(unplaced)


@dataclass(frozen=True)
class Interpolation(_Splines):
    """Replaces the channels that are all zero in a trial. The preparation zeroes those that are bad or dead."""

    name = "interpolate"

    def replaceable(self, faulty: np.ndarray) -> np.ndarray:
        """Takes a mask (trial, channel), and gives the part of it that can be interpolated."""
        faulty = faulty & self.placed
        return faulty & (faulty.sum(1, keepdims=True) <= MOST_INTERPOLATED * self.placed.sum())

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        missing = self.replaceable(np.logical_not(segments[:, : len(self.channels)].any(2)))
        if not missing.any():
            return segments
        repaired = segments.copy()
        for mask in np.unique(missing[missing.any(1)], axis=0):
            rows = (missing == mask).all(1)
            repaired[rows] = mixed(_interpolation(self.channels, tuple(mask)), segments[rows])
        return repaired


@functools.lru_cache(16)
def _placed(channels: tuple[str, ...]) -> np.ndarray:
    return np.isin(channels, list(on_the_head(channels)))


def _identity(channels: tuple[str, ...]) -> Any:
    """An `mne.Evoked` whose signal is the identity, so that whatever MNE does to it leaves its matrix."""
    import mne

    known = on_the_head(channels)
    evoked = mne.EvokedArray(np.eye(len(known)), mne.create_info(list(known), 1.0, "eeg"), verbose="error")
    return evoked.set_montage(mne.channels.make_dig_montage(known, coord_frame="head"), verbose="error")


def _among_all(matrix: np.ndarray, channels: tuple[str, ...]) -> np.ndarray:
    whole = np.eye(len(channels), dtype=np.float32)
    whole[np.ix_(_placed(channels), _placed(channels))] = matrix
    return whole


@functools.lru_cache(16)
def _laplacian(channels: tuple[str, ...]) -> np.ndarray:
    from mne.preprocessing import compute_current_source_density

    density = compute_current_source_density(_identity(channels), verbose="error")
    return _among_all(density.data * SQUARE_METRES_PER_CM, channels)


@functools.lru_cache(256)
def _interpolation(channels: tuple[str, ...], missing: tuple[bool, ...]) -> np.ndarray:
    evoked = _identity(channels)
    evoked.info["bads"] = [name for name, is_missing in zip(channels, missing, strict=True) if is_missing]
    return _among_all(evoked.interpolate_bads(verbose="error").data, channels)
