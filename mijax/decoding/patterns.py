"""The spatial patterns of a model's first filters (Haufe et al., 2014), and their responses over frequency.

A filter's weights also cancel noise, and so mislead. Its pattern shows where the signal that it extracts comes from:
it is the covariance of the filter's output with each channel, after that has passed the filter's temporal part.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from flax import nnx
from scipy.ndimage import gaussian_filter1d
from scipy.signal import get_window

from mijax.methods.fitted import Fitted

MOST_PATTERNS = 6
SMOOTHING_HZ = 0.7


@dataclass(frozen=True)
class Pattern:
    """Of one filter.

    Attributes:
        number: Its place among the model's filters, counted from 1.
        values: The pattern by channel. Its largest value is 1, since neither its size nor its sign has a meaning.
        gains: The response at each of the frequencies `hz`, up to 1. A filter with no temporal part has None.
        spectra: For each class, the mean power of its output at those frequencies.
        separation: The share of the variance of its log power that the classes explain.
    """

    number: int
    values: dict[str, float]
    hz: np.ndarray
    gains: np.ndarray | None
    spectra: dict[str, np.ndarray]
    separation: float

    def facts(self) -> dict[str, Any]:
        powers = {name: spectrum.sum() for name, spectrum in self.spectra.items()}
        return {
            "filter": self.number,
            "peak_channel": max(self.values, key=self.values.__getitem__),
            "peak_hz": float(self.hz[sum(self.spectra.values(), 0 * self.hz).argmax()]),
            "weakest_in": min(powers, key=powers.__getitem__),
            "separation": self.separation,
            "pattern": self.values,
            "hz": self.hz.tolist(),
            "response": None if self.gains is None else self.gains.tolist(),
        }


def _taps(fitted: Fitted, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights over time, shaped (tap, channel, filter), and each tap's seconds from their middle."""
    axes = fitted.axes
    if "frequency" not in axes:
        period = axes["time"][1] - axes["time"][0] if len(weights) > 1 else 0.0
        return weights, (np.arange(len(weights)) - (len(weights) - 1) / 2) * period
    window = fitted.cell.spectrum()[0]
    times = (np.arange(window) - window / 2) / fitted.sfreq
    waves = get_window("hann", window)[:, None] * np.exp(-2j * np.pi * np.outer(times, axes["frequency"]))
    return np.tensordot(waves, weights, 1), times


def responses(fitted: Fitted, hz: np.ndarray) -> np.ndarray | None:
    """Complex gains shaped (frequency, channel, filter), or None if the model has no spatial filters that are known."""
    modules = (module for _, module in nnx.iter_modules(fitted.network.model(fitted.weights)))
    found = [np.asarray(module.spatial_filters()) for module in modules if hasattr(module, "spatial_filters")]
    # A model of the user's may have put such a layer elsewhere than on the channels.
    found = [weights for weights in found if weights.shape[1] == len(fitted.channels) and "channel" in fitted.axes]
    parts = [np.tensordot(np.exp(2j * np.pi * np.outer(hz, t)), x, 1) for x, t in (_taps(fitted, own) for own in found)]
    return np.concatenate(parts, 2) if parts else None


def patterns_of(fitted: Fitted, recorded: np.ndarray, prepared: np.ndarray, labels: np.ndarray) -> list[Pattern]:
    """Those of the filters whose power tells the classes apart best, over the channels as they were `recorded`.

    `prepared` has the same segments as the model reads them.
    """
    samples, band = prepared.shape[2], fitted.cell.band or (0, np.inf)
    hz, taper = np.fft.rfftfreq(samples, 1 / fitted.sfreq), get_window(("tukey", 0.2), samples).astype(np.float32)
    within = (hz >= band[0]) & (hz <= band[1])
    if not within.any() or (gains := responses(fitted, hz := hz[within])) is None:
        return []
    channels, inputs = (np.fft.rfft(x * taper)[..., within].transpose(2, 0, 1) for x in (recorded, prepared))
    outputs = inputs @ gains.astype(np.complex64)  # It is shaped (frequency, trial, filter).
    powers, classes = np.abs(outputs) ** 2, [name for name in fitted.classes if name in labels]
    levels = np.log(np.maximum(powers.sum(0, np.float64), 1e-30))
    between = sum((labels == x).mean() * (levels[labels == x].mean(0) - levels.mean(0)) ** 2 for x in classes)
    separations, found = between / np.maximum(levels.var(0), 1e-30), []
    for number in np.argsort(-separations, kind="stable")[:MOST_PATTERNS]:
        own, power = gains[:, :, number], powers[:, :, number]
        values = np.einsum(
            "ftc,ft,f->c", channels, outputs[:, :, number].conj(), _temporal_part(own, power.mean(1))
        ).real
        values, gain = values / (values[np.abs(values).argmax()] or 1), np.linalg.norm(own, axis=1)
        width = SMOOTHING_HZ * samples / fitted.sfreq
        spectra = {name: gaussian_filter1d(power[:, labels == name].mean(1), width) for name in classes}
        by_channel = dict(zip(fitted.preparation.channels, values.tolist(), strict=True))
        response = gain / gain.max() if np.ptp(gain) > 1e-6 * gain.max() else None
        found.append(Pattern(int(number) + 1, by_channel, hz, response, spectra, float(separations[number])))
    return found


def _temporal_part(gains: np.ndarray, power: np.ndarray) -> np.ndarray:
    """A filter (frequency, channel) may mix the channels anew at each frequency. Its main mixture then counts."""
    weighed = gains * np.sqrt(power)[:, None]
    return gains @ np.linalg.svd(np.concatenate([weighed.real, weighed.imag]), full_matrices=False)[2][0]
