"""A value for each channel, drawn on the head."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from matplotlib.patheffects import withStroke

MONTAGE = next(name for name in ("colin27_1005", "standard_1005") if name in mne.channels.get_builtin_montages())
FEWEST_CHANNELS = 3


def placed(values: Mapping[str, float]) -> dict[str, float]:
    """Those with a known position, if they are enough for a map. Of two names for one place (T3, T7), the first."""
    positions, taken = mne.channels.make_standard_montage(MONTAGE).get_positions()["ch_pos"], dict[bytes, str]()
    known = {name.casefold(): position for name, position in positions.items()}
    for name in (name for name in values if name.casefold() in known):
        taken.setdefault(known[name.casefold()].tobytes(), name)
    return {name: values[name] for name in taken.values()} if len(taken) >= FEWEST_CHANNELS else {}


def draw_scalp(axes: Any, values: Mapping[str, float]) -> Any:
    """Of `placed` values. Returns the image, for a colour bar."""
    info = mne.create_info(list(values), 1.0, "eeg")
    info.set_montage(MONTAGE, match_case=False, verbose="error")
    heights = np.array(list(values.values()))
    limit = float(np.abs(heights).max()) or 1.0
    image, _ = mne.viz.plot_topomap(
        heights,
        info,
        axes=axes,
        names=list(values),
        sensors=",",
        cmap="RdBu_r",
        vlim=(-limit, limit),
        contours=0,
        extrapolate="local",  # claims nothing of where no electrode was
        res=128,
        show=False,
    )
    for text in axes.texts:
        text.set_fontsize(6 if len(values) > 24 else 8)
        text.set_path_effects([withStroke(linewidth=1.5, foreground="white")])  # legible on the darkest spot
    return image
