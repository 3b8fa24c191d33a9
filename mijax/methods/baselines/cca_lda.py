"""Canonical correlations with each flicker (Lin et al., 2006) over a filter bank (Chen et al., 2015), and LDA."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.methods.recipe import Axes, Features, Method, linear_model
from mijax.models.lda import shrinkage_lda
from mijax.ranges import Range, format_range
from mijax.settings.cell import Cell

HARMONICS, BANDS = 3, 3
HIGHEST_HZ, MARGIN_HZ = 90.0, 2.0
FILTER_ORDER = 4


def _frequencies(cell: Cell) -> list[float]:
    return list(map(float, (cell.stimuli or "").split()))


def _bank(cell: Cell, sfreq: float) -> list[Range]:
    """Band n starts just below the slowest flicker's nth harmonic, and all end alike."""
    frequencies = _frequencies(cell)
    top = min(max(HIGHEST_HZ, frequencies[-1] + 2 * MARGIN_HZ), 0.45 * sfreq)
    starts = (max(n * frequencies[0] - MARGIN_HZ, frequencies[0] / 2) for n in range(1, BANDS + 1))
    return [(start, top) for start in starts if start + MARGIN_HZ < top]


def axes(cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
    if not cell.stimuli:
        raise InputError("cca-lda needs each class's flicker. Give CLASS=HZ, such as --stimuli 13Hz=13 17Hz=17.")
    if (fastest := _frequencies(cell)[-1]) >= 0.45 * sfreq:
        raise InputError(f"--stimuli: {fastest:g} Hz is too fast for a rate of {sfreq:g} Hz. Check it, and --sfreq.")
    if cell.samples(sfreq) <= len(channels) + 2 * HARMONICS:
        raise InputError("cca-lda needs more samples than channels. Lengthen --segments, or use --channels occipital.")
    bands = [f"{format_range(band)} Hz" for band in _bank(cell, sfreq)]
    return {"band": np.array(bands), "frequency": np.array(_frequencies(cell))}


def features(signals: Any, cell: Cell, sfreq: float) -> Any:
    import jax.numpy as jnp

    from mijax.features.correlation import canonical_correlations
    from mijax.features.filtering import bandpass

    bands = (bandpass(signals, band, sfreq, FILTER_ORDER) for band in _bank(cell, sfreq))
    return jnp.stack([canonical_correlations(x, _frequencies(cell), HARMONICS, sfreq) for x in bands], 1)


def describe(cell: Cell, sfreq: float) -> str:
    return (
        f"For cca-lda, each segment was band-passed to {', '.join(map(format_range, _bank(cell, sfreq)))} Hz (after "
        f"Chen et al., 2015). Each band's canonical correlations with sines and cosines at "
        f"{str(cell.stimuli).replace(' ', ', ')} Hz, with up to {HARMONICS} harmonics (Lin et al., 2006), fed a linear "
        "discriminant with Ledoit-Wolf shrinkage."
    )


CCA_LDA = Method(
    name="cca-lda",
    paper="Lin et al., 2006; Chen et al., 2015",
    defaults={
        "segment": lambda trials: (max(trials.tmin, 0.0), round(trials.span[1], 6)),
        "stimuli": None,
        "scaling": "zscore",
    },
    features=Features(axes, features),
    model=linear_model(shrinkage_lda),
    describe=describe,
)
