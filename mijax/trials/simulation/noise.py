"""The simulator's sources."""

from collections.abc import Callable

import numpy as np

BACKGROUND = 5.0  # RMS in µV, before a subject's gain


def noise(
    rng: np.random.Generator, shape: tuple[int, ...], sfreq: float, spectrum: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Gaussian, of unit RMS, with this amplitude at each frequency. Cut from twice the length, so not periodic."""
    samples = shape[-1]
    amplitudes = spectrum(np.fft.rfftfreq(2 * samples, 1 / sfreq))
    white = np.fft.rfft(rng.standard_normal((*shape[:-1], 2 * samples)))
    return np.fft.irfft(white * amplitudes / np.sqrt((amplitudes**2).mean()))[..., :samples]


def rhythm(rng: np.random.Generator, shape: tuple[int, ...], sfreq: float, peak: float, width: float) -> np.ndarray:
    return noise(rng, shape, sfreq, lambda hz: np.exp(-0.5 * ((hz - peak) / width) ** 2))


def background(rng: np.random.Generator, shape: tuple[int, ...], sfreq: float) -> np.ndarray:
    return BACKGROUND * noise(rng, shape, sfreq, lambda hz: 1 / np.sqrt(np.maximum(hz, 1.0)))


def bump(times: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((times - centre) / width) ** 2)
