"""Band-passed waveforms as a network's input."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.methods.recipe import Axes, Features, require_below_nyquist
from mijax.ranges import format_range
from mijax.settings.cell import Cell

WAVEFORM_DEFAULTS = {"segment": (0.0, 4.0), "band": (4.0, 40.0), "scaling": "zscore"}


def waveforms(rate: float | None) -> Features:
    """They are resampled to `rate`, or without one stay at the rate of the data."""
    return Features(functools.partial(_axes, rate), functools.partial(_compute, rate), shared_axes=(0, 1), time_axis=1)


def preparation_sentence(cell: Cell, rate: float, network: str) -> str:
    return (
        f"For {cell.method}, each segment was band-passed ({format_range(cell.passband)} Hz), resampled to {rate:g} Hz "
        f"and fed to {network}."
    )


def _axes(rate: float | None, cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    rate = rate or sfreq
    require_below_nyquist(
        cell.passband, min(sfreq, rate), f"Lower --bands: {cell.method} works at {rate:g} Hz at most."
    )
    return {"channel": np.array(channels), "time": cell.segment[0] + np.arange(max(cell.samples(rate), 1)) / rate}


def _compute(rate: float | None, signals: Any, cell: Cell, sfreq: float) -> Any:
    from mijax.features.filtering import bandpass, resample

    filtered, samples = bandpass(signals, cell.passband, sfreq), max(cell.samples(rate or sfreq), 1)
    return filtered if samples == filtered.shape[-1] else resample(filtered, samples)
