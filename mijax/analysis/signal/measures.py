"""Power over time and over frequency, of signals (trial, channel, sample)."""

import numpy as np

from mijax.trials.dead import dead_channels, spoilt

WAVELET_SECONDS = 0.25 / np.pi  # The deviation of every wavelet's envelope. It has f / 2 cycles, in MNE's terms.
EDGE_SECONDS = 3 * WAVELET_SECONDS  # Nearer to a trial's end, a wavelet would reach beyond it.
HIGHEST_JUDGED_HZ = 45.0
JUMP = 4.0  # A trial whose largest step is so many times the median trial's would outweigh hundreds of others.
NOISY, DEAD = 10.0, 1 / 100  # These are multiples of the median channel's power.


def wavelet_power(signals: np.ndarray, sfreq: float, frequencies: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The mean over trials (channel, frequency, place) of the power under Morlet wavelets, up to a constant."""
    reach = int(np.ceil(5 * WAVELET_SECONDS * sfreq)) - 1
    times = np.arange(-reach, reach + 1)[:, None] / sfreq
    waves = np.exp(2j * np.pi * frequencies * times) - np.exp(-2 * (np.pi * frequencies * WAVELET_SECONDS) ** 2)
    wavelets = (waves * np.exp(-0.5 * (times / WAVELET_SECONDS) ** 2)).astype(np.complex64).view(np.float32)
    padded = np.pad(signals, [(0, 0), (0, 0), (reach, reach)])
    rows = padded.reshape(-1, padded.shape[2])
    powers = (np.abs((rows[:, at : at + len(times)] @ wavelets).view(np.complex64)) ** 2 for at in places)
    return np.stack([x.reshape(*signals.shape[:2], -1).mean(0, np.float64) for x in powers], -1)


def spectra(signals: np.ndarray, sfreq: float, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the mean over trials (channel, frequency) of Welch's density in µV²/Hz."""
    from scipy.signal import welch

    frequencies, densities = welch(signals, sfreq, "hann", min(round(seconds * sfreq), signals.shape[2]))
    return frequencies, densities.mean(0, np.float64)


def faults(signals: np.ndarray, sfreq: float, frequencies: np.ndarray, densities: np.ndarray) -> list[str]:
    """For each channel "dead", "noisy" or nothing."""
    flat = dead_channels(signals, sfreq).mean(0) > 0.5
    if flat.all():
        return ["dead"] * len(flat)
    judged = densities[:, (frequencies > 0) & (frequencies <= max(HIGHEST_JUDGED_HZ, frequencies[1]))]
    # Blinks and rhythms raise only some frequencies, so the median over those sees just what raises all.
    shares = np.median(judged / np.maximum(np.median(judged[~flat], 0), 1e-30), 1)
    return np.select([flat | (shares < DEAD), shares > NOISY], ["dead", "noisy"], "").tolist()


def without_artefacts(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """A mask of the trials in which no channel jumps, or is flat or railed for a while."""
    steps = np.abs(np.diff(signals)).max(2)
    return (steps <= JUMP * np.median(steps, 0)).all(1) & ~spoilt(dead_channels(signals, sfreq))
