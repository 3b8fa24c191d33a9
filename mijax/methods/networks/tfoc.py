"""TFOC-Net (Habashi, Azab, Eldawlatly and Aly, arXiv:2507.02510): band-pass, STFT magnitude, a small CNN."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mijax.engine.blueprint import Kernels
from mijax.features.geometry import band_rows, default_window, frame_count, frequencies
from mijax.methods.options import count, norm_bound, share
from mijax.methods.recipe import Axes, Features, Method, Model, Size, network, require_below_nyquist, training
from mijax.ranges import format_range
from mijax.settings.cell import Cell

FILTER_ORDER = 6
IMAGE_SIDE = 32
ONE_SAMPLE = 0.001  # Any window below 2,000 samples shares one sample at this overlap.
OPTIONS = {
    "filters": count(32, "Filters of the first block, doubled in each next one. Multiples of 32 are fastest", 1024),
    "hidden": count(256, "Units of the dense layer", 65536),
    "dropout": share(0.4, "Dropout after the second and third block and after the dense layer"),
    "early_dropout": share(0.2, "Dropout of the input and after the first block"),
    "max_norm": norm_bound(3.0, "The bound on the norm of every kernel but the head's"),
}


def _rows(cell: Cell, sfreq: float, cropped: bool) -> slice:
    return band_rows(cell.passband, cell.spectrum()[0], sfreq) if cropped else slice(None)


def axes(cell: Cell, sfreq: float, channels: Sequence[str], cropped: bool = True) -> Axes:
    window, hop = cell.spectrum()
    require_below_nyquist(cell.passband, sfreq, "Lower --bands, or correct --sfreq.")
    return {
        "channel": np.array(channels),
        "frequency": frequencies(window, sfreq)[_rows(cell, sfreq, cropped)],
        "time": cell.segment[0] + np.arange(frame_count(cell.samples(sfreq), window, hop)) * hop / sfreq,
    }


def features(signals: Any, cell: Cell, sfreq: float, cropped: bool = True) -> Any:
    from mijax.features.filtering import bandpass
    from mijax.features.spectra import stft_magnitude

    spectra = stft_magnitude(bandpass(signals, cell.passband, sfreq, FILTER_ORDER), *cell.spectrum())
    return spectra[..., _rows(cell, sfreq, cropped), :]


def size(shape: tuple[int, ...], options: Mapping[str, Any], pool: int = 2) -> Size:
    depth, height, width, total, kernels = 1, shape[1], shape[0] * shape[2], 0, 0
    for filters in (options["filters"] * n for n in (1, 2, 4)):
        kernels += 9 * (depth + filters) * filters
        total += 9 * (depth + filters) * filters * height * width
        depth, height, width = filters, max(height // pool, 1), max(width // pool, 1)
    dense = depth * height * width * options["hidden"]
    memory = (2200 if pool > 1 else 9000) * math.prod(shape) * options["filters"] / 32
    on_device = {"accelerator_bytes": 0.42 * memory, "patch_bytes": 0.7 * memory}
    return Size(total + dense, dense, memory, other_parameters=kernels, **on_device)


def _of_the_image(_: tuple[int, ...], options: Mapping[str, Any]) -> Size:
    return size((1, IMAGE_SIDE, IMAGE_SIDE), options)


def describe(cell: Cell, sfreq: float, spectra: str, pooling: str = "with 2 × 2 max pooling after each block") -> str:
    return (
        f"For {cell.method}, each segment was cut, then band-passed (Butterworth, order {FILTER_ORDER}, forward and "
        f"backward; {format_range(cell.passband)} Hz). STFT magnitudes (Hann window) {spectra} fed TFOC-Net (Habashi "
        f"et al., arXiv:2507.02510) {pooling}."
    )


TFOC = Method(
    name="tfoc",
    paper="Habashi, Azab, Eldawlatly and Aly, arXiv:2507.02510",
    defaults={
        "segment": (0.0, 4.0),
        "window": lambda trials: default_window(trials.sfreq),
        "overlap": 0.5,
        "band": (8.0, 30.0),
        "scaling": "zscore",
        **training("rmsprop", 1e-3, None, 200, batching="balanced", patience=20, precision="f32"),
    },
    features=Features(axes, features, shared_axes=(0, 1, 2), time_axis=2),
    model=Model(network("tfoc:TfocNet"), OPTIONS, size, kernels=Kernels.NATIVE),
    describe=partial(describe, spectra="within that band, with the channels side by side,"),
)
TFOC_LITERAL = dataclasses.replace(
    TFOC,
    name="tfoc-literal",
    features=Features(
        partial(axes, cropped=False), partial(features, cropped=False), shared_axes=(0, 1, 2), time_axis=2
    ),
    model=Model(network("tfoc:TfocNet", pool=1), OPTIONS, partial(size, pool=1), kernels=Kernels.NATIVE),
    describe=partial(
        describe, spectra="at all frequencies, with the channels side by side,", pooling="without pooling"
    ),
)
TFOC_IMAGE = dataclasses.replace(
    TFOC,
    name="tfoc-image",
    defaults={**TFOC.defaults, "overlap": ONE_SAMPLE, "batching": "shuffled"},
    model=Model(network("tfoc:ImageTfocNet", side=IMAGE_SIDE), OPTIONS, _of_the_image, kernels=Kernels.NATIVE),
    describe=partial(describe, spectra=f"within that band, resized to one {IMAGE_SIDE} × {IMAGE_SIDE} image,"),
)
