"""mijax's own decoder, aimed at the best accuracy on a new person per second of training."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mijax.features.geometry import band_rows, default_window
from mijax.methods.networks import tfoc
from mijax.methods.options import count, share
from mijax.methods.recipe import Axes, Features, Method, Model, Size, network, training
from mijax.ranges import format_range
from mijax.settings.cell import Cell
from mijax.trials.mirroring import can_mirror

OPTIONS = {
    "filters": count(24, "Spatio-spectral filters"),
    "hidden": count(16, "Units of the layer that reads the filters' mean power"),
    "dropout": share(0.3, "Dropout before the classifier"),
}


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    return tfoc.axes(cell, sfreq, channels) | {"part": np.array(["real", "imaginary"])}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    import jax.numpy as jnp

    from mijax.features.filtering import bandpass
    from mijax.features.spectra import stft

    window, hop = cell.spectrum()
    # With phases counted from the middle of a frame, neighbouring rows add up to a wider band.
    signs = 1 - 2 * (np.arange(window // 2 + 1, dtype=np.float32)[:, None] % 2)
    spectra = stft(bandpass(signals, cell.passband, sfreq), window, hop) * signs
    spectra = spectra[..., band_rows(cell.passband, window, sfreq), :]
    parts = jnp.stack([spectra.real, spectra.imag], -1)
    power = 2 * (parts**2).mean((-4, -3, -2, -1), keepdims=True)
    return parts / jnp.sqrt(jnp.where(power > 0, power, 1))


def size(shape: tuple[int, ...], options: Mapping[str, Any]) -> Size:
    values, filters = math.prod(shape), options["filters"]
    weights = filters * (2 * shape[0] * shape[1] + options["hidden"] + 24)
    return Size(2.5 * filters * values, weights, 40 * values, accelerator_bytes=4 * values + 20 * filters * shape[2])


def describe(cell: Cell, sfreq: float) -> str:
    return (
        f"For compact, each segment was band-passed ({format_range(cell.passband)} Hz), and its complex STFT was "
        "scaled to unit power. Learned spatio-spectral filters gave log power three times a second, whose mean "
        "(through a tanh layer) and whose deviations from it fed a linear classifier."
    )


COMPACT = Method(
    name="compact",
    paper="mijax's own",
    defaults={
        "segment": (0.0, 4.0),
        "window": lambda trials: default_window(trials.sfreq / 4),
        "overlap": 0.75,
        "band": lambda trials: (6.0, min(32.0, 0.45 * trials.sfreq)),
        "mirror": lambda trials: "both" if can_mirror(trials.channels, trials.classes) else "off",
        **training("adamw", 1e-2, 64, None, schedule="one-cycle", label_smoothing=0.1),
    },
    # The network's large product reads frames first.
    features=Features(axes, features, stored_order=(2, 0, 1, 3), time_axis=2),
    model=Model(network("compact:CompactNet"), OPTIONS, size, lambda cell: {"seconds": round(cell.seconds, 6)}),
    describe=describe,
    training_steps=800,
)
