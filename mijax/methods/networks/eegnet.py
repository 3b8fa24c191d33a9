"""EEGNet-8,2 (Lawhern et al., 2018), the field's usual reference."""

from collections.abc import Mapping
from typing import Any

from mijax.engine.blueprint import Kernels
from mijax.methods.networks.waveforms import WAVEFORM_DEFAULTS, preparation_sentence, waveforms
from mijax.methods.options import count, share
from mijax.methods.recipe import Method, Model, Size, network, training

RATE = 128.0  # The paper sizes its kernels for this rate.
OPTIONS = {
    "filters": count(8, "Temporal filters (F1)", 256),
    "depth": count(2, "Spatial filters for each temporal one (D)", 64),
    "taps": count(64, "Samples in a temporal filter", 512),
    "separable_taps": count(16, "Samples in the separable convolution", 512),
    "dropout": share(0.25, "Dropout after each pooling"),
}


def size(shape: tuple[int, ...], options: Mapping[str, Any]) -> Size:
    (channels, samples), maps = shape, options["filters"] * options["depth"]
    return Size(
        (maps * (options["taps"] + channels + 35) + channels * options["taps"]) * samples,
        options["filters"] * options["taps"] + maps * (channels + options["separable_taps"] + maps + samples / 16),
        (80 * maps + 30 * channels) * samples,
        accelerator_bytes=(23 * maps + 4 * channels) * samples,
    )


EEGNET = Method(
    name="eegnet",
    paper="Lawhern et al., 2018",
    defaults={**WAVEFORM_DEFAULTS, **training("adam", 1e-3, 64, 200, patience=20)},
    features=waveforms(RATE),
    model=Model(network("waveform.eegnet:EegNet"), OPTIONS, size, kernels=Kernels.NATIVE | Kernels.WAVEFORM_LAYERS),
    describe=lambda cell, sfreq: preparation_sentence(cell, RATE, "EEGNet (Lawhern et al., 2018)"),
)
