"""What may happen to cut segments (trial, channel, sample) before features: EOG regression, rejection, alignment.

None of it reads a label, and only alignment lets one trial affect another.
"""

import numpy as np

ALIGNMENT_BAND = (8.0, 30.0)  # Hz; below it, drift and blinks would decide the alignment
FEWEST_TO_ALIGN = 10  # trials


def regress_eog(segments: np.ndarray, eog: np.ndarray) -> np.ndarray:
    """Subtracts from each centred trial its least-squares fit to its own centred EOG (trial, EOG channel, sample)."""
    eog = eog.astype(np.float64)
    shares = segments @ eog.swapaxes(1, 2) @ np.linalg.pinv(eog @ eog.swapaxes(1, 2), 1e-10, hermitian=True)
    return (segments - shares @ eog).astype(np.float32)


def within_amplitude(segments: np.ndarray, limit: float) -> np.ndarray:
    """A mask of the centred trials that stay within ±`limit` µV. A limit of 0 keeps all."""
    return np.abs(segments).max((1, 2)) <= limit if limit else np.ones(len(segments), bool)


def band_covariances(segments: np.ndarray, sfreq: float) -> np.ndarray:
    """(trial, channel, channel), of the part of each trial that lies in `ALIGNMENT_BAND`."""
    samples = segments.shape[2]
    hz, taper = np.fft.rfftfreq(samples, 1 / sfreq), np.ones(samples)
    ramp = np.hanning(2 * (samples // 10) + 2)[1 : samples // 10 + 1]  # or a drift's jump at the ends would leak in
    taper[: len(ramp)], taper[samples - len(ramp) :] = ramp, ramp[::-1]
    spectra = np.fft.rfft(segments * taper)[..., (hz >= ALIGNMENT_BAND[0]) & (hz <= ALIGNMENT_BAND[1])]
    return 2 * (spectra @ spectra.conj().swapaxes(1, 2)).real / (samples * (taper**2).sum())


def whitening(covariance: np.ndarray) -> np.ndarray:
    """The inverse square root of (..., channel, channel). An empty direction, as after re-referencing, stays so."""
    powers, directions = np.linalg.eigh(covariance)
    present = powers > 1e-8 * powers.max(-1, keepdims=True)
    gains = np.where(present, 1 / np.sqrt(np.where(present, powers, 1)), 0)
    return ((directions * gains[..., None, :]) @ directions.swapaxes(-1, -2)).astype(np.float32)


def session_whitening(reference: np.ndarray, sfreq: float) -> np.ndarray:
    """Euclidean alignment (He and Wu, 2020) whitens by the mean covariance of the `reference` trials."""
    return whitening(band_covariances(reference, sfreq).mean(0))


class RunningAlignment:
    """Aligns each trial on itself and those before it. Trials with missing samples count for nothing."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._total, self._count = sfreq, np.zeros(()), 0

    def aligned(self, segments: np.ndarray) -> np.ndarray:
        """Takes the next trials, in their order."""
        whole = np.isfinite(segments).all((1, 2))
        totals = self._total + band_covariances(np.where(whole[:, None, None], segments, 0), self._sfreq).cumsum(0)
        counts = self._count + whole.cumsum()
        self._total, self._count = totals[-1], counts[-1]
        return whitening(totals / np.maximum(counts, 1)[:, None, None]) @ segments
