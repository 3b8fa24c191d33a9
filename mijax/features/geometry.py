"""Sizes and coordinates of spectra. Free of JAX, so that a study can be planned without importing it."""

import math

import numpy as np


def default_window(sfreq: float) -> int:
    """The power of two nearest to one second."""
    low = 2 ** math.floor(math.log2(sfreq))
    return low if sfreq - low <= 2 * low - sfreq else 2 * low


def hop_length(window: int, overlap: float) -> int:
    """Samples between frames. Any overlap above zero shares at least one sample."""
    shared = max(math.floor(overlap * window + 1e-9), int(overlap > 0))
    return max(window - shared, 1)


def frame_count(samples: int, window: int, hop: int) -> int:
    return -(-(max(samples, window) + 2 * (window // 2) - window) // hop) + 1


def band_rows(band: tuple[float, float], window: int, sfreq: float) -> slice:
    """The spectrum's rows ⌊low / Δf⌋ to ⌊high / Δf⌋, both included."""
    low, high = (math.floor(edge * window / sfreq + 1e-9) for edge in band)
    return slice(low, high + 1)


def frequencies(window: int, sfreq: float) -> np.ndarray:
    return np.arange(window // 2 + 1) * sfreq / window


def resized_axis(coordinates: np.ndarray, length: int) -> np.ndarray:
    """Where the pixels of an axis lie after it is resized."""
    centres = (np.arange(length) + 0.5) * len(coordinates) / length - 0.5
    return np.interp(centres, np.arange(len(coordinates)), coordinates)


def bin_means(samples: int, bins: int) -> np.ndarray:
    """(sample, bin): a product with it averages over bins that are as equal as can be, and at most one per sample."""
    bins = min(bins, samples)
    members = np.eye(bins, dtype=np.float32)[np.arange(samples) * bins // samples]
    return members / members.sum(0)
