"""Where the electrodes of the 10-05 system lie."""

import functools
from collections.abc import Sequence

import numpy as np

from mijax.trials.names import electrode_key

MONTAGES = ("spherical_1005", "colin27_1005", "standard_1005")  # The first that the installed MNE has is used.
MOST_NEIGHBOURS, NEIGHBOUR_DEGREES = 4, 48.0  # Electrodes of the 10-20 system are up to 45° apart.


@functools.cache
def _directions() -> dict[str, np.ndarray]:
    """Unit vectors from the centre of the sphere that fits the electrodes best."""
    import mne

    name = next(name for name in MONTAGES if name in mne.channels.get_builtin_montages())
    positions = mne.channels.make_standard_montage(name).get_positions()["ch_pos"]
    points = np.array(list(positions.values()))
    centre = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1))[0][:3]
    return {electrode_key(name): (x - centre) / np.linalg.norm(x - centre) for name, x in positions.items()}


def placed(channels: Sequence[str]) -> dict[str, np.ndarray]:
    """The directions of those with a known position. Of two names for one place, such as T3 and T7, the first."""
    firsts = {electrode_key(name): name for name in reversed(channels)}
    return {
        name: _directions()[key]
        for name in channels
        if firsts[key := electrode_key(name)] == name and key in _directions()
    }


def flattened(directions: np.ndarray) -> np.ndarray:
    """(electrode, 2) as seen from above with the nose up. The head's equator becomes a circle of radius 1."""
    radii = np.arccos(directions[:, 2].clip(-1, 1)) / (np.pi / 2)
    angles = np.arctan2(directions[:, 1], directions[:, 0])
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def neighbourhoods(channels: Sequence[str]) -> dict[str, list[str]]:
    """Each channel with a known position, followed by its nearest neighbours."""
    known = placed(channels)
    found = {}
    for name, own in known.items():
        degrees = {other: np.degrees(np.arccos(np.clip(own @ x, -1, 1))).round(3) for other, x in known.items()}
        nearest = sorted(degrees, key=degrees.__getitem__)[: 1 + MOST_NEIGHBOURS]
        found[name] = [other for other in nearest if degrees[other] <= NEIGHBOUR_DEGREES]
    return found
