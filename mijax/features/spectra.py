"""Short-time spectra and band power, with SciPy's conventions."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mijax.features.geometry import frame_count, frequencies


def _hann(length: int) -> np.ndarray:
    return np.hanning(length + 1)[:-1].astype(np.float32)


def _frames(x: Array, window: int, hop: int, count: int) -> Array:
    """(..., sample) → (..., frame, window)."""
    return x[..., hop * np.arange(count)[:, None] + np.arange(window)]


def stft_magnitude(x: Array, window: int, hop: int) -> Array:
    """`abs(scipy.signal.stft(x))`: (..., sample) → (..., frequency, frame).

    A signal shorter than the window is zero-padded to it, so that the frequency grid stays the same.
    """
    samples, lead = x.shape[-1], window // 2
    count = frame_count(samples, window, hop)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(lead, (count - 1) * hop + window - lead - samples)])
    taper = _hann(window)
    return jnp.abs(jnp.fft.rfft(_frames(padded, window, hop, count) * (taper / taper.sum()))).swapaxes(-1, -2)


def welch(x: Array, sfreq: float, window: int) -> Array:
    """`scipy.signal.welch` with `nfft=window`: (..., sample) → power density (..., frequency)."""
    length = min(window, x.shape[-1])
    hop = length - length // 2
    frames = _frames(x, length, hop, (x.shape[-1] - length) // hop + 1)
    taper = _hann(length)
    spectrum = jnp.fft.rfft((frames - frames.mean(-1, keepdims=True)) * taper, window)
    bins = np.arange(window // 2 + 1)
    sides = np.where((bins == 0) | (2 * bins == window), 1, 2)
    return (spectrum.real**2 + spectrum.imag**2).mean(-2) * (sides / (sfreq * (taper**2).sum())).astype(np.float32)


def band_means(density: Array, sfreq: float, window: int, edges: Sequence[float]) -> Array:
    """Mean of density (..., frequency) in each [low, high) between neighbouring edges → (..., band)."""
    hz = frequencies(window, sfreq)
    members = np.array([(hz >= low) & (hz < high) for low, high in itertools.pairwise(edges)], np.float32)
    return jnp.matmul(density, (members / members.sum(1, keepdims=True)).T, precision=lax.Precision.HIGHEST)
