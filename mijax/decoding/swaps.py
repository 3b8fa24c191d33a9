"""The parts of a segment that can be swapped between trials: channels, bands and stretches of time."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mijax.ranges import Range, format_range
from mijax.trials.positions import neighbourhoods

# A swap takes segments (trial, channel, sample) and each one's donor, and gives the changed segments.
Swap = Callable[[np.ndarray, np.ndarray], np.ndarray]
BAND_EDGES = (0, 4, 8, 12, 16, 24, 32, 45)
STRETCH_SECONDS = (0.5, 0.25, 0.1, 0.05)  # The longest of these that gives at least four stretches is used.
FADE_SECONDS = 0.02
MANY_CHANNELS = 9


def _of_channels(positions: Sequence[int], segments: np.ndarray, donors: np.ndarray) -> np.ndarray:
    changed = segments.copy()
    changed[:, positions] = segments[:, positions][donors]
    return changed


def _of_band(band: Range, sfreq: float, segments: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """By the cosine transform, which unlike Fourier's sees no jump between a segment's two ends."""
    from scipy import fft

    hz, spectra = np.arange(segments.shape[2]) * sfreq / 2 / segments.shape[2], fft.dct(segments)
    within = slice(*hz.searchsorted(band))
    spectra[..., within] = spectra[..., within][donors]
    return fft.idct(spectra)


def _of_time(stretch: Range, sfreq: float, segments: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """The two trials fade into each other at constant power, since a step would be a signal of its own."""
    times = (np.arange(segments.shape[2]) + 0.5) / sfreq
    start, stop = stretch[0] or -np.inf, stretch[1] if stretch[1] < times[-1] else np.inf
    angles = np.pi / 2 * np.clip(0.5 + np.minimum(times - start, stop - times) / FADE_SECONDS, 0, 1).astype(np.float32)
    return np.cos(angles) * segments + np.sin(angles) * segments[donors]


def swaps(channels: Sequence[str], segment: Range, sfreq: float) -> dict[str, dict[str, Swap]]:
    """By kind and name. Neighbours stand in for each other, so of many channels they are also swapped together."""
    length = round(segment[1] - segment[0], 9)
    step = next((seconds for seconds in STRETCH_SECONDS if length >= 4 * seconds), length / 2)
    cuts = [*np.arange(0, length - step / 2, step).round(9), length]
    edges = [*(edge for edge in BAND_EDGES if edge < sfreq / 2), sfreq / 2]
    near = neighbourhoods(channels) if len(channels) >= MANY_CHANNELS else {}
    found: dict[str, dict[str, Swap]] = {
        "channel": {name: functools.partial(_of_channels, [place]) for place, name in enumerate(channels)},
        "neighbours": {
            name: functools.partial(_of_channels, list(map(channels.index, own))) for name, own in near.items()
        },
        "band": {format_range(band): functools.partial(_of_band, band, sfreq) for band in itertools.pairwise(edges)},
        "time": {
            format_range((round(segment[0] + a, 6), round(segment[0] + b, 6))): functools.partial(
                _of_time, (a, b), sfreq
            )
            for a, b in itertools.pairwise(cuts)
        },
    }
    return {kind: own for kind, own in found.items() if own}
