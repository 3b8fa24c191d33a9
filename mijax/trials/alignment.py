"""Euclidean alignment (He and Wu, 2020), which whitens a session by the mean covariance of its trials."""

from dataclasses import dataclass

import numpy as np

from mijax.trials.dead import dead_channels, spoilt
from mijax.trials.steps import State, Step, within_amplitude

ALIGNMENT_BAND = (8.0, 30.0)  # In Hz. Below it, drift and blinks would decide the alignment.


@dataclass(frozen=True)
class Alignment(Step):
    """It learns nothing from trials with a dead channel, or from those beyond `amplitude_limit` µV."""

    name = "alignment"
    fewest_trials = 10
    sfreq: float
    amplitude_limit: float = 0.0

    def fit(self, segments: np.ndarray, earlier: State | None = None) -> State:
        segments = segments[within_amplitude(segments, self.amplitude_limit)]
        if (alive := ~spoilt(dead_channels(segments, self.sfreq))).any():
            segments = segments[alive]
        total, count = earlier.memory if earlier else (0, 0)
        total, count = total + band_covariances(segments, self.sfreq).sum(0), count + len(segments)
        return State({"whitening": whitening(total / max(count, 1))}, (total, count))

    def apply(self, state: State, segments: np.ndarray) -> np.ndarray:
        return state.arrays["whitening"] @ segments


def band_covariances(segments: np.ndarray, sfreq: float) -> np.ndarray:
    """(trial, channel, channel), of the part of each trial that lies in `ALIGNMENT_BAND`."""
    samples = segments.shape[2]
    hz, taper = np.fft.rfftfreq(samples, 1 / sfreq), np.ones(samples)
    ramp = np.hanning(2 * (samples // 10) + 2)[1 : samples // 10 + 1]
    # Without the taper, the jump between a drifting segment's two ends would leak into the band.
    taper[: len(ramp)], taper[samples - len(ramp) :] = ramp, ramp[::-1]
    spectra = np.fft.rfft(segments * taper)[..., (hz >= ALIGNMENT_BAND[0]) & (hz <= ALIGNMENT_BAND[1])]
    return 2 * (spectra @ spectra.conj().swapaxes(1, 2)).real / (samples * (taper**2).sum())


def whitening(covariance: np.ndarray) -> np.ndarray:
    """The inverse square root of (..., channel, channel). An empty direction, as after re-referencing, stays so."""
    powers, directions = np.linalg.eigh(covariance)
    present = powers > 1e-8 * powers.max(-1, keepdims=True)
    gains = np.where(present, 1 / np.sqrt(np.where(present, powers, 1)), 0)
    return ((directions * gains[..., None, :]) @ directions.swapaxes(-1, -2)).astype(np.float32)
