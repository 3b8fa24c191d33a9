"""EEGNet-8,2 (Lawhern et al., 2018), the field's usual reference."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.methods.recipe import Axes, Method, Size, require_below_nyquist, training
from mijax.ranges import format_range
from mijax.settings.cell import Cell

RATE = 128.0  # for which its kernels are sized


def _samples(cell: Cell) -> int:
    return max(cell.samples(RATE), 1)


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    require_below_nyquist(cell.band, min(sfreq, RATE), f"Lower --bands: eegnet works at {RATE:g} Hz at most.")
    return {"channel": np.array(channels), "time": cell.segment[0] + np.arange(_samples(cell)) / RATE}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    from mijax.features.filtering import bandpass, resample

    return resample(bandpass(signals, cell.band, sfreq), _samples(cell))


def model(shape: tuple[int, ...], classes: int, rngs: Any) -> Any:
    from mijax.models.eegnet import EegNet

    return EegNet(shape, classes, rngs)


def describe(cell: Cell, sfreq: float) -> str:
    return (
        f"For eegnet, each segment was band-passed ({format_range(cell.band)} Hz), resampled to {RATE:g} Hz and fed "
        "to EEGNet-8,2 (Lawhern et al., 2018) with a dropout of 0.25."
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
    axes=axes,
    features=features,
    model=model,
    describe=describe,
    size=lambda shape: Size((7200 + 330 * shape[0]) * shape[1], 0, (1300 + 30 * shape[0]) * shape[1]),
    shared_axes=(0, 1),
)
