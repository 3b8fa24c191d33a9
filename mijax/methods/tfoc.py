"""TFOC-Net (Habashi, Azab, Eldawlatly and Aly, arXiv:2507.02510): band-pass, STFT magnitude, a small CNN."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.features.geometry import band_rows, default_window, frame_count, frequencies, hop_length
from mijax.methods.recipe import Axes, Cell, Method, require_below_nyquist
from mijax.ranges import Range, format_range

FILTER_ORDER = 6


def _spectrum(cell: Cell) -> tuple[Range, int, int]:
    assert cell.band and cell.window and cell.overlap is not None
    return cell.band, cell.window, hop_length(cell.window, cell.overlap)


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    band, window, hop = _spectrum(cell)
    require_below_nyquist(band, sfreq, "Lower --bands, or correct --sfreq.")
    return {
        "channel": np.array(channels),
        "frequency": frequencies(window, sfreq)[band_rows(band, window, sfreq)],
        "time": cell.segment[0] + np.arange(frame_count(cell.samples(sfreq), window, hop)) * hop / sfreq,
    }


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    from mijax.features.filtering import bandpass
    from mijax.features.spectra import stft_magnitude

    band, window, hop = _spectrum(cell)
    spectra = stft_magnitude(bandpass(signals, band, sfreq, FILTER_ORDER), window, hop)
    return spectra[..., band_rows(band, window, sfreq), :]


def model(shape: tuple[int, ...], classes: int, rngs: Any) -> Any:
    from mijax.models.tfoc import TfocNet

    return TfocNet(shape, classes, rngs)


def multiplications(shape: tuple[int, ...]) -> float:
    depth, height, width, total = 1, shape[1], shape[0] * shape[2], 0
    for filters in (32, 64, 128):
        total += 9 * (depth + filters) * filters * height * width
        depth, height, width = filters, max(height // 2, 1), max(width // 2, 1)
    return total + depth * height * width * 256


def describe(cell: Cell, sfreq: float) -> str:
    return (
        f"For tfoc, each segment was cut, then band-passed (Butterworth, order {FILTER_ORDER}, forward and backward; "
        f"{format_range(_spectrum(cell)[0])} Hz). STFT magnitudes within that band (Hann window), with the channels "
        "side by side, fed TFOC-Net (Habashi et al., arXiv:2507.02510) with 2 × 2 max pooling after each block."
    )


TFOC = Method(
    name="tfoc",
    defaults={
        "segment": (0.0, 4.0),
        "window": default_window,
        "overlap": 0.5,
        "band": (8.0, 30.0),
        "scaling": "zscore",
        "optimizer": "rmsprop",
        "learning_rate": 1e-3,
        "batching": "balanced",
        "batch_size": None,
        "epochs": 200,
        "patience": 20,
        "precision": "f32",
    },
    axes=axes,
    features=features,
    model=model,
    multiplications=multiplications,
    describe=describe,
    shared_axes=(0, 1, 2),
)
