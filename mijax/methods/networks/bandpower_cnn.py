"""Lu et al. (2017): a small CNN on each channel's power in five bands."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mijax.methods.options import count
from mijax.methods.recipe import Axes, Features, Method, Model, Size, network, require_below_nyquist, training
from mijax.ranges import format_range
from mijax.settings.cell import Cell

BANDS = ((1.0, 4.0), (4.0, 8.0), (8.0, 13.0), (13.0, 30.0), (36.0, 44.0))
LOW_PASS = 50.0
OPTIONS = {
    "filters": count(16, "Filters of the first convolution"),
    "second_filters": count(25, "Filters of the second"),
    "third_filters": count(400, "Filters of the third"),
}


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    require_below_nyquist(BANDS[-1], sfreq, "bandpower-cnn needs a higher rate; check --sfreq.")
    return {"channel": np.array(channels), "frequency": np.mean(BANDS, 1)}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    from mijax.features.filtering import lowpass
    from mijax.features.spectra import band_means, periodogram

    points = max(signals.shape[-1], math.ceil(sfreq))  # With this many points, every band has a bin.
    filtered = lowpass(signals, LOW_PASS, sfreq) if sfreq > 2 * LOW_PASS else signals
    return band_means(periodogram(filtered, sfreq, points), sfreq, points, BANDS)


def size(shape: tuple[int, ...], options: Mapping[str, Any]) -> Size:
    largest = 9 * options["second_filters"] * max(options["filters"], options["third_filters"])
    values = math.prod(shape)
    return Size(5 * largest * max(shape[0] // 4, 1), largest, 3000 * values, accelerator_bytes=1500 * values)


def describe(cell: Cell, sfreq: float) -> str:
    return (
        f"For bandpower-cnn, each segment was low-passed at {LOW_PASS:g} Hz, and each channel's mean power under one "
        f"Hamming window in {', '.join(map(format_range, BANDS))} Hz fed the network of Lu et al. (2017)."
    )


_TRAINING = training("adam", 1e-3, 32, None, patience=None, precision="f32")
BANDPOWER_CNN = Method(
    name="bandpower-cnn",
    paper="Lu et al., 2017",
    defaults={"segment": (0.0, 4.0), "scaling": "log", **_TRAINING, "protocol": "within-holdout"},
    features=Features(axes, features),
    model=Model(network("bandpower_cnn:BandPowerCnn"), OPTIONS, size),
    describe=describe,
    training_steps=5000,
)
