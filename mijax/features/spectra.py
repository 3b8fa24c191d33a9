"""Short-time spectra, the S-transform and band power."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mijax.features.geometry import frame_count, frequencies


def _hann(length: int) -> np.ndarray:
    return np.hanning(length + 1)[:-1].astype(np.float32)


def _frames(x: Array, window: int, hop: int, count: int) -> Array:
    """(..., sample) → (..., frame, window)."""
    return x[..., hop * np.arange(count)[:, None] + np.arange(window)]


def stft(x: Array, window: int, hop: int) -> Array:
    """`scipy.signal.stft(x)`: (..., sample) → (..., frequency, frame).

    A signal shorter than the window is zero-padded to it, so that the frequency grid stays the same.
    """
    samples, lead = x.shape[-1], window // 2
    count = frame_count(samples, window, hop)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(lead, (count - 1) * hop + window - lead - samples)])
    taper = _hann(window)
    return jnp.fft.rfft(_frames(padded, window, hop, count) * (taper / taper.sum())).swapaxes(-1, -2)


def stft_magnitude(x: Array, window: int, hop: int) -> Array:
    return jnp.abs(stft(x, window, hop))


def matlab_spectrogram(x: Array, window: int, hop: int, points: int) -> Array:
    """MATLAB's `spectrogram(x, hanning(window), window - hop, points)`: (..., sample) → (..., frequency, frame)."""
    taper = np.hanning(window + 2)[1:-1].astype(np.float32)
    return jnp.fft.rfft(_frames(x, window, hop, (x.shape[-1] - window) // hop + 1) * taper, points).swapaxes(-1, -2)


def stockwell(x: Array, rows: slice = slice(None)) -> Array:
    """The discrete S-transform (Stockwell, Mansinha and Lowe, 1996): (..., sample) → (..., frequency, sample).

    Row n is n cycles per signal, up to the Nyquist frequency; row 0 is the mean. `rows` picks among them.
    """
    samples = x.shape[-1]
    cycles = jnp.arange(samples // 2 + 1)[rows, None]
    offsets = (jnp.arange(samples) + samples // 2) % samples - samples // 2
    gaussians = jnp.exp(-2 * (np.pi * offsets / jnp.maximum(cycles, 1e-3)) ** 2)
    spectrum = jnp.fft.fft(x)
    return jnp.fft.ifft(jnp.take(spectrum, (cycles + offsets) % samples, -1, mode="clip") * gaussians)


def periodogram(x: Array, sfreq: float, points: int) -> Array:
    """`scipy.signal.periodogram` with a Hamming window and `nfft=points`: (..., sample) → density (..., frequency)."""
    return _density(x, np.hamming(x.shape[-1] + 1)[:-1].astype(np.float32), sfreq, points)


def welch(x: Array, sfreq: float, window: int) -> Array:
    """`scipy.signal.welch` with `nfft=window`: (..., sample) → power density (..., frequency)."""
    length = min(window, x.shape[-1])
    hop = length - length // 2
    frames = _frames(x, length, hop, (x.shape[-1] - length) // hop + 1)
    return _density(frames, _hann(length), sfreq, window).mean(-2)


def _density(x: Array, taper: np.ndarray, sfreq: float, points: int) -> Array:
    spectrum = jnp.fft.rfft((x - x.mean(-1, keepdims=True)) * taper, points)
    bins = np.arange(points // 2 + 1)
    sides = np.where((bins == 0) | (2 * bins == points), 1, 2)
    return (spectrum.real**2 + spectrum.imag**2) * (sides / (sfreq * (taper**2).sum())).astype(np.float32)


def band_means(density: Array, sfreq: float, window: int, bands: Iterable[tuple[float, float]]) -> Array:
    """Mean of density (..., frequency) in each band [low, high) → (..., band)."""
    hz = frequencies(window, sfreq)
    members = np.array([(hz >= low) & (hz < high) for low, high in bands], np.float32)
    return jnp.matmul(density, (members / members.sum(1, keepdims=True)).T, precision=lax.Precision.HIGHEST)
