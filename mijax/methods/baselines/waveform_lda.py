"""Means over short bins of time and shrinkage LDA (Blankertz et al., 2011): the baseline for evoked responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.features.geometry import bin_means
from mijax.methods.recipe import Axes, Features, Method, linear_model, require_below_nyquist
from mijax.models.lda import shrinkage_lda
from mijax.ranges import format_range
from mijax.settings.cell import Cell

BINS = 25
FILTER_ORDER = 2  # a steeper filter would ring for as long as a short segment lasts


def _averaging(cell: Cell, sfreq: float) -> np.ndarray:
    return bin_means(cell.samples(sfreq), BINS)


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    if cell.band:
        require_below_nyquist(cell.band, sfreq, "Lower --bands, or leave it out for no filter.")
    times = cell.segment[0] + np.arange(cell.samples(sfreq)) / sfreq
    return {"channel": np.array(channels), "time": times @ _averaging(cell, sfreq)}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    from mijax.features.filtering import bandpass

    return (bandpass(signals, cell.band, sfreq, FILTER_ORDER) if cell.band else signals) @ _averaging(cell, sfreq)


def describe(cell: Cell, sfreq: float) -> str:
    prepared = f"band-passed ({format_range(cell.band)} Hz)" if cell.band else "centred"
    return (
        f"For waveform-lda, each segment was {prepared}, and each channel's means over "
        f"{_averaging(cell, sfreq).shape[1]} equal bins of time fed a linear discriminant with Ledoit-Wolf shrinkage "
        "(Blankertz et al., 2011)."
    )


WAVEFORM_LDA = Method(
    name="waveform-lda",
    paper="Blankertz et al., 2011",
    defaults={"segment": (0.0, 4.0), "band": None, "scaling": "zscore"},
    features=Features(axes, features),
    model=linear_model(shrinkage_lda),
    describe=describe,
)
