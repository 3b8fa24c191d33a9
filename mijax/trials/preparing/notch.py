"""Takes the mains out of a segment, by MNE's fit of sinusoids. A filter would ring for longer than a segment lasts."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mijax.machine import require_memory
from mijax.trials.preparing.steps import State, Step

MAINS_HZ, HARMONICS = (50, 60), 4  # Both are removed, so that a model also serves on another continent.
NYQUIST_MARGIN_HZ = 2
WINDOW_SECONDS = 1.0  # Within so short a window, mains that are a little off their frequency still fit.
SHORTEST_SECONDS = 0.25


def mains_frequencies(sfreq: float) -> list[int]:
    harmonics = {hz * number for hz in MAINS_HZ for number in range(1, HARMONICS + 1)}
    return sorted(hz for hz in harmonics if hz < sfreq / 2 - NYQUIST_MARGIN_HZ)


@dataclass(frozen=True)
class Notch(Step):
    name, optional = "notch", True
    sfreq: float
    samples: int

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        amplitudes, waves = _mains(self.sfreq, self.samples)
        return segments - segments @ amplitudes @ waves

    def fault(self, used: Sequence[str]) -> str:
        if not mains_frequencies(self.sfreq):
            return f"a recording at {self.sfreq:g} Hz holds no mains below its Nyquist frequency."
        require_memory(32 * self.samples**2, f"A notch on {self.samples:,} samples", "Give a lower --sfreq.")
        too_short = self.samples < SHORTEST_SECONDS * self.sfreq
        return f"the mains cannot be told from the EEG in under {SHORTEST_SECONDS:g} s." * too_short


@functools.lru_cache(16)
def _mains(sfreq: float, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Two thin matrices whose product takes a segment to what MNE removes of it. They are far faster than its loop."""
    from mne.filter import notch_filter
    from scipy.linalg import orth

    frequencies, window = mains_frequencies(sfreq), min(samples, round(WINDOW_SECONDS * sfreq))
    impulses = np.eye(samples)
    removed = impulses - notch_filter(
        impulses, sfreq, frequencies, filter_length=window, method="spectrum_fit", verbose="error"
    )
    # Each window has a sine and a cosine at up to three bins of each frequency. As much noise brings them all out.
    most_waves = 6 * len(frequencies) * math.ceil(2 * samples / window)
    waves = orth((np.random.default_rng(0).standard_normal((most_waves, samples)) @ removed).T, 1e-9)
    return (removed @ waves).astype(np.float32), waves.T.astype(np.float32)
