"""EEGNet-8,2 (Lawhern et al., 2018), the field's usual reference."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mijax.methods.options import count, share
from mijax.methods.recipe import Axes, Features, Method, Model, Size, require_below_nyquist, training
from mijax.ranges import format_range
from mijax.settings.cell import Cell

RATE = 128.0  # The paper sizes its kernels for this rate.
OPTIONS = {
    "filters": count(8, "Temporal filters (F1)", 256),
    "depth": count(2, "Spatial filters for each temporal one (D)", 64),
    "taps": count(64, "Samples in a temporal filter", 512),
    "separable_taps": count(16, "Samples in the separable convolution", 512),
    "dropout": share(0.25, "Dropout after each pooling"),
}


def _samples(cell: Cell) -> int:
    return max(cell.samples(RATE), 1)


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    require_below_nyquist(cell.band, min(sfreq, RATE), f"Lower --bands: eegnet works at {RATE:g} Hz at most.")
    return {"channel": np.array(channels), "time": cell.segment[0] + np.arange(_samples(cell)) / RATE}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    from mijax.features.filtering import bandpass, resample

    return resample(bandpass(signals, cell.band, sfreq), _samples(cell))


def model(shape: tuple[int, ...], classes: int, rngs: Any, **options: Any) -> Any:
    from mijax.models.eegnet import EegNet

    return EegNet(shape, classes, rngs, **options)


def size(shape: tuple[int, ...], options: Mapping[str, Any]) -> Size:
    (channels, samples), maps = shape, options["filters"] * options["depth"]
    return Size((450 * maps + 330 * channels) * samples, 0, (80 * maps + 30 * channels) * samples)


def describe(cell: Cell, sfreq: float) -> str:
    return (
        f"For eegnet, each segment was band-passed ({format_range(cell.band)} Hz), resampled to {RATE:g} Hz and fed "
        "to EEGNet (Lawhern et al., 2018)."
    )


EEGNET = Method(
    name="eegnet",
    paper="Lawhern et al., 2018",
    defaults={
        "segment": (0.0, 4.0),
        "band": (4.0, 40.0),
        "scaling": "zscore",
        **training("adam", 1e-3, 64, 200, patience=20),
    },
    features=Features(axes, features, shared_axes=(0, 1)),
    model=Model(model, OPTIONS, size),
    describe=describe,
)
