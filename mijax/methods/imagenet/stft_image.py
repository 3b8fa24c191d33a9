"""Sistaninezhad et al.: the mu and beta rows of a spectrogram as an image, and a fine-tuned ImageNet network."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.features.geometry import resized_axis
from mijax.methods.imagenet import fine_tuning
from mijax.methods.recipe import Axes, Method, require_below_nyquist
from mijax.models.backbones.catalogue import RESNET18, XCEPTION, Backbone
from mijax.ranges import format_range
from mijax.settings.cell import Cell

BLOCKS = ((6.0, 13.0), (17.0, 30.0))
HEIGHT, WIDTH = 50, 75  # Each band of each channel is a block of this size.
PAPER_RATE, PAPER_WINDOW, PAPER_SHARED, PAPER_POINTS = 250, 64, 50, 512  # at other rates, the durations are kept


def _points(cell: Cell, sfreq: float) -> int:
    return max(round(PAPER_POINTS * sfreq / PAPER_RATE), cell.spectrum()[0])


def _rows(cell: Cell, sfreq: float) -> list[np.ndarray]:
    spacing = sfreq / _points(cell, sfreq)
    return [np.arange(math.floor(low / spacing), math.ceil(high / spacing) + 1) for low, high in BLOCKS]


def feature_shape(cell: Cell, sfreq: float, channels: int) -> tuple[int, ...]:
    window, hop = cell.spectrum()
    return channels, sum(map(len, _rows(cell, sfreq))), (cell.samples(sfreq) - window) // hop + 1


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    require_below_nyquist((BLOCKS[0][0], BLOCKS[1][1] + 1), sfreq, f"{cell.method} needs a higher rate; check --sfreq.")
    (window, hop), frames = cell.spectrum(), feature_shape(cell, sfreq, 1)[2]
    if frames < 1:
        raise InputError(
            f"{cell.method} pads nothing, so a window of {window} samples does not fit {format_range(cell.segment)} s. "
            "Shorten --windows."
        )
    hz = [resized_axis(rows * sfreq / _points(cell, sfreq), HEIGHT) for rows in _rows(cell, sfreq)]
    times = resized_axis(cell.segment[0] + (window / 2 + hop * np.arange(frames)) / sfreq, WIDTH)
    return {"channel": np.array(channels), "frequency": np.concatenate(hz), "time": times}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    from mijax.features.spectra import matlab_spectrogram

    spectra = matlab_spectrogram(signals, *cell.spectrum(), _points(cell, sfreq))
    return abs(spectra[..., np.concatenate(_rows(cell, sfreq)), :])


def render(magnitudes: Any, cell: Cell, sfreq: float) -> Any:
    import jax.numpy as jnp

    from mijax.features.images import resize, unit_range

    blocks = jnp.split(magnitudes, [len(_rows(cell, sfreq)[0])], 2)
    return jnp.concatenate([unit_range(resize(block, HEIGHT, WIDTH)) for block in blocks], 2)


def side_by_side(x: Any) -> Any:
    """Mu on the left, beta on the right, and the channels stacked."""
    return x.reshape(len(x), -1, len(BLOCKS), HEIGHT, WIDTH).swapaxes(2, 3).reshape(len(x), -1, len(BLOCKS) * WIDTH)


def _method(name: str, backbone: Backbone) -> Method:
    def describe(cell: Cell, sfreq: float) -> str:
        return (
            f"For {name}, the rows {' and '.join(map(format_range, BLOCKS))} Hz of each channel's spectrogram, each "
            f"resized to {HEIGHT} × {WIDTH}, were set side by side and stacked into one image (after Sistaninezhad et "
            f"al.). {fine_tuning.describe_network(cell, backbone)}"
        )

    return fine_tuning.ImageNetMethod(
        name=name,
        paper="Sistaninezhad et al.",
        defaults=fine_tuning.defaults(batch=4)
        | {
            "window": lambda trials: round(PAPER_WINDOW * trials.sfreq / PAPER_RATE),
            "overlap": PAPER_SHARED / PAPER_WINDOW,
            "protocol": "within-kfold",
        },
        features=fine_tuning.Images(axes, features, render=render, kept_shape=feature_shape),
        model=fine_tuning.classifier(backbone, side_by_side),
        describe=describe,
        backbone=backbone,
    )


STFT_IMAGE = (_method("stft-xception", XCEPTION), _method("stft-resnet18", RESNET18))
