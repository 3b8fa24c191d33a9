"""Yılmaz: the S-transform as an image, and a fine-tuned ImageNet network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.features.geometry import band_rows, frequencies, resized_axis
from mijax.methods.imagenet import fine_tuning
from mijax.methods.recipe import Axes, Method, require_below_nyquist
from mijax.models.backbones.catalogue import ALEXNET, INCEPTION_RESNET, RESNET18, SQUEEZENET, Backbone
from mijax.ranges import format_range
from mijax.settings.cell import Cell

HEIGHT, WIDTH = 125, 375  # Each channel's part of the image has this size.


def _rows(cell: Cell, sfreq: float) -> slice:
    return band_rows(cell.band, cell.samples(sfreq), sfreq) if cell.band else slice(None)


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    if cell.band:
        require_below_nyquist(cell.band, sfreq, "Lower --bands, or leave it out for all frequencies.")
    samples = cell.samples(sfreq)
    return {
        "channel": np.array(channels),
        "frequency": resized_axis(frequencies(samples, sfreq)[_rows(cell, sfreq)], HEIGHT),
        "time": resized_axis(cell.segment[0] + np.arange(samples) / sfreq, WIDTH),
    }


def render(signals: Any, cell: Cell, sfreq: float) -> Any:
    import jax
    import jax.numpy as jnp

    from mijax.features.images import resize, unit_range
    from mijax.features.spectra import stockwell

    def one_channel(x: jax.Array) -> jax.Array:
        return resize(jnp.abs(stockwell(x, _rows(cell, sfreq))), HEIGHT, WIDTH)

    # One at a time: before resizing, a channel at 1000 Hz takes 36 MB.
    magnitudes = jax.lax.map(one_channel, signals.reshape(-1, signals.shape[2]))
    return 1 - unit_range(magnitudes.reshape(*signals.shape[:2], HEIGHT, WIDTH))


def stacked(x: Any) -> Any:
    return x.reshape(len(x), -1, WIDTH)


def _as_cut(cell: Cell, sfreq: float, channels: int) -> tuple[int, ...]:
    return channels, cell.samples(sfreq)


def _method(name: str, backbone: Backbone) -> Method:
    def describe(cell: Cell, sfreq: float) -> str:
        band = f" within {format_range(cell.band)} Hz" if cell.band else ""
        return (
            f"For {name}, the complement of each channel's S-transform magnitude{band}, resized to {HEIGHT} × {WIDTH}, "
            f"was stacked into one image (after Yılmaz). {fine_tuning.describe_network(cell, backbone)}"
        )

    return fine_tuning.ImageNetMethod(
        name=name,
        paper="Yılmaz",
        defaults=fine_tuning.defaults(batch=8)
        | {"band": None, "eog": lambda trials: "keep" if trials.eog is None else "regress"},
        features=fine_tuning.Images(axes, lambda signals, cell, sfreq: signals, render=render, kept_shape=_as_cut),
        model=fine_tuning.classifier(backbone, stacked),
        describe=describe,
        backbone=backbone,
    )


STOCKWELL = (
    _method("stockwell-alexnet", ALEXNET),
    _method("stockwell-squeezenet", SQUEEZENET),
    _method("stockwell-inception-resnet", INCEPTION_RESNET),
    _method("stockwell-resnet18", RESNET18),
)
