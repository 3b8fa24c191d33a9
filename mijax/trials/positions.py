"""Where the electrodes of the 10-05 system lie."""

import functools
from collections.abc import Sequence

import numpy as np

from mijax.trials.names import electrode_key

# Of each list, the first that the installed MNE has is used. The last two are names of one montage.
REAL_HEAD = ("colin27_1005", "standard_1005")
SPHERE = ("spherical_1005", *REAL_HEAD)
MOST_NEIGHBOURS, NEIGHBOUR_DEGREES = 4, 48.0  # Electrodes of the 10-20 system are up to 45° apart.
LEAST_BREADTH = 0.15  # Electrodes whose spread across is a smaller share of that along lie on a line.


@functools.cache
def _positions(montages: tuple[str, ...]) -> dict[str, np.ndarray]:
    """In metres, and in MNE's coordinates of the head."""
    import mne

    montage = mne.channels.make_standard_montage(next(x for x in montages if x in mne.channels.get_builtin_montages()))
    montage.apply_trans(mne.channels.compute_native_head_t(montage), verbose="error")
    return {electrode_key(name): x for name, x in montage.get_positions()["ch_pos"].items()}


@functools.cache
def _directions() -> dict[str, np.ndarray]:
    """Unit vectors from the centre of the sphere that fits the electrodes best."""
    points = np.array(list(_positions(SPHERE).values()))
    centre = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1))[0][:3]
    return {key: (x - centre) / np.linalg.norm(x - centre) for key, x in _positions(SPHERE).items()}


def _looked_up(channels: Sequence[str], known: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of two names for one place, such as T3 and T7, only the first is found."""
    firsts = {electrode_key(name): name for name in reversed(channels)}
    return {name: known[key] for name in channels if firsts[key := electrode_key(name)] == name and key in known}


def placed(channels: Sequence[str]) -> dict[str, np.ndarray]:
    """The directions of those with a known position, for drawing them."""
    return _looked_up(channels, _directions())


def on_the_head(channels: Sequence[str]) -> dict[str, np.ndarray]:
    """Their positions on a real head, which are the same in every version of MNE."""
    return _looked_up(channels, _positions(REAL_HEAD))


def lie_on_a_line(points: np.ndarray) -> bool:
    """The points are `flattened` ones."""
    along, across = np.linalg.svd(points - points.mean(0), compute_uv=False)
    return bool(across <= LEAST_BREADTH * along)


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
