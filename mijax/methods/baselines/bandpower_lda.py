"""Log band power and shrinkage LDA: the floor that every network must beat."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mijax.methods.recipe import Axes, Features, Method, linear_model, require_below_nyquist
from mijax.models.lda import shrinkage_lda
from mijax.settings.cell import Cell

EDGES = (8.0, 10.0, 12.0, 14.0, 18.0, 22.0, 26.0, 30.0)
POWER_FLOOR = 1e-12  # µV²/Hz; keeps a flat channel finite


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    require_below_nyquist((EDGES[0], EDGES[-1]), sfreq, "bandpower-lda needs a higher rate; check --sfreq.")
    return {"channel": np.array(channels), "frequency": np.convolve(EDGES, [0.5, 0.5], "valid")}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    import jax.numpy as jnp

    from mijax.features.spectra import band_means, welch

    window = round(sfreq)
    return jnp.log(band_means(welch(signals, sfreq, window), sfreq, window, pairwise(EDGES)) + POWER_FLOOR)


def describe(cell: Cell, sfreq: float) -> str:
    return (
        "For bandpower-lda, the logarithm of each channel's Welch power (1 s Hann windows) in the bands between "
        f"{', '.join(f'{edge:g}' for edge in EDGES)} Hz fed a linear discriminant with Ledoit-Wolf shrinkage."
    )


BANDPOWER_LDA = Method(
    name="bandpower-lda",
    paper="A baseline",
    defaults={"segment": (0.0, 4.0), "scaling": "zscore"},
    features=Features(axes, features),
    model=linear_model(shrinkage_lda),
    describe=describe,
)
