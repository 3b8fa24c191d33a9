"""Zero-phase Butterworth filtering."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft, signal


@functools.lru_cache(maxsize=32)
def _design(edges: Any, kind: str, sfreq: float, order: int, samples: int) -> tuple[int, int, np.ndarray]:
    """Padding per end, FFT length, and the spectrum of the impulse response over the padded signal."""
    sections = signal.butter(order, edges, kind, fs=sfreq, output="sos")
    padding = min(3 * (2 * len(sections) + 1), samples - 1)
    length = samples + 2 * padding
    size = fft.next_fast_len(2 * length - 1, real=True)
    response = signal.sosfilt(sections, signal.unit_impulse(length))
    return padding, size, np.fft.rfft(response, size).astype(np.complex64)


def bandpass(x: Array, band: tuple[float, float], sfreq: float, order: int = 6) -> Array:
    """`scipy.signal.sosfiltfilt(butter(order, band), x)` along the last axis of x (..., sample)."""
    return _forward_and_back(x, band, "bandpass", sfreq, order)


def lowpass(x: Array, edge: float, sfreq: float, order: int = 6) -> Array:
    """Filters as `bandpass` does. The order must be even."""
    return _forward_and_back(x, edge, "lowpass", sfreq, order)


def resample(x: Array, samples: int) -> Array:
    """Fourier resampling of the last axis, for a signal that is already below both Nyquist frequencies."""
    return jnp.fft.irfft(jnp.fft.rfft(x), samples) * (samples / x.shape[-1])


def _forward_and_back(x: Array, edges: Any, kind: str, sfreq: float, order: int) -> Array:
    """Each pass is a convolution with the impulse response, by FFT. That is exact over a finite signal,
    and unlike the recursion it neither runs sample by sample nor loses float32 precision at high rates.
    """
    samples = x.shape[-1]
    padding, size, response = _design(edges, kind, sfreq, order, samples)

    def filter_and_reverse(x: Array) -> Array:
        # SciPy starts from the steady state of the first sample, which only a low-pass lets through.
        y = jnp.fft.irfft(jnp.fft.rfft(x - x[..., :1], size) * response, size)
        y = y + x[..., :1] if kind == "lowpass" else y
        return jnp.flip(y[..., : x.shape[-1]], -1)

    before = 2 * x[..., :1] - jnp.flip(x[..., 1 : padding + 1], -1)
    after = 2 * x[..., -1:] - jnp.flip(x[..., samples - padding - 1 : -1], -1)
    extended = jnp.concatenate([before, x, after], -1)
    return filter_and_reverse(filter_and_reverse(extended))[..., padding : padding + samples]
