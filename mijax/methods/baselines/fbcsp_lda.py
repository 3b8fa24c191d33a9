"""Filter bank common spatial patterns (Ang et al., 2012), with a linear discriminant."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mijax.methods.recipe import Axes, Features, Method, Model, network, require_below_nyquist
from mijax.models.filter_bank_fit import fit_filter_bank
from mijax.ranges import format_range
from mijax.settings.cell import Cell

BAND_WIDTH = 4.0  # Hz


def _edges(cell: Cell) -> list[float]:
    low, high = cell.passband
    return np.linspace(low, high, max(round((high - low) / BAND_WIDTH), 1) + 1).tolist()


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    require_below_nyquist(cell.passband, sfreq, "Lower --bands, or correct --sfreq.")
    centres = np.convolve(_edges(cell), [0.5, 0.5], "valid")
    return {"frequency": centres, "channel": np.array(channels), "other channel": np.array(channels)}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    import jax.numpy as jnp

    from mijax.features.covariance import shrunk_covariances
    from mijax.features.filtering import bandpass

    return shrunk_covariances(jnp.stack([bandpass(signals, band, sfreq) for band in pairwise(_edges(cell))], -3))


def describe(cell: Cell, sfreq: float) -> str:
    return (
        f"For fbcsp-lda, each segment was split into {len(_edges(cell)) - 1} equal bands over "
        f"{format_range(cell.passband)} Hz, each with up to two pairs of common spatial patterns. The four log power "
        "shares with the most mutual information about the class, and their partners (Ang et al., 2012), fed a linear "
        "discriminant with Ledoit-Wolf shrinkage."
    )


FBCSP_LDA = Method(
    name="fbcsp-lda",
    paper="Ang et al., 2012",
    defaults={"segment": (0.0, 4.0), "band": (4.0, 40.0)},
    features=Features(axes, features),
    model=Model(network("spatial:FilterBankPatterns"), solve=fit_filter_bank),
    describe=describe,
)
